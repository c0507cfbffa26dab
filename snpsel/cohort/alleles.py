"""Finding stored variants in another cohort, whatever their IDs, allele order or strand."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.io.formats.model import ModelVariant
from snpsel.io.variants import Species, chromosomes
from snpsel.journal import Journal
from snpsel.words import counted

COMPLEMENT = str.maketrans("ACGT", "TGCA")
UNKNOWN = ("0", ".")
MERE_PLACE = re.compile(r"\.|[^\W_]+[:_]\d+")  # An ID that is absent, or such as 1:5000.
MERE_LABELS = ({"1", "2"}, {"A", "B"})
CONFLICT = "the position and the ID point to different variants"
MOVED = "the variant was found by its ID, at another position,"
REMEMBERED = 1024  # Combinations of alleles. SNPs have only a few.
Row = tuple[int, str, str]  # A variant of the cohort: its row, A1 and A2.


class Sought(NamedTuple):
    """A variant of a model or of loadings. The fields are a `ModelVariant`'s."""

    chr: str | None
    id: str
    position: int | None
    a1: str | None
    a2: str | None
    occurrence: int


@dataclass(frozen=True)
class Matches:
    """The arrays are (sought variants,)."""

    rows: NDArray  # -1 where the cohort lacks the variant.
    swapped: NDArray  # As in `Match`, and so is the next.
    flipped: NDArray


class Match(NamedTuple):
    row: int
    swapped: bool  # The sought A1 is the cohort's A2.
    flipped: bool  # The cohort's alleles are on the other strand.

    @property
    def orientation(self) -> tuple[bool, bool]:
        """Sorts the same strand first, and then the same order of alleles."""
        return self.flipped, self.swapped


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


def _best(variant: Sought, rows: list[Row], is_named: bool = True) -> Match | None:
    """Among equals, the same alleles come first.

    An insertion's alleles, the other way round, are a deletion's. Only its ID can vouch for it.
    """
    found = [
        Match(row, *way) for row, a1, a2 in rows if (way := _orient(variant.a1, variant.a2, a1, a2))
    ]
    is_indel = len(variant.a1 or "") != len(variant.a2 or "")
    if is_indel and (not is_named or MERE_PLACE.fullmatch(variant.id)):
        found = [match for match in found if match.orientation == (False, False)]
    if len(found) < 2:
        return found[0] if found else None
    first = min(match.orientation for match in found)
    equals = [match for match in found if match.orientation == first]
    return equals[min(variant.occurrence, len(equals) - 1)]


class _Index:
    """A cohort's variants by place, by ID, and by both."""

    def __init__(self, table: pa.Table, canonical: dict[str, str]) -> None:
        self.canonical = canonical
        self.rows: dict[Any, list[Row]] = defaultdict(list)
        columns = [cells(table[name]) for name in ("CHR", "BP", "SNP", "row", "A1", "A2")]
        for chromosome, position, name, number, a1, a2 in zip(*columns, strict=True):
            place = canonical[chromosome or ""], position
            row = number, a1, a2
            for key in (place, name, (place, name)):
                self.rows[key].append(row)

    def match(self, variant: Sought) -> tuple[Match | None, str]:
        """By place and ID, else by place, else by ID; and what is doubtful about the match."""
        place = self.canonical[variant.chr or ""], variant.position
        if both := _best(variant, self.rows.get((place, variant.id), [])):
            return both, ""
        placed = _best(variant, self.rows.get(place, []) if variant.position else [], False)
        named = _best(variant, self.rows.get(variant.id, []) if variant.id != "." else [])
        if placed and named:
            return named if placed.flipped > named.flipped else placed, CONFLICT
        return placed or named, MOVED if named and variant.position else ""


def cells(column: pa.ChunkedArray) -> list[Any]:
    """As `to_pylist`, which is several times slower."""
    return column.to_pylist() if column.null_count else column.to_numpy().tolist()


def _look_up(
    wanted: list[Sought], variants: pa.Table, rows: NDArray
) -> list[tuple[Match | None, str]]:
    """Each wanted variant's match among these rows, and what is doubtful about it."""
    table = variants.append_column("row", pa.array(np.arange(len(variants)))).take(rows)
    places = pa.array([v.position for v in wanted if v.position is not None], pa.int64())
    near = pc.is_in(table["BP"], places)
    named = pc.is_in(table["SNP"], pa.array([v.id for v in wanted if v.id != "."], pa.string()))
    own = chromosomes(variants)[1]
    names = [*own, *{v.chr or "" for v in wanted}]
    # Cohorts put the pseudo-autosomal regions on X, or on a chromosome of their own.
    same = ["X" if name == "XY" else name for name in Species.of(variants).named(names)]
    canonical = dict(zip(names, same, strict=True))
    return list(map(_Index(table.filter(pc.or_(near, named)), canonical).match, wanted))


def find_variants(
    wanted: list[Sought],
    variants: pa.Table,
    rows: NDArray,
    source: str,
    whose: str,
    journal: Journal,
) -> Matches:
    """Look among these rows. `whose` is for messages, such as "the model's"."""
    _check_labels(wanted, variants, source, whose, journal)
    found = _look_up(wanted, variants, rows)
    for doubt in (CONFLICT, MOVED):
        if ids := [v.id for v, (_, own) in zip(wanted, found, strict=True) if own == doubt]:
            journal.warn(
                f"In {source.removesuffix(',')}, {doubt} for {len(ids):,} of {whose}: {some(ids)}. "
                "Check the genome build."
            )
    matches = _settle_ambiguous(wanted, [match for match, _ in found], whose, journal)
    return Matches(
        np.array([match.row if match else -1 for match in matches], int),
        np.array([bool(match and match.swapped) for match in matches], bool),
        np.array([bool(match and match.flipped) for match in matches], bool),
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
    wanted: list[ModelVariant], variants: pa.Table, rows: NDArray, source: str, journal: Journal
) -> Matches:
    """Look for the model's variants among these rows."""
    sought = [Sought(v.chr, v.id, v.position, v.a1, v.a2, v.occurrence) for v in wanted]
    matches = find_variants(sought, variants, rows, source, "the model's", journal)
    _report(wanted, matches, source, journal)
    return matches


def _settle_ambiguous(
    wanted: list[Sought], matches: list[Match | None], whose: str, journal: Journal
) -> list[Match | None]:
    """A/T and C/G read the same on both strands, so they follow the other variants."""
    is_ambiguous = [_is_ambiguous(v.a1, v.a2) for v in wanted]
    strands = {m.flipped for m, both in zip(matches, is_ambiguous, strict=True) if m and not both}
    ambiguous = {k: match for k, match in enumerate(matches) if match and is_ambiguous[k]}
    if names := [wanted[k].id for k in ambiguous]:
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


def _report(wanted: list[ModelVariant], matches: Matches, source: str, journal: Journal) -> None:
    absent = [wanted[k].id for k in np.flatnonzero(matches.rows < 0)]
    found = len(wanted) - len(absent)
    if found < len(absent):
        raise InputError(
            f"{source} has only {found:,} of the model's {len(wanted):,} variants; it lacks "
            f"{some(absent)}. Check the genome build, and give every chromosome's fileset with "
            "--bfile. Alleles coded 1/2 or A/B cannot match those coded A, C, G and T."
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
    if absent:
        journal.warn(
            f"The training mean stands in for {counted(len(absent), 'absent variant')}: "
            f"{some(absent)}."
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
