"""Finding stored variants in another cohort, whatever their IDs, allele order or strand."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.cohort.genotypes import Genotypes
from snpsel.cohort.records import (
    ANY_OTHER,
    UNKNOWN,
    Alleles,
    ThirdAlleles,
    could_lie_at,
    third_alleles,
    trimmed,
)
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.io.formats.model import ModelVariant
from snpsel.io.variant_ids import BETWEEN_IDS, with_ids
from snpsel.io.variants import NO_ID, Species, cells, chromosomes, id_or_place
from snpsel.journal import Journal
from snpsel.words import counted

COMPLEMENT = str.maketrans("ACGT", "TGCA")
MERE_PLACE = re.compile(r"\.|[^\W_]+[:_]\d+")  # An ID that is absent, or such as 1:5000.
MERE_LABELS = ({"1", "2"}, {"A", "B"})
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
    """A variant of a model or of loadings. The fields are a `ModelVariant`'s."""

    chr: str | None
    id: str
    position: int | None
    a1: str | None
    a2: str | None
    occurrence: int

    @property
    def name(self) -> str:
        """For messages."""
        return id_or_place(self.id, self.chr, self.position)


@dataclass(frozen=True)
class Matches:
    """The arrays are (sought variants,)."""

    rows: NDArray  # -1 where the cohort lacks the variant.
    swapped: NDArray  # As in `Match`, and so is the next.
    flipped: NDArray
    # Where the sought A1 is the cohort's A2, the copies of these must be taken off its count too.
    third: ThirdAlleles
    advice: str  # If the absent variants lie on chromosomes that the cohort lacks; else empty.


class Match(NamedTuple):
    row: int
    swapped: bool  # The sought A1 is the cohort's A2.
    flipped: bool  # The cohort's alleles are on the other strand.


def _other_strand(allele: str) -> str:
    return allele.translate(COMPLEMENT)[::-1]


@lru_cache(REMEMBERED)
def _is_ambiguous(a1: str | None, a2: str | None) -> bool:
    return bool(a1 and a2 and _other_strand(a1.upper()) == a2.upper())


@lru_cache(REMEMBERED)
def _orient(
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
    """As `_orient`. A gVCF's record of the reference says nothing of more than its first base."""
    a1, a2 = row.a1, row.a2
    if a1 not in ANY_OTHER:
        return _orient(ours.a1, ours.a2, a1, a2)
    if len(ours.a1 or "") == len(ours.a2 or "") == 1:
        return _orient(ours.a1, ours.a2, UNKNOWN[0], a2[0])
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


def _canonical(wanted: list[Sought], variants: pa.Table) -> dict[str, str]:
    """The chromosomes of both, each with a name under which equal ones are equal."""
    ours = list({v.chr or "" for v in wanted})
    species = Species.of(variants)
    if Species.guess(ours).x_is_tenth:
        species = species._replace(x_is_tenth=True)
    names = [*chromosomes(variants)[1], *ours]
    # Cohorts put the pseudo-autosomal regions on X, or on a chromosome of their own.
    same = ["X" if name == "XY" else name for name in species.named(names)]
    return dict(zip(names, same, strict=True))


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


def find_variants(
    wanted: list[Sought],
    genotypes: Genotypes,
    rows: NDArray,
    source: str,
    whose: str,
    journal: Journal,
) -> Matches:
    """Look among these rows. `whose` is for messages, such as "the model's"."""
    variants = genotypes.variants
    _check_labels(wanted, variants, source, whose, journal)
    alleles = [trimmed(v.position, v.a1, v.a2) for v in wanted]
    canonical = _canonical(wanted, variants)
    index = _Index(variants, _candidates(wanted, alleles, genotypes, rows), canonical)
    found = list(map(index.match, wanted, alleles))
    for doubt in (CONFLICT, MOVED):
        if ids := [v.name for v, (_, own) in zip(wanted, found, strict=True) if own == doubt]:
            journal.warn(
                f"In {source.removesuffix(',')}, {doubt} for {len(ids):,} of {whose}: {some(ids)}. "
                "Check the genome build."
            )
    matches = _settle_ambiguous(wanted, alleles, [match for match, _ in found], whose, journal)
    at = np.array([match.row if match else -1 for match in matches], int)
    swapped = np.array([bool(match and match.swapped) for match in matches], bool)
    return Matches(
        at,
        swapped,
        np.array([bool(match and match.flipped) for match in matches], bool),
        third_alleles(variants, at, swapped),
        _advice([wanted[k] for k in np.flatnonzero(at < 0)], variants, canonical),
    )


def _advice(absent: list[Sought], variants: pa.Table, canonical: dict[str, str]) -> str:
    own = chromosomes(variants)[1]
    present = {canonical[name] for name in own}
    lacking = dict.fromkeys(v.chr for v in absent if v.chr and canonical[v.chr] not in present)
    if not lacking:
        return ""
    return (
        f" There is no chromosome {some(lacking)}, only {some(own)}. If those are the same, rename "
        "them, as with bcftools annotate --rename-chrs."
    )


def _check_labels(
    wanted: list[Sought], variants: pa.Table, source: str, whose: str, journal: Journal
) -> None:
    """Alleles called 1 and 2, or A and B, may be the other way round in another cohort."""
    ours = {allele for v in wanted for allele in (v.a1, v.a2)}
    theirs = {allele for name in ("A1", "A2") for allele in pc.unique(variants[name]).to_pylist()}
    for owner, alleles in ((whose.capitalize(), ours), (f"{source.removesuffix(',')}'s", theirs)):
        if (labels := {str(each).upper() for each in alleles} - set(UNKNOWN)) in MERE_LABELS:
            journal.warn(
                f"{owner} alleles are coded {'/'.join(sorted(labels))}, which says nothing across "
                "cohorts. Unless both were coded together, recode them as A, C, G and T."
            )


def match_variants(
    wanted: list[ModelVariant], genotypes: Genotypes, rows: NDArray, source: str, journal: Journal
) -> Matches:
    """Look for the model's variants among these rows."""
    sought = [Sought(v.chr, v.id, v.position, v.a1, v.a2, v.occurrence) for v in wanted]
    matches = find_variants(sought, genotypes, rows, source, "the model's", journal)
    _report(sought, matches, source, journal)
    return matches


def _settle_ambiguous(
    wanted: list[Sought],
    alleles: list[Alleles],
    matches: list[Match | None],
    whose: str,
    journal: Journal,
) -> list[Match | None]:
    """A/T and C/G read the same on both strands, so they follow the other variants."""
    is_ambiguous = [_is_ambiguous(each.a1, each.a2) for each in alleles]
    strands = {m.flipped for m, both in zip(matches, is_ambiguous, strict=True) if m and not both}
    ambiguous = {k: match for k, match in enumerate(matches) if match and is_ambiguous[k]}
    if names := [wanted[k].name for k in ambiguous]:
        say = journal.warn if True in strands else journal.note
        strand = f"{whose} strand"
        if strands == {True}:
            strand = "the other strand, as all the rest are"
        say(
            f"Strand-ambiguous variants (A/T or C/G), {len(names):,} in all: {some(names)}. They "
            f"are taken to be on {strand}."
        )
    if strands != {True}:
        return matches
    turned = {k: Match(match.row, not match.swapped, True) for k, match in ambiguous.items()}
    return [turned.get(k, match) for k, match in enumerate(matches)]


def _report(wanted: list[Sought], matches: Matches, source: str, journal: Journal) -> None:
    absent = [wanted[k].name for k in np.flatnonzero(matches.rows < 0)]
    found = len(wanted) - len(absent)
    if found < len(absent):
        raise InputError(
            f"{source} has only {found:,} of the model's {len(wanted):,} variants; it lacks "
            f"{some(absent)}.{matches.advice} Check the genome build, and give every chromosome's "
            "file. Alleles coded 1/2 or A/B cannot match those coded A, C, G and T."
        )
    counts = {
        "in_model": len(wanted),
        "matched": found,
        "swapped": int(matches.swapped.sum()),
        "other_strand": int(matches.flipped.sum()),
    }
    journal.facts["model_variants"] = counts
    journal.note(
        f"Model variants: {found:,} of {len(wanted):,} found; {counts['swapped']:,} with A1 and A2 "
        f"swapped, {counts['other_strand']:,} on the other strand."
    )
    if len(beside := matches.third.beside_indel):
        journal.warn(
            f"In {source}, an insertion or deletion keeps the base that the model counts at "
            f"{some(wanted[k].name for k in beside)}. It counts as that base, where plink2 --score "
            "may take it for a third allele."
        )
    if absent:
        journal.warn(
            f"The training mean stands in for {counted(len(absent), 'absent variant')}: "
            f"{some(absent)}.{matches.advice}"
        )


def occurrences(variants: pa.Table, rows: list[int]) -> list[int]:
    """For each row, how many earlier rows read exactly the same."""
    chosen = variants.take(pa.array(rows, pa.int64()))
    alike = pc.and_(*(pc.is_in(variants[name], chosen[name]) for name in ("SNP", "BP")))
    alike_rows = np.flatnonzero(alike.to_numpy())
    seen: Counter[tuple[Any, ...]] = Counter()
    before = {}
    identities = zip(*map(cells, variants.take(alike_rows).columns), strict=True)
    for row, identity in zip(alike_rows.tolist(), identities, strict=True):
        before[row] = seen[identity]
        seen[identity] += 1
    return [before[row] for row in rows]
