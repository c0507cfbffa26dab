"""A cache of compiled kernels that many processes, on unlike CPUs, can fill at once.

Numba's own numbers its files through a shared index, so two writers can give one number to
different code. Here a file's name is a hash of all that its code depends on, and there is no index.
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
from numba.core import caching, serialize
from numba.core.runtime import rtsys


@cache
def _sources() -> str:
    """Kernels inline each other's helpers, so a change to any file outdates them all."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class KernelCache(caching.FunctionCache):
    """Numba chooses the folder: NUMBA_CACHE_DIR, the package's, or the user's cache folder."""

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = signature, codegen.magic_tuple(), numba.__version__, sys.version, _sources()
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        return Path(self.cache_path) / f"{self._impl.filename_base}.{digest}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Unlike Numba's, this does not load the compiler, which takes longer than a small scan."""
        try:
            stored = pickle.loads(self._path(sig, target_context.codegen()).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        rtsys.initialize(target_context)
        return self._impl.rebuild(target_context, stored)

    def save_overload(self, sig: Any, data: Any) -> None:
        path = self._path(sig, data.codegen)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.part")
        with contextlib.suppress(OSError):  # A full disk only costs the next run some seconds.
            try:
                draft.write_bytes(serialize.dumps(self._impl.reduce(data)))
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
