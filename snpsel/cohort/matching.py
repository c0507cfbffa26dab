"""Finding stored variants in another cohort, whatever their IDs, allele order or strand.

The *wanted* variants are a table of CHR, SNP, BP, A1, A2 and OCCURRENCE. Most have one record at
their place and no other with their ID, and are matched as arrays. `alleles` takes the rest one by
one.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.cohort.alleles import CONFLICT, MOVED, Sought, is_ambiguous, match_each, orient
from snpsel.cohort.genotypes import Genotypes
from snpsel.cohort.records import ANY_OTHER, UNKNOWN, ThirdAlleles, third_alleles, trimmed
from snpsel.errors import InputError, some
from snpsel.io.variant_ids import BETWEEN_IDS, with_ids
from snpsel.io.variants import NO_ID, SCHEMA, Species, cells, chromosomes, names_of
from snpsel.journal import Journal
from snpsel.words import counted

MERE_LABELS = ({"1", "2"}, {"A", "B"})
ABSENT, UNDECIDED = -1, -2  # In place of a row.
PLACES = 2**40  # More than any chromosome has.


@dataclass(frozen=True)
class Matches:
    """The arrays are (wanted variants,)."""

    rows: NDArray  # -1 where the cohort lacks the variant.
    swapped: NDArray  # The wanted A1 is the cohort's A2.
    flipped: NDArray  # The cohort's alleles are on the other strand.
    # Where the wanted A1 is the cohort's A2, the copies of these must be taken off its count too.
    third: ThirdAlleles
    advice: str  # If the absent variants lie on chromosomes that the cohort lacks; else empty.


def find_variants(
    wanted: pa.Table, genotypes: Genotypes, rows: NDArray, source: str, whose: str, journal: Journal
) -> Matches:
    """Look among these rows. `whose` is for messages, such as "the model's"."""
    variants = genotypes.variants
    at, swapped, flipped = locate(wanted, genotypes, rows, source, whose, journal)
    turned = _on_other_strand(wanted, at >= 0, flipped, whose, journal)
    swapped ^= turned
    advice = _advice(wanted.filter(at < 0), variants, canonical_names(wanted, variants))
    return Matches(at, swapped, flipped | turned, third_alleles(variants, at, swapped), advice)


def locate(
    wanted: pa.Table, genotypes: Genotypes, rows: NDArray, source: str, whose: str, journal: Journal
) -> tuple[NDArray, NDArray, NDArray]:
    """The first three arrays of `Matches`, with A/T and C/G taken to be on the same strand."""
    variants = genotypes.variants
    _check_labels(wanted, variants, source, whose, journal)
    canonical = canonical_names(wanted, variants)
    at, swapped, flipped = _match_plain_ones(wanted, variants, rows, canonical)
    others = np.flatnonzero(at == UNDECIDED)
    columns = wanted.select([*SCHEMA.names, "OCCURRENCE"]).take(others).columns
    sought = list(map(Sought._make, zip(*map(cells, columns), strict=True)))
    found = match_each(sought, genotypes, rows, canonical) if sought else []
    for k, (match, _) in zip(others, found, strict=True):
        at[k], swapped[k], flipped[k] = match or (ABSENT, False, False)
    for doubt in (CONFLICT, MOVED):
        if len(places := others[[own == doubt for _, own in found]]):
            journal.warn(
                f"In {source.removesuffix(',')}, {doubt} for {len(places):,} of {whose}: "
                f"{_some(wanted, places)}. Check the genome build."
            )
    return at, swapped, flipped


def match_variants(
    wanted: pa.Table, genotypes: Genotypes, rows: NDArray, source: str, journal: Journal
) -> Matches:
    """Look for a model's variants among these rows."""
    matches = find_variants(wanted, genotypes, rows, source, "the model's", journal)
    _report(wanted, matches, source, journal)
    return matches


def _some(wanted: pa.Table, places: Iterable[int]) -> str:
    return some(names_of(wanted, places))


def canonical_names(wanted: pa.Table, variants: pa.Table) -> dict[str, str]:
    """The chromosomes of both, each with a name under which equal ones are equal."""
    ours = chromosomes(wanted)[1]
    species = Species.of(variants)
    if Species.guess(ours).x_is_tenth:
        species = species._replace(x_is_tenth=True)
    names = [*chromosomes(variants)[1], *ours]
    # Cohorts put the pseudo-autosomal regions on X, or on a chromosome of their own.
    same = ["X" if name == "XY" else name for name in species.named(names)]
    return dict(zip(names, same, strict=True))


def _by_alleles(rule: Callable[..., Any], *alleles: pa.ChunkedArray) -> NDArray:
    """The rule's result for each variant's alleles. It is asked once for each combination."""
    joined = pc.binary_join_element_wise(*alleles, "\t", null_handling="replace")
    encoded = joined.combine_chunks().dictionary_encode()
    results = [rule(*each.split("\t")) for each in encoded.dictionary.to_pylist()]
    return np.array(results, int)[encoded.indices.to_numpy()]


def places_of(variants: pa.Table, canonical: dict[str, str]) -> tuple[NDArray, NDArray]:
    """A number for each one's chromosome and position; and whether its alleles may be padded."""
    in_order = sorted(set(canonical.values()), key=lambda c: (not c.isdigit(), len(c), c))
    numbers = {name: k for k, name in enumerate(in_order)}
    codes, names = chromosomes(variants)
    chromosome = np.array([numbers[canonical[name]] for name in names], np.int64)[codes]
    length = pc.min_element_wise(*(pc.binary_length(variants[name]) for name in ("A1", "A2")))
    position = variants["BP"].fill_null(0).to_numpy()
    return chromosome * PLACES + position, length.fill_null(0).to_numpy() > 1


def padded_places(variants: pa.Table, rows: NDArray, places: NDArray) -> NDArray:
    """The places of these padded variants, as they are written and once they are trimmed."""
    padded = zip(*map(cells, variants.select(["BP", "A1", "A2"]).take(rows)), strict=True)
    shifts = [trimmed(start, a1, a2).position - start for start, a1, a2 in padded]
    return np.append(places[rows], places[rows] + np.array(shifts, int))


def read_the_same(variants: pa.Table) -> NDArray:
    """Mark those whose alleles read the same on both strands, as A/T and C/G do."""

    def rule(a1: str, a2: str) -> bool:
        return is_ambiguous(*trimmed(1, a1, a2)[1:])

    return _by_alleles(rule, variants["A1"], variants["A2"]) > 0


def _plain_way(a1: str, a2: str, their_a1: str, their_a2: str) -> int:
    """swapped + 2 flipped, for two SNPs or for the very same alleles; else ABSENT or UNDECIDED."""
    if {len(a1), len(a2), len(their_a1), len(their_a2)} == {1}:
        way = orient(a1, a2, their_a1, their_a2)
        return ABSENT if way is None else way[0] + 2 * way[1]
    return 0 if (a1, a2) == (their_a1, their_a2) and a1 not in ANY_OTHER else UNDECIDED


def _match_plain_ones(
    wanted: pa.Table, variants: pa.Table, rows: NDArray, canonical: dict[str, str]
) -> tuple[NDArray, NDArray, NDArray]:
    """Each one's row, ABSENT or UNDECIDED; and whether it is swapped, and whether flipped."""
    everywhere, is_padded = places_of(variants, canonical)
    theirs = everywhere[rows]
    ours, is_doubtful = places_of(wanted, canonical)
    is_doubtful |= np.isin(ours, padded_places(variants, rows[is_padded[rows]], everywhere))
    is_doubtful |= wanted["BP"].fill_null(0).to_numpy() < 1
    order = np.argsort(theirs, kind="stable")
    first, last = (np.searchsorted(theirs[order], ours, side) for side in ("left", "right"))
    at = np.where(last > first, np.append(rows[order], ABSENT)[first], ABSENT)
    is_doubtful |= last - first > 1

    ids = wanted["SNP"].combine_chunks()
    named = with_ids(variants, ids.filter(pc.not_equal(ids, NO_ID)))
    owner = pc.index_in(named.names, ids).to_numpy()  # The first that is wanted under each name.
    namesake = pc.index_in(ids, ids).to_numpy()
    is_doubtful |= np.isin(namesake, owner[named.rows != at[owner]])
    is_doubtful |= (at != at[namesake]) & np.isin(namesake, owner)
    is_doubtful |= pc.match_substring(ids, BETWEEN_IDS).to_numpy(zero_copy_only=False)

    way = np.where(is_doubtful, UNDECIDED, ABSENT)
    placed = np.flatnonzero(~is_doubtful & (at >= 0))
    pairs = (
        table.select(["A1", "A2"]).take(k)
        for table, k in ((wanted, placed), (variants, at[placed]))
    )
    way[placed] = _by_alleles(_plain_way, *next(pairs), *next(pairs))
    return np.where(way < 0, way, at), np.isin(way, (1, 3)), way >= 2


def _advice(absent: pa.Table, variants: pa.Table, canonical: dict[str, str]) -> str:
    own = chromosomes(variants)[1]
    present = {canonical[name] for name in own}
    lacking = [name for name in chromosomes(absent)[1] if name and canonical[name] not in present]
    if not lacking:
        return ""
    return (
        f" There is no chromosome {some(lacking)}, only {some(own)}. If those are the same, rename "
        "them, as with bcftools annotate --rename-chrs."
    )


def _check_labels(
    wanted: pa.Table, variants: pa.Table, source: str, whose: str, journal: Journal
) -> None:
    """Alleles called 1 and 2, or A and B, may be the other way round in another cohort."""
    ours, theirs = (
        {allele for name in ("A1", "A2") for allele in pc.unique(table[name]).to_pylist()}
        for table in (wanted, variants)
    )
    for owner, alleles in ((whose.capitalize(), ours), (f"{source.removesuffix(',')}'s", theirs)):
        if (labels := {str(each).upper() for each in alleles} - set(UNKNOWN)) in MERE_LABELS:
            journal.warn(
                f"{owner} alleles are coded {'/'.join(sorted(labels))}, which says nothing across "
                "cohorts. Unless both were coded together, recode them as A, C, G and T."
            )


def _on_other_strand(
    wanted: pa.Table, is_found: NDArray, flipped: NDArray, whose: str, journal: Journal
) -> NDArray:
    """A/T and C/G read the same on both strands, so they follow the rest. Mark those to turn."""
    ambiguous = is_found & read_the_same(wanted)
    strands = set(np.unique(flipped[is_found & ~ambiguous]).tolist())
    if len(places := np.flatnonzero(ambiguous)):
        say = journal.warn if True in strands else journal.note
        strand = "the other strand, as all the rest are" if strands == {True} else f"{whose} strand"
        say(
            f"Strand-ambiguous variants (A/T or C/G), {len(places):,} in all: "
            f"{_some(wanted, places)}. They are taken to be on {strand}."
        )
    return ambiguous & (strands == {True})


def _report(wanted: pa.Table, matches: Matches, source: str, journal: Journal) -> None:
    absent = np.flatnonzero(matches.rows < 0)
    found = len(wanted) - len(absent)
    if found < len(absent):
        raise InputError(
            f"{source} has only {found:,} of the model's {len(wanted):,} variants; it lacks "
            f"{_some(wanted, absent)}.{matches.advice} Check the genome build, and give every "
            "chromosome's file. Alleles coded 1/2 or A/B cannot match those coded A, C, G and T."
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
            f"{_some(wanted, beside)}. It counts as that base, where plink2 --score "
            "may take it for a third allele."
        )
    if len(absent):
        journal.warn(
            f"The training mean stands in for {counted(len(absent), 'absent variant')}: "
            f"{_some(wanted, absent)}.{matches.advice}"
        )


def occurrences(variants: pa.Table, rows: NDArray) -> NDArray:
    """For each row, how many earlier rows read exactly the same."""
    found = np.zeros(len(variants), np.int64)
    is_alike = np.ones(len(variants), bool)
    for name in ("SNP", "BP"):
        codes = variants[name].combine_chunks().dictionary_encode("encode").indices.to_numpy()
        is_alike &= (np.bincount(codes) > 1)[codes] & np.isin(codes, codes[rows])
    alike = np.flatnonzero(is_alike)
    seen: Counter[tuple[Any, ...]] = Counter()
    identities = zip(*map(cells, variants.take(alike).columns), strict=True)
    for row, identity in zip(alike.tolist(), identities, strict=True):
        found[row] = seen[identity]
        seen[identity] += 1
    return found[rows]
