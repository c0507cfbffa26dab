"""A file's genes, on the chromosomes of a cohort's variants."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.io.formats.genes import GeneFile, read_genes
from snpsel.io.variants import Species, chromosomes
from snpsel.journal import Journal
from snpsel.options.common import File

# Variants lie well beyond a chromosome's last gene, if by so many base pairs and mean gaps between
# its genes. Builds differ so on a few chromosomes.
BEYOND, BEYOND_GAPS = 1_000_000, 5
FEWEST_GENES = 50  # On a chromosome, for the last to say where it ends.


@dataclass(frozen=True)
class Genes:
    table: pa.Table  # As `io.formats.genes` gives it.
    on: dict[str, NDArray]  # Its rows, by the cohort's name of each chromosome.

    def nearest(self, variants: pa.Table) -> tuple[pa.Array, pa.Array]:
        """Each variant's gene, and the distance to it, which is 0 within. Null without any."""
        start, end = self.table["START"].to_numpy(), self.table["END"].to_numpy()
        rows: list[int | None] = []
        distances: list[int | None] = []
        for chromosome, position in zip(
            variants["CHR"].to_pylist(), variants["BP"].to_pylist(), strict=True
        ):
            own = self.on[chromosome]
            gaps = np.maximum(start[own] - position, position - end[own]).clip(0)
            rows.append(int(own[gaps.argmin()]) if len(own) else None)
            distances.append(int(gaps.min()) if len(own) else None)
        names = self.table["GENE"].combine_chunks().take(pa.array(rows, pa.int64()))
        return names, pa.array(distances, pa.int64())

    def within(self, regions: pa.Table) -> pa.Table:
        """Those that lie among the variants of some STEP, with the cohort's chromosome names."""
        start, end = self.table["START"].to_numpy(), self.table["END"].to_numpy()
        ends = regions.group_by(["STEP", "CHR"], use_threads=False)
        found: dict[int, str] = {}
        for region in ends.aggregate([("BP", "min"), ("BP", "max")]).to_pylist():
            own = self.on[region["CHR"]]
            inside = own[(start[own] <= region["BP_max"]) & (end[own] >= region["BP_min"])]
            found |= dict.fromkeys(inside.tolist(), region["CHR"])
        rows = sorted(found)
        names = pa.array([found[row] for row in rows], pa.string())
        return self.table.take(pa.array(rows, pa.int64())).set_column(0, "CHR", names)


def load_genes(name: File | None, variants: pa.Table, journal: Journal) -> Genes | None:
    """Those of --genes, if their chromosomes and build can be the variants'."""
    if name is None:
        return None
    if variants["BP"].null_count:
        raise InputError("The features of --matrix have no positions for --genes.")
    file = read_genes(journal.read(Path(name)))
    species = Species.of(variants)

    def named(names: list[str]) -> list[str]:
        return ["X" if each == "XY" else each for each in species.named(names)]

    gene_codes, theirs = chromosomes(file.genes)
    codes, ours = chromosomes(variants)
    of_genes = np.array(named(theirs))
    on = {
        a: np.flatnonzero((of_genes == b)[gene_codes])
        for a, b in zip(ours, named(ours), strict=True)
    }
    bare = [each for each, rows in on.items() if not len(rows)]
    if len(bare) == len(ours):
        raise InputError(
            f"{file.path} has genes on {some(theirs)}, and the variants lie on {some(ours)}. Give "
            "a file that names the chromosomes as the genotypes do."
        )
    if bare:
        journal.note(f"{file.path} has no gene on chromosome {some(bare)}.")
    last = np.zeros(len(ours), np.int64)
    np.maximum.at(last, codes, variants["BP"].to_numpy())
    lengths = dict(zip(named(list(file.lengths)), file.lengths.values(), strict=True))
    for own, same, position in zip(ours, named(ours), last.tolist(), strict=True):
        if position > lengths.get(same, np.inf):
            raise InputError(
                f"{file.path} is of another build than the genotypes: its chromosome {own} ends at "
                f"{lengths[same]:,}, and a variant lies at {position:,}. Give the genes of their "
                "build."
            )
    _warn_of_build(file, on, last, journal)
    return Genes(file.genes, on)


def _warn_of_build(file: GeneFile, on: dict[str, NDArray], last: NDArray, journal: Journal) -> None:
    """`last` has the position of each chromosome's last variant."""
    end = file.genes["END"].to_numpy()
    beyond = [
        name
        for (name, own), position in zip(on.items(), last, strict=True)
        if len(own) >= FEWEST_GENES
        and position - end[own].max() > max(BEYOND, BEYOND_GAPS * end[own].max() / len(own))
    ]
    if len(beyond) >= min(2, len(on)):
        journal.warn(
            f"On chromosome {some(beyond)}, variants lie well beyond the last gene of {file.path}. "
            "It may be of another build than the genotypes, and would then name the wrong genes."
        )
