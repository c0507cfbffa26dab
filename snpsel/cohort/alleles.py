"""Finding a model's variants in another cohort, whatever their IDs, allele order or strand."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.io.formats.model import ModelVariant
from snpsel.io.variants import canonical_chromosomes, chromosomes
from snpsel.journal import Journal

COMPLEMENT = str.maketrans("ACGT", "TGCA")
UNKNOWN = ("0", ".")
CONFLICT = "the position and the ID point to different variants"
MOVED = "the variant was found by its ID, at another position,"
Row = dict[str, Any]


@dataclass(frozen=True)
class Matches:
    rows: NDArray  # -1 where the cohort lacks the variant.
    swapped: NDArray  # The model's A1 is the cohort's A2.


class Match(NamedTuple):
    row: int
    swapped: bool  # The model's A1 is the cohort's A2.
    flipped: bool  # The cohort's alleles are on the other strand.

    @property
    def orientation(self) -> tuple[bool, bool]:
        """Sorts the same strand first, and then the same order of alleles."""
        return self.flipped, self.swapped


def _other_strand(allele: str) -> str:
    return allele.translate(COMPLEMENT)[::-1]


def _is_ambiguous(variant: ModelVariant) -> bool:
    return bool(
        variant.a1 and variant.a2 and _other_strand(variant.a1.upper()) == variant.a2.upper()
    )


def _orient(variant: ModelVariant, row: Row) -> Match | None:
    if variant.a1 is None or variant.a2 is None or row["A1"] is None:
        return Match(row["row"], False, False)
    a1 = variant.a1.upper()
    a2 = variant.a2.upper()
    theirs = (row["A1"].upper(), row["A2"].upper())
    for flipped, pair in ((False, (a1, a2)), (True, (_other_strand(a1), _other_strand(a2)))):
        for swapped, ours in ((False, pair), (True, pair[::-1])):
            if all(a == b or b in UNKNOWN for a, b in zip(ours, theirs, strict=True)):
                return Match(row["row"], swapped, flipped)
    return None


def _best(variant: ModelVariant, rows: list[Row]) -> Match | None:
    """Among equals, the same alleles come first."""
    found = [match for row in rows if (match := _orient(variant, row))]
    found.sort(key=lambda match: match.orientation)
    equals = [match for match in found if match.orientation == found[0].orientation]
    return equals[min(variant.occurrence, len(equals) - 1)] if found else None


def _match(
    variant: ModelVariant, at_place: list[Row], by_name: list[Row]
) -> tuple[Match | None, str]:
    """By place and ID, else by place, else by ID; and what is doubtful about the match."""
    if both := _best(variant, [row for row in at_place if row["SNP"] == variant.id]):
        return both, ""
    placed = _best(variant, at_place if variant.position else [])
    named = _best(variant, by_name if variant.id != "." else [])
    if placed and named:
        return named if placed.flipped > named.flipped else placed, CONFLICT
    return placed or named, MOVED if named and variant.position else ""


def _look_up(
    wanted: list[ModelVariant], variants: pa.Table, rows: NDArray
) -> list[tuple[Match | None, str]]:
    """Each wanted variant's match among these rows, and what is doubtful about it."""
    table = variants.append_column("row", pa.array(np.arange(len(variants)))).take(rows)
    places = pa.array([v.position for v in wanted if v.position is not None], pa.int64())
    near = pc.is_in(table["BP"], places)
    named = pc.is_in(table["SNP"], pa.array([v.id for v in wanted if v.id != "."], pa.string()))
    own = chromosomes(variants)[1]
    names = [*own, *(v.chr or "" for v in wanted)]
    canonical = dict(zip(names, canonical_chromosomes(names, own), strict=True))
    at_place = defaultdict(list)
    by_name = defaultdict(list)
    for row in table.filter(pc.or_(near, named)).to_pylist():
        at_place[canonical[row["CHR"] or ""], row["BP"]].append(row)
        by_name[row["SNP"]].append(row)
    return [_match(v, at_place[canonical[v.chr or ""], v.position], by_name[v.id]) for v in wanted]


def match_variants(
    wanted: list[ModelVariant], variants: pa.Table, rows: NDArray, source: str, journal: Journal
) -> Matches:
    """Look for the model's variants among these rows."""
    found = _look_up(wanted, variants, rows)
    for doubt in (CONFLICT, MOVED):
        if ids := [v.id for v, (_, own) in zip(wanted, found, strict=True) if own == doubt]:
            journal.warn(
                f"In {source}, {doubt} for {len(ids)} of the model's: {some(ids)}. Check the "
                "genome build."
            )
    matches = [match for match, _ in found]
    matches = _settle_ambiguous(wanted, matches, journal)
    _report(wanted, matches, source, journal)
    return Matches(
        np.array([match.row if match else -1 for match in matches], int),
        np.array([bool(match and match.swapped) for match in matches], bool),
    )


def _settle_ambiguous(
    wanted: list[ModelVariant], matches: list[Match | None], journal: Journal
) -> list[Match | None]:
    """A/T and C/G read the same on both strands, so they follow the other variants."""
    pairs = [(v, match) for v, match in zip(wanted, matches, strict=True) if match]
    strands = {match.flipped for v, match in pairs if not _is_ambiguous(v)}
    if names := [v.id for v, _ in pairs if _is_ambiguous(v)]:
        say = journal.warn if True in strands else journal.note
        strand = "the model's strand"
        if strands == {True}:
            strand = "the other strand, as all the rest are"
        say(
            f"Strand-ambiguous variants (A/T or C/G), {len(names)} in all: {some(names)}. They are "
            f"taken to be on {strand}."
        )
    if strands != {True}:
        return matches
    return [
        Match(match.row, not match.swapped, True) if match and _is_ambiguous(v) else match
        for v, match in zip(wanted, matches, strict=True)
    ]


def _report(
    wanted: list[ModelVariant], matches: list[Match | None], source: str, journal: Journal
) -> None:
    absent = [v.id for v, match in zip(wanted, matches, strict=True) if not match]
    found = [match for match in matches if match]
    if len(found) < len(absent):
        raise InputError(
            f"{source} has only {len(found)} of the model's {len(wanted)} variants; it lacks "
            f"{some(absent)}. Check the genome build, and give every chromosome's fileset with "
            "--bfile."
        )
    counts = {
        "in_model": len(wanted),
        "matched": len(found),
        "swapped": sum(match.swapped for match in found),
        "other_strand": sum(match.flipped for match in found),
    }
    journal.facts["model_variants"] = counts
    journal.note(
        f"Model variants: {len(found)} of {len(wanted)} found; {counts['swapped']} with A1 and A2 "
        f"swapped, {counts['other_strand']} on the other strand."
    )
    if absent:
        journal.warn(
            f"The training mean stands in for {len(absent)} absent variants: {some(absent)}."
        )


def occurrences(variants: pa.Table, rows: list[int]) -> list[int]:
    """For each row, how many earlier rows read exactly the same."""
    chosen = variants.take(pa.array(rows, pa.int64()))
    alike = pc.and_(*(pc.is_in(variants[name], chosen[name]) for name in ("SNP", "BP")))
    alike_rows = np.flatnonzero(alike.to_numpy())
    seen: Counter[tuple[Any, ...]] = Counter()
    before = {}
    for row, fields in zip(alike_rows.tolist(), variants.take(alike_rows).to_pylist(), strict=True):
        before[row] = seen[identity := tuple(fields.values())]
        seen[identity] += 1
    return [before[row] for row in rows]
