"""Numba's settings, in one place."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from snpsel.kernels.cache import use_kernel_cache

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, **options: Any) -> F:
    """Compile on first use, for the CPU at hand, and cache wherever a folder can be written."""
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Nowhere to write: compile in each process.
        return cast(F, numba.njit(**options)(function))
    use_kernel_cache(compiled)
    return cast(F, compiled)


def summing_kernel(function: F) -> F:
    """A kernel whose sums may be regrouped, so that they vectorise."""
    return kernel(function, fastmath={"reassoc", "contract"})


def helper(function: F) -> F:
    """A function that only kernels call. It is compiled, and cached, as part of them."""
    bare: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(error_model="numpy", forceinline=True, **bare)(function))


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
