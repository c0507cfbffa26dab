"""Which of a cohort's records a stored variant is, where several or none may seem to be."""

import re
from collections import defaultdict
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.genotypes import Genotypes
from snpsel.cohort.records import (
    ANY_OTHER,
    UNKNOWN,
    Alleles,
    could_lie_at,
    trimmed,
)
from snpsel.genotypes.columns import Columns
from snpsel.io.variant_ids import BETWEEN_IDS, with_ids
from snpsel.io.variants import NO_ID, cells, chromosomes

COMPLEMENT = str.maketrans("ACGT", "TGCA")
MERE_PLACE = re.compile(r"\.|[^\W_]+[:_]\d+")  # An ID that is absent, or such as 1:5000.
CONFLICT = "the position and the ID point to different variants"
MOVED = "the variant was found by its ID, at another position,"
REMEMBERED = 1024  # Combinations of alleles. SNPs have only a few.


class Row(NamedTuple):
    """A variant of the cohort, with its alleles `trimmed`."""

    number: int
    ids: str
    a1: Any
    a2: Any
    written: int  # The length of A2 before that.

    @property
    def is_empty(self) -> bool:
        """Whether it names one allele only."""
        return not {*UNKNOWN, *ANY_OTHER}.isdisjoint((self.a1, self.a2))


class Sought(NamedTuple):
    """A variant of a model or of loadings."""

    chr: str | None
    id: str
    position: int | None
    a1: str | None
    a2: str | None
    occurrence: int


class Match(NamedTuple):
    row: int
    swapped: bool  # The sought A1 is the cohort's A2.
    flipped: bool  # The cohort's alleles are on the other strand.


def _other_strand(allele: str) -> str:
    return allele.translate(COMPLEMENT)[::-1]


@lru_cache(REMEMBERED)
def is_ambiguous(a1: str | None, a2: str | None) -> bool:
    return bool(a1 and a2 and _other_strand(a1.upper()) == a2.upper())


@lru_cache(REMEMBERED)
def orient(
    a1: str | None, a2: str | None, their_a1: str | None, their_a2: str
) -> tuple[bool, bool] | None:
    """Whether their alleles are swapped, and whether flipped; or None if they are other ones."""
    if a1 is None or a2 is None or their_a1 is None:
        return False, False
    a1 = a1.upper()
    a2 = a2.upper()
    theirs = (their_a1.upper(), their_a2.upper())
    for flipped, pair in ((False, (a1, a2)), (True, (_other_strand(a1), _other_strand(a2)))):
        for swapped, ours in ((False, pair), (True, pair[::-1])):
            if all(a == b or b in UNKNOWN for a, b in zip(ours, theirs, strict=True)):
                return swapped, flipped
    return None


def _compared(ours: Alleles, row: Row) -> tuple[bool, bool] | None:
    """As `orient`. A gVCF's record of the reference says nothing of more than its first base."""
    a1, a2 = row.a1, row.a2
    if a1 not in ANY_OTHER:
        return orient(ours.a1, ours.a2, a1, a2)
    if len(ours.a1 or "") == len(ours.a2 or "") == 1:
        return orient(ours.a1, ours.a2, UNKNOWN[0], a2[0])
    return (False, False) if ours.a2 == a2 else None


def _best(variant: Sought, ours: Alleles, rows: list[Row], is_named: bool = True) -> Match | None:
    """First a record that has both alleles; then the same strand, order of alleles and padding.

    An insertion's alleles, the other way round, are a deletion's. Only its ID can vouch for it.
    """
    found = [(row, way) for row in rows if (way := _compared(ours, row))]
    is_indel = len(ours.a1 or "") != len(ours.a2 or "")
    if is_indel and (not is_named or MERE_PLACE.fullmatch(variant.id)):
        found = [(row, way) for row, way in found if not any(way)]
    if len(found) < 2:
        return Match(found[0][0].number, *found[0][1]) if found else None
    ranked = defaultdict(list)
    for row, (swapped, flipped) in dict.fromkeys(found):
        is_repadded = row.written != len((variant.a1 if swapped else variant.a2) or "")
        ranked[row.is_empty, flipped, swapped, is_repadded].append(
            Match(row.number, swapped, flipped)
        )
    equals = sorted(ranked[min(ranked)])
    return equals[min(variant.occurrence, len(equals) - 1)]


def _ids(field: str) -> set[str]:
    return {field, *field.split(BETWEEN_IDS)}


class _Index:
    """Some of a cohort's variants by place, and by each of their IDs."""

    def __init__(self, variants: pa.Table, rows: NDArray, canonical: dict[str, str]) -> None:
        self.canonical = canonical
        self.by_place: dict[tuple[str, int | None], list[Row]] = defaultdict(list)
        columns = map(cells, variants.take(rows).columns)
        for number, chromosome, ids, start, a1, a2 in zip(rows.tolist(), *columns, strict=True):
            short = trimmed(start, a1, a2)
            row = Row(number, ids, short.a1, short.a2, len(a2 or ""))
            self.by_place[canonical[chromosome or ""], short.position].append(row)

    @cached_property
    def by_id(self) -> dict[str, list[Row]]:
        found = defaultdict(list)
        for row in chain.from_iterable(self.by_place.values()):
            for name in _ids(row.ids) - {NO_ID}:
                found[name].append(row)
        return found

    def match(self, variant: Sought, ours: Alleles) -> tuple[Match | None, str]:
        """By place and ID, else by place, else by ID; and what is doubtful about the match."""
        if variant.position is None:  # A feature of a matrix, whose name is all there is.
            rows = [row for row in self.by_id.get(variant.id, []) if row.ids == variant.id]
            return _best(variant, ours, rows), ""
        at_place = self.by_place.get((self.canonical[variant.chr or ""], ours.position), [])
        with_both = [r for r in at_place if r.ids == variant.id or _ids(r.ids) & _ids(variant.id)]
        if both := _best(variant, ours, with_both):
            if len(at_place) == len(with_both):
                return both, ""
            # The ID may be on an empty record, beside the one that has the variant.
            full = [row for row in at_place if not row.is_empty]
            is_full = any(row.number == both.row for row in full)
            return both if is_full else _best(variant, ours, full, False) or both, ""
        placed = _best(variant, ours, at_place if variant.position else [], False)
        with_id = [row for name in _ids(variant.id) for row in self.by_id.get(name, [])]
        named = _best(variant, ours, with_id)
        if placed and named:
            return named if placed.flipped > named.flipped else placed, CONFLICT
        return placed or named, MOVED if named and variant.position else ""


def _candidates(
    wanted: list[Sought], alleles: list[Alleles], genotypes: Genotypes, rows: NDArray
) -> NDArray:
    """Those of the rows that have a wanted position or ID. All ranks take part.

    Of several at one place, a record without any call gives way to the others.
    """
    variants = genotypes.variants
    is_near = could_lie_at(
        variants, [each.position for each in alleles if each.position is not None]
    )
    ids = [name for v in wanted for name in _ids(v.id) if name != NO_ID]
    is_near[with_ids(variants, pa.array(ids, pa.string())).rows] = True
    rows = rows[is_near[rows]]
    if not genotypes.features.are_genotypes:
        return rows
    codes, names = chromosomes(variants)
    places = variants["BP"].take(rows).to_numpy() * len(names) + codes[rows]
    _, place, counts = np.unique(places, return_inverse=True, return_counts=True)
    is_called = counts[place] == 1
    features = genotypes.features
    rivals = Columns.of_all_ranks(features, rows[~is_called], np.arange(features.n))
    is_called[~is_called] = rivals.summary.called > 0
    return rows[is_called | (np.bincount(place, is_called) == 0)[place]]


def match_each(
    wanted: list[Sought], genotypes: Genotypes, rows: NDArray, canonical: dict[str, str]
) -> list[tuple[Match | None, str]]:
    """As `_Index.match`, among these rows. `canonical` gives equal chromosomes equal names."""
    alleles = [trimmed(v.position, v.a1, v.a2) for v in wanted]
    index = _Index(genotypes.variants, _candidates(wanted, alleles, genotypes, rows), canonical)
    return list(map(index.match, wanted, alleles))
