"""The traits' distributions, a module each.

The register is `FAMILY_NAMES` in options/common.py, where --help can read it without NumPy. Each
name there is a module here, which has a `FAMILY`.
"""

from importlib import import_module

from snpsel.options.common import FAMILY_NAMES
from snpsel.stats.families.family import Family

FAMILIES: dict[str, Family] = {
    name: import_module(f"{__name__}.{name}").FAMILY for name in FAMILY_NAMES
}
LOGISTIC = FAMILIES["logistic"]
LINEAR = FAMILIES["linear"]

__all__ = ["FAMILIES", "LINEAR", "LOGISTIC", "Family"]
