"""Genetic maps, in the layouts of PLINK, IMPUTE, SHAPEIT, Eagle and HapMap."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.io.text.table import Table, key, open_table
from snpsel.io.text.values import Parser
from snpsel.io.variants import canonical_chromosomes
from snpsel.journal import Journal

POSITION_NAMES = frozenset(("pos", "position", "positionbp", "bp", "pposition"))
CHROMOSOME_NAMES = ("chr", "chrom", "chromosome")
MORGANS_PER_BP = 1e-8  # 1 cM a Mb, where no map says otherwise.


@dataclass(frozen=True)
class GeneticMap:
    """Positions and centimorgans by chromosome. A map that names none is under ""."""

    paths: list[Path]
    chromosomes: dict[str, tuple[NDArray, NDArray]]

    def morgans(self, chromosome: str, positions: NDArray, is_only_one: bool) -> NDArray:
        """Interpolated. Beyond the map's ends, and without a map, 1 cM is 1 Mb."""
        if not self.paths:
            return positions * MORGANS_PER_BP
        names = [chromosome, *self.chromosomes]
        wanted, *known = canonical_chromosomes(names, names)
        by_name = dict(zip(known, self.chromosomes.values(), strict=True))
        found = by_name.get(wanted) or (by_name.get("") if is_only_one else None)
        if found is None:
            raise InputError(
                f"No --map ({some(self.paths)}) covers chromosome {chromosome}. "
                "Give a map for it, with a chr column."
            )
        bp, cm = found
        beyond = positions - np.clip(positions, bp[0], bp[-1])
        return np.interp(positions, bp, cm) / 100 + beyond * MORGANS_PER_BP


def read_maps(paths: list[Path], journal: Journal) -> GeneticMap:
    found = [(path, *each) for path in paths for each in _read(path, journal).items()]
    names = [name for _, name, _ in found]
    first: dict[str, Path] = {}
    parts = {}
    for (path, name, (bp, cm)), same in zip(
        found, canonical_chromosomes(names, names), strict=True
    ):
        what = f"chromosome {name}" if name else "the same, unnamed chromosome"
        if same in first:
            raise InputError(f"{first[same]} and {path} both map {what}. Give one map for each.")
        first[same] = path
        if not np.ptp(cm):  # As in a .map from PLINK, which writes 0 for "unknown".
            where = f" on {what}" if name else ""
            journal.warn(f"{path} has no genetic distances{where}, so 1 Mb counts as 1 cM.")
            cm = bp * MORGANS_PER_BP * 100
        parts[name] = bp, cm
    return GeneticMap(paths, parts)


def _wanted_columns(table: Table, path: Path) -> list[int]:
    """Those of the position, the centimorgans and, if there is one, the chromosome."""
    keys = [key(name) for name in table.names]
    if POSITION_NAMES.intersection(keys) and len(keys) > 1:
        position = next(i for i, name in enumerate(keys) if name in POSITION_NAMES)
        distance = next((i for i, name in enumerate(keys) if name.endswith("cm")), len(keys) - 1)
        chromosome = [i for i, name in enumerate(keys) if name in CHROMOSOME_NAMES]
        return [position, distance, *chromosome]
    if len(keys) == 4 and not table.has_header:  # A PLINK .map: chromosome, ID, cM, position.
        return [3, 2, 0]
    raise InputError(
        f"{path} is not a genetic map. Give columns headed pos, chr and cM, or a PLINK .map."
    )


def _read(path: Path, journal: Journal) -> dict[str, tuple[NDArray, NDArray]]:
    table = open_table(journal.read(path), POSITION_NAMES, pa.array([], pa.string()))
    columns = table.read(_wanted_columns(table, path))
    bp, cm = (Parser(("",), journal).numbers(column) for column in columns[:2])
    names = np.array(columns[2].cells.to_pylist() if len(columns) > 2 else [""] * len(bp))
    parts = {}
    for name in dict.fromkeys(names.tolist()):
        rows = np.flatnonzero(names == name)
        rows = rows[np.argsort(bp[rows], kind="stable")]
        if (wrong := ~(np.diff(cm[rows], prepend=-np.inf) >= 0) | np.isnan(bp[rows])).any():
            raise columns[1].error(rows[wrong.argmax()], "is not a running total of centimorgans.")
        parts[name] = bp[rows], cm[rows]
    return parts
