"""Which of a panel's variants each row of summary statistics is, and on which strand."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.cohort.genotypes import Genotypes
from snpsel.cohort.matching import (
    canonical_names,
    locate,
    padded_places,
    places_of,
    read_the_same,
)
from snpsel.io.formats.sumstats import SummaryRows
from snpsel.io.variant_ids import every_id
from snpsel.io.variants import NO_ID
from snpsel.journal import Journal
from snpsel.words import counted

ONE_STRAND = 0.99  # The share of the other variants from which A/T and C/G follow them.
TELLING_MAF = 0.4  # Under it, the frequency of an A/T or C/G variant tells its strand.
SAME_Z = 0.01


class Reason(IntEnum):
    """Why a row is left out. The names are those in the table."""

    NONE = 0
    OTHER_TEST = 1
    NO_TEST = 2
    ABSENT = 3
    OTHER_ALLELES = 4
    NOT_CHOSEN = 5
    UNPLACED = 6
    AMBIGUOUS_STRAND = 7
    DUPLICATE = 8
    FREQUENCY = 9
    CONTRADICTED = 10
    SHARED_ID = 11


@dataclass(frozen=True)
class Ledger:
    """What becomes of each row. The arrays are (rows,), and are filled in step by step."""

    rows: SummaryRows
    z: NDArray  # Of the row's effect allele.
    reason: NDArray  # A `Reason`; or for the panel's filters, len(Reason) plus their `Skip`.
    at: NDArray  # The panel's row, or -1.
    swapped: NDArray  # The effect allele is the panel's A2.
    flipped: NDArray  # The panel's alleles are on the other strand.
    by_id: NDArray  # Found by its ID alone.

    @classmethod
    def of(cls, rows: SummaryRows, z: NDArray) -> "Ledger":
        count = len(z)
        return cls(
            rows, z, np.zeros(count, np.uint8), np.full(count, -1), *np.zeros((3, count), bool)
        )

    @property
    def kept(self) -> NDArray:
        return np.flatnonzero(self.reason == Reason.NONE)

    def leave_out(self, rows: NDArray, reason: int | NDArray) -> None:
        """These rows, by place or by mark. One that is out already keeps its first reason."""
        self.reason[rows] = np.where(self.reason[rows] > 0, self.reason[rows], reason)

    def frequency(self, rows: NDArray) -> NDArray:
        """The study's, of the panel's A1."""
        given = self.rows.tests.frequency[rows].astype(float)
        return np.where(self.swapped[rows], 1 - given, given)


def match_rows(ledger: Ledger, genotypes: Genotypes, source: str, journal: Journal) -> None:
    """Find the rows in the panel as `predict` finds a model's variants."""
    sought, wanted = _worth_seeking(ledger, genotypes.variants, source, journal)
    everywhere = np.arange(len(genotypes.variants))
    at, swapped, flipped = locate(wanted, genotypes, everywhere, source, "the study's", journal)

    # An insertion's alleles, the other way round, are a deletion's. A frequency can vouch for it.
    has_frequency = ~np.isnan(ledger.rows.tests.frequency[sought])
    again = np.flatnonzero((at < 0) & _are_indels(wanted) & has_frequency)
    if len(again):
        other_way = [{"A1": "A2", "A2": "A1"}.get(name, name) for name in wanted.column_names]
        turned = wanted.take(again).rename_columns(other_way)
        at[again], swapped[again], flipped[again] = locate(
            turned, genotypes, everywhere, source, "the study's", journal
        )
        swapped[again] ^= at[again] >= 0

    ledger.at[sought], ledger.swapped[sought], ledger.flipped[sought] = at, swapped, flipped
    ledger.leave_out(sought[at < 0], Reason.OTHER_ALLELES)
    ledger.leave_out(ledger.at < 0, Reason.ABSENT)


def _are_indels(variants: pa.Table) -> NDArray:
    return pc.not_equal(*(pc.binary_length(variants[name]) for name in ("A1", "A2"))).to_numpy()


def _worth_seeking(
    ledger: Ledger, panel: pa.Table, source: str, journal: Journal
) -> tuple[NDArray, pa.Table]:
    """The rows whose place or ID the panel has, and their table for `locate`.

    One that has only the ID is given the panel's place. If the builds differ, places mean nothing.
    """
    variants = ledger.rows.variants
    canonical = canonical_names(variants, panel)
    theirs, is_padded = places_of(panel, canonical)
    ours, may_be_trimmed = places_of(variants, canonical)
    has_place = variants["BP"].fill_null(0).to_numpy() > 0
    known = np.sort(np.append(theirs, padded_places(panel, np.flatnonzero(is_padded), theirs)))
    is_at_place = known.take(np.searchsorted(known, ours), mode="clip") == ours
    is_at_place = (is_at_place | may_be_trimmed) & has_place

    names, owners = every_id(panel)
    found = pc.index_in(variants["SNP"], names)
    found = pc.if_else(pc.equal(variants["SNP"], NO_ID), None, found).fill_null(-1).to_numpy()
    namesake = np.append(owners, -1)[found]
    is_compared = (namesake >= 0) & has_place
    moved = np.count_nonzero(is_compared & (ours != theirs[namesake]))
    if builds_differ := bool(2 * moved > is_compared.sum()):
        journal.warn(
            f"{ledger.rows.name} and {source} seem to be on different genome builds: {moved:,} of "
            f"the {is_compared.sum():,} IDs in both are at other positions. Rows are matched by ID "
            "alone, and the results have the panel's positions."
        )
        is_at_place &= (namesake >= 0) & (ours == theirs[namesake])
    journal.facts["sumstats"]["builds_differ"] = builds_differ

    ledger.by_id[:] = (namesake >= 0) & ~is_at_place
    first = pc.index_in(names, names).to_numpy()
    is_shared = np.isin(found, first[theirs[owners] != theirs[owners[first]]], kind="table")
    ledger.leave_out(ledger.by_id & is_shared, Reason.SHARED_ID)
    sought = np.flatnonzero((is_at_place | ledger.by_id) & (ledger.reason == Reason.NONE))
    wanted = variants.take(sought).combine_chunks()
    placed = panel.select(["CHR", "BP"]).take(np.maximum(namesake[sought], 0))
    for name in placed.column_names:
        column = pc.if_else(ledger.by_id[sought], placed[name], wanted[name])
        wanted = wanted.set_column(wanted.column_names.index(name), name, column)
    return sought, wanted.append_column("OCCURRENCE", pa.array(np.zeros(len(sought), int)))


def settle_strands(ledger: Ledger, panel_frequency: NDArray, journal: Journal) -> None:
    """A/T and C/G read the same on both strands. `panel_frequency` is by the panel's row.

    They follow the other SNPs, if those are on one strand. If not, their frequency decides.
    """
    kept = ledger.kept
    alleles = ledger.rows.variants.select(["A1", "A2"]).take(kept)
    is_ambiguous = read_the_same(alleles)
    ambiguous, others = kept[is_ambiguous], kept[~is_ambiguous & ~_are_indels(alleles)]
    if not len(ambiguous):
        return
    share = np.count_nonzero(ledger.flipped[others]) / max(len(others), 1)
    what = f"Strand-ambiguous variants (A/T or C/G), {len(ambiguous):,} in all,"
    if max(share, 1 - share) >= ONE_STRAND:
        is_turned = np.full(len(ambiguous), share > 0.5)
        journal.note(f"{what} are taken to be on the strand of the others.")
    else:
        excess = (
            np.array([ledger.frequency(ambiguous), panel_frequency[ledger.at[ambiguous]]]) - 0.5
        )
        is_told = (np.abs(excess) > 0.5 - TELLING_MAF).all(axis=0)
        is_turned = is_told & (excess.prod(axis=0) < 0)
        ledger.leave_out(ambiguous[~is_told], Reason.AMBIGUOUS_STRAND)
        journal.warn(
            f"{ledger.rows.name} is on both strands: {share:.0%} of its variants are complemented. "
            f"{what} go by their frequency, and the {np.count_nonzero(~is_told):,} that it cannot "
            "tell are left out."
        )
    ledger.swapped[ambiguous] ^= is_turned
    ledger.flipped[ambiguous] = is_turned


def settle_duplicates(ledger: Ledger, n: NDArray, journal: Journal) -> None:
    """Of several rows for one variant, that of most samples stays, unless an equal disagrees.

    `n` is (rows,).
    """
    kept = ledger.kept
    rows = kept[np.bincount(ledger.at[kept])[ledger.at[kept]] > 1]
    rows = rows[np.lexsort((-n[rows], ledger.at[rows]))]
    _, first, group = np.unique(ledger.at[rows], return_index=True, return_inverse=True)
    aligned = np.where(ledger.swapped[rows], -ledger.z[rows], ledger.z[rows])
    disagrees = (n[rows] == n[rows[first]][group]) & (abs(aligned - aligned[first][group]) > SAME_Z)
    in_doubt = np.unique(group[disagrees])
    ledger.leave_out(np.setdiff1d(rows, np.delete(rows[first], in_doubt)), Reason.DUPLICATE)
    if len(in_doubt):
        journal.warn(
            f"{ledger.rows.name} has several rows that disagree for "
            f"{counted(len(in_doubt), 'variant')}, so those are left out. Give one trait's results."
        )
