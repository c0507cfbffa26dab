"""Numba's settings, in one place."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, for the CPU at hand, and cache wherever a folder can be written."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # Nowhere to write: compile in each process.
        compiled.enable_caching()
    return cast(F, compiled)


def helper(function: F) -> F:
    """A function that only kernels call. It is compiled, and cached, as part of them."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(F, numba.njit(error_model="numpy", _nrt=False, **options)(function))


class _CompileListener(event.Listener):
    def __init__(self, callback: Callable[[], None]) -> None:
        self.callback = callback

    def on_start(self, event: Any) -> None:
        self.callback()

    def on_end(self, event: Any) -> None:
        pass


def when_compiling(callback: Callable[[], None]) -> contextlib.AbstractContextManager[Any]:
    """Within this context, call back whenever a kernel is not in the cache."""
    return event.install_listener("numba:compile", _CompileListener(callback))
