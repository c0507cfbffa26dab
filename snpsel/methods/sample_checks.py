"""What qc measures of each sample, and which samples it would leave out."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.background import Background
from snpsel.cohort.genotypes import Genotypes
from snpsel.cohort.quality import ROUNDING, missing_shares
from snpsel.cohort.relatives import cases_in, find_relatives
from snpsel.cohort.sex import PAR_END, PAR_START, Sexes
from snpsel.errors import InputError
from snpsel.genotypes.conversions import as_hard_calls
from snpsel.genotypes.counts import genotype_counts, sums_by_sample
from snpsel.genotypes.features import Features
from snpsel.genotypes.kinship import DUPLICATE, SECOND_DEGREE, Pairs
from snpsel.io.samples import FEMALE, MALE
from snpsel.io.variants import lie_on
from snpsel.journal import Journal
from snpsel.methods.relatedness.components import components
from snpsel.methods.relatedness.markers import choose_markers, evenly, for_components
from snpsel.methods.relatedness.relationship import Relationship
from snpsel.options.analysis import QcOptions
from snpsel.stats.graphs import to_leave_out

FEWER_CALLS = 0.05  # Than the median sample has, as a share of all variants.
# A sample's F is odd if it is so many robust standard deviations from the median, and so far.
ODD_F_SDS, ODD_F = 5, 0.05
SD_A_MAD = 1.4826
MALE_F, FEMALE_F = 0.8, 0.5  # On X, above the first and below the second.
LEAST_EXPECTED = 20  # Heterozygous calls on X in a woman, for sex to be told.
FEW_COMPONENTS = 4
OUTLYING = 6  # Standard deviations on a component, as in EIGENSOFT.
ANCESTRY_VARIANTS = 8000
ANCESTRY_STEPS = 4  # Components that stand clear of the rest have settled by then.


@dataclass(frozen=True)
class SampleChecks:
    """Arrays are (samples,), of those that were checked."""

    call_rate: NDArray
    inbreeding: NDArray  # F
    sex: NDArray  # As given: 1, 2, or 0 if unknown.
    sex_from_x: NDArray
    pairs: Pairs
    notes: dict[str, NDArray]  # Marks those that each word of NOTE applies to,
    reasons: dict[str, NDArray]  # and those that it is a reason to leave out.


def check_samples(
    genotypes: Genotypes,
    rows: NDArray,
    background: Background,
    samples: NDArray,
    options: QcOptions,
    journal: Journal,
) -> SampleChecks:
    """Calls and sex go by the `rows`, and all else by the background's variants."""
    cutoff = options.king_cutoff
    least = min(options.king_table_filter, SECOND_DEGREE, 1 if cutoff is None else cutoff)
    pairs = find_relatives(background, samples, least, journal)

    def above(kinship: float) -> NDArray:
        return np.array([pairs.first, pairs.second])[:, pairs.kinship > kinship]

    missing = missing_shares(Sexes.of(genotypes, rows, 2, Journal()), rows)[samples]
    places = background.places(samples)
    inbreeding, _ = _inbreeding(background.genotypes.features, background.rows, places)
    sex = (
        np.zeros(len(samples), int)
        if genotypes.samples.sex is None
        else genotypes.samples.sex[samples]
    )
    sex_from_x = _sex_from_x(genotypes, rows, samples, journal)

    most_missing = options.mind if options.mind < 1 else np.median(missing) + FEWER_CALLS
    gap = np.abs(inbreeding - np.nanmedian(inbreeding))
    n = len(samples)
    is_relative = to_leave_out(n, above(SECOND_DEGREE), 1 - missing)
    reasons = {
        "duplicate": np.zeros(n, bool),
        "sex": (sex > 0) & (sex_from_x > 0) & (sex != sex_from_x),
        "heterozygosity": gap > max(ODD_F_SDS * SD_A_MAD * np.nanmedian(gap), ODD_F),
        "calls": missing > most_missing + ROUNDING,
        "ancestry": _outliers(background, places, ~is_relative, options.seed, journal),
    }
    # Of a pair, a case stays before a control, and then the one with more calls.
    worth = (n * cases_in(genotypes)[samples] + 1 - missing) / (n + 1)
    for word, kinship in (("duplicate", DUPLICATE), ("related", cutoff)):
        if kinship is not None:
            close = above(kinship)
            is_gone = np.any(list(reasons.values()), axis=0)
            reasons[word] = to_leave_out(n, close[:, ~is_gone[close].any(axis=0)], worth)
    notes = reasons | {"duplicate": np.isin(np.arange(n), above(DUPLICATE))}
    return SampleChecks(1 - missing, inbreeding, sex, sex_from_x, pairs, notes, reasons)


def _inbreeding(features: Features, rows: NDArray, samples: NDArray) -> tuple[NDArray, NDArray]:
    """F = 1 - observed / expected heterozygous calls, as from plink2 --het; and the expected.

    That is the sum of 2p(1 - p) over the variants at which a sample has a call.
    """
    counts = genotype_counts(features, rows, samples)
    p = counts @ np.arange(3) / np.maximum(2 * counts.sum(axis=1), 1)
    observed = sums_by_sample(features, rows, np.tile([0.0, 1, 0], (len(rows), 1)))[samples]
    expected = sums_by_sample(features, rows, np.outer(2 * p * (1 - p), np.ones(3)))[samples]
    return 1 - observed / np.where(expected > 0, expected, np.nan), expected


def _sex_from_x(genotypes: Genotypes, rows: NDArray, samples: NDArray, journal: Journal) -> NDArray:
    """0 where it cannot be told. The ends of X are left out, as men may have two copies there."""
    position = genotypes.variants["BP"].to_numpy()[rows]
    is_on_x = lie_on(genotypes.variants, ["X"])[rows]
    on_x = rows[is_on_x & (position > PAR_END) & (position < PAR_START)]
    if not len(on_x) or journal.facts["kinship"]["are_inbred"]:
        why = "inbred females are homozygous on X" if len(on_x) else "there are no variants on X"
        journal.note(f"Sex is not checked, as {why}.")
        return np.zeros(len(samples), int)
    f, expected = _inbreeding(as_hard_calls(genotypes.features), on_x, samples)
    if np.median(expected) < LEAST_EXPECTED:
        journal.note("Sex is seldom checked, as there are few common variants on X.")
    return np.select([expected < LEAST_EXPECTED, f > MALE_F, f < FEMALE_F], [0, MALE, FEMALE])


def _outliers(
    background: Background, places: NDArray, is_unrelated: NDArray, seed: int, journal: Journal
) -> NDArray:
    """Mark those far out on a component. Relatives are only projected, or a family would be one."""
    unrelated = places[is_unrelated]
    some = replace(
        background, rows=background.rows[evenly(len(background.rows), ANCESTRY_VARIANTS)]
    )
    try:
        if len(unrelated) <= OUTLYING**2:  # Nobody could then be so far out.
            raise InputError(f"There are only {len(unrelated)} unrelated samples.")
        markers = choose_markers(some, unrelated, for_components)
    except InputError as error:
        journal.warn(f"Ancestry is not checked. {error}")
        return np.zeros(len(places), bool)
    with journal.timed("components"):
        relationship = Relationship.of(markers, unrelated)
        vectors = components(relationship, FEW_COMPONENTS, seed, journal, ANCESTRY_STEPS).vectors
        scores = markers.scores(relationship.products(vectors), places)
    spread = scores[:, is_unrelated].std(axis=1, keepdims=True)
    return np.asarray((np.abs(scores) > OUTLYING * spread).any(axis=0))
