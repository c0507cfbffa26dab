"""Settings that shorten a command. They affect the whole process, so the API does without them."""

import atexit
import gc
import os
import sys
from importlib import machinery, util
from typing import Any

# SciPy touches these as it is imported, and never uses them.
SELDOM_USED = ("numpy.f2py", "numpy.testing")


class _SparingImports:
    """Arrow imports pandas wherever it is installed, which takes longer than reading a cohort."""

    def find_spec(self, name: str, path: Any, *_: Any) -> machinery.ModuleSpec | None:
        if name == "pandas":
            raise ModuleNotFoundError(name)
        spec = machinery.PathFinder.find_spec(name, path) if name in SELDOM_USED else None
        if spec and spec.loader:
            spec.loader = util.LazyLoader(spec.loader)
        return spec


def tune_process() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # It would start threads that we never use.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # One pool, so memory is reused.
    sys.meta_path.insert(0, _SparingImports())
    gc.set_threshold(100_000)  # Imports make many objects and little garbage.
    atexit.register(gc.freeze)  # Nor is it worth collecting on the way out.
