"""A cache of compiled kernels that many processes, on unlike CPUs, can fill at once.

Numba's own numbers its files through a shared index, so two writers can give one number to
different code. Here a file's name is a hash of all that its code depends on, and there is no index.

This needs Numba's internals, which any release may change. So every use of them, imports included,
is guarded, and on any error the kernel goes on with the cache that `cache=True` gave it.
"""

import contextlib
import hashlib
import pickle
import sys
import uuid
from functools import cache
from pathlib import Path
from typing import Any

import numba


def use_kernel_cache(compiled: Any) -> None:
    """Put a KernelCache in front of the cache of a `cache=True` function, if Numba allows it."""
    with contextlib.suppress(AttributeError):
        compiled._cache = KernelCache(compiled._cache)


@cache
def _sources() -> str:
    """Kernels inline each other's helpers, so a change to any file outdates them all."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class KernelCache:
    """Numba chooses the folder: NUMBA_CACHE_DIR, the package's, or the user's cache folder.

    Numba calls `load_overload` and `save_overload`. They take any arguments, so that a call in a
    form that we do not know can be passed on to Numba's own cache.
    """

    def __init__(self, numba_cache: Any) -> None:
        self._numba_cache = numba_cache
        # If either is renamed, fail here: loads and saves must not go to different caches.
        self._numba_load = numba_cache.load_overload
        self._numba_save = numba_cache.save_overload
        self._is_usable = True

    def __getattr__(self, name: str) -> Any:
        return getattr(self._numba_cache, name)

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        """The compiled code, or None. A miss asks Numba's cache, where a failed save has gone."""
        if self._is_usable:
            try:
                if (loaded := self._load(*args, **kwargs)) is not None:
                    return loaded
            except Exception:
                self._is_usable = False
        with contextlib.suppress(OSError):
            return self._numba_load(*args, **kwargs)
        return None

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        if self._is_usable:
            try:
                self._save(*args, **kwargs)
                return
            except Exception:
                self._is_usable = False
        with contextlib.suppress(OSError):
            self._numba_save(*args, **kwargs)

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = signature, codegen.magic_tuple(), numba.__version__, sys.version, _sources()
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        name = f"{self._numba_cache._impl.filename_base}.{digest}.nbc"
        return Path(self._numba_cache.cache_path) / name

    def _load(self, sig: Any, target_context: Any) -> Any:
        """Unlike Numba's, this does not load the compiler, which takes longer than a small scan."""
        from numba.core.runtime import rtsys

        try:
            stored = pickle.loads(self._path(sig, target_context.codegen()).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        rtsys.initialize(target_context)
        return self._numba_cache._impl.rebuild(target_context, stored)

    def _save(self, sig: Any, data: Any) -> None:
        from numba.core import serialize

        path = self._path(sig, data.codegen)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.part")
        with contextlib.suppress(OSError):  # A full disk only costs the next run some seconds.
            try:
                draft.write_bytes(serialize.dumps(self._numba_cache._impl.reduce(data)))
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
