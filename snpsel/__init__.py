"""Scan SNPs, select the few that matter jointly, and predict, from PLINK files.

What this module does not export is private. Imports are lazy, so that --help is instant.
"""

import sys
from typing import TYPE_CHECKING, Any

from snpsel.errors import NOT_ON_WINDOWS, InputError
from snpsel.version import VERSION as __version__

if TYPE_CHECKING:
    from snpsel.api import pca, polygenic, predict, qc, scan, screen, select

__all__ = [
    "InputError",
    "__version__",
    "pca",
    "polygenic",
    "predict",
    "qc",
    "scan",
    "screen",
    "select",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'snpsel' has no attribute {name!r}")
    if sys.platform == "win32":
        raise OSError(NOT_ON_WINDOWS)
    from snpsel import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
