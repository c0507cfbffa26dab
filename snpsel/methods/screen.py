"""Aggregated correlation screening (Li et al. 2020).

A variant's dependence on the trait, omega, is a function of a few components. ACS estimates each
component in every segment of the samples, averages, and applies the function last. SAS averages
the segments' own omegas. `stats.measures` has the components and the functions.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.sums import SampleVectors
from snpsel.journal import Journal
from snpsel.methods.scan.scores import Skip, filter_variants
from snpsel.methods.scan.untested import why_untested
from snpsel.options.analysis import ScreenOptions
from snpsel.parallel.grid import Grid
from snpsel.parallel.workers import spans
from snpsel.stats.measures import MEASURES, Measure, Segments
from snpsel.streams import Stream

LEAST_SEGMENT = 4  # Samples.
OMEGA_DECIMALS = 12  # Omegas that agree to these are tied, and rank in file order.
# These two bound the size of a batch's sums, which are (sums, variants, segments).
MOST_VARIANTS_A_BATCH = 1024
MOST_ESTIMATES_A_BATCH = 2**19  # Variants times segments.
SAMPLES_A_BYTE = 4  # Of packed genotypes.


@dataclass(frozen=True)
class Screening:
    rows: NDArray  # The variants' rows in the file.
    omega: NDArray  # NaN for a variant that the filters leave out.
    ranking: NDArray  # The others, best first.
    kept: int  # How many of the ranking pass the screen.


def screen(cohort: Cohort, options: ScreenOptions, journal: Journal) -> Screening:
    """Rank the variants by omega, and keep those above the null probes, a threshold or a rank.

    By default the best n / log n are kept, for n samples.
    """
    trait = cohort.only_trait("screen")
    n = len(trait.y)
    if options.segments > n // LEAST_SEGMENT:
        raise InputError(f"--segments can be at most {n // LEAST_SEGMENT:,} for {n:,} samples.")
    if len(cohort.sexes.y) and not cohort.sexes.is_man[trait.samples].all():
        journal.warn("The mean stands in for women's calls on Y, so it ranks low. --keep the men.")
    y = _standardised_trait(trait, journal)
    columns = Columns.of_all_ranks(cohort.features, cohort.rows, trait.samples)
    skipped, _ = filter_variants(
        columns, trait.samples, trait.controls, cohort.sexes, cohort.variants, options
    )
    usable = np.flatnonzero(skipped == Skip.NONE)
    if not len(usable):
        raise InputError(f"No variant passes the filters: {why_untested(skipped)}.")
    omega = np.full(len(columns), np.nan)
    omega[usable] = _omega(columns[usable], trait.samples, y, options, journal)
    ranking = usable[np.argsort(-omega[usable].round(OMEGA_DECIMALS), kind="stable")]
    if options.probes:
        threshold = _highest_probe(columns[usable], trait.samples, y, options, journal)
        journal.note(f"The highest of {options.probes:,} null probes has OMEGA {threshold:.4g}.")
        kept = int((omega[usable] > threshold).sum())
    elif options.threshold is not None:
        kept = int((omega[usable] >= options.threshold).sum())
    else:
        kept = min(options.top or int(n / np.log(n)), len(usable))
    journal.facts["screen"] = {
        "screened": len(usable),
        "filtered": len(columns) - len(usable),
        "kept": kept,
    }
    journal.note(
        f"Kept {kept:,} of {len(usable):,} screened variants; {len(columns) - len(usable):,} "
        "failed the filters."
    )
    return Screening(cohort.rows, omega, ranking, kept)


def _standardised_trait(trait: Trait, journal: Journal) -> NDArray:
    """y, or its least-squares residual on the covariates, with mean 0 and variance 1."""
    y = trait.outcome
    x = trait.covariates.matrix  # (1 + covariates, samples)
    if len(x) > 1:
        journal.note("With covariates, the trait's least-squares residual is what is screened.")
        beta = np.linalg.solve(x @ x.T, x @ y)
        y = y - (beta[:, None] * x).sum(axis=0)  # Not beta @ x, so that like samples stay tied.
    return (y - y.mean()) / y.std()


def _highest_probe(
    columns: Columns, samples: NDArray, y: NDArray, options: ScreenOptions, journal: Journal
) -> float:
    """The greatest omega of the null probes: real variants with their samples shuffled."""
    rng = Stream.NULL_PROBES.generator(options.seed)
    highest = -np.inf
    for span in spans(options.probes or 0, len(columns)):
        chosen = np.sort(rng.choice(len(columns), span.stop - span.start, replace=False))
        omega = _omega(columns[chosen], rng.permutation(samples), y, options, journal)
        highest = max(highest, omega.max())
    return highest


def _omega(
    columns: Columns, samples: NDArray, y: NDArray, options: ScreenOptions, journal: Journal
) -> NDArray:
    """Each variant's omega, (variants,). `samples` are the file's samples that pair with `y`.

    The average is over the segments of every repeat, weighted by their sizes. Ranks divide up the
    segments, and the variants too where segments are few.
    """
    measure = MEASURES[options.measure]
    acs = options.aggregate == "acs"
    comm = columns.features.workers.comm
    grid = Grid.of(comm, options.segments)
    own = grid.own_variants(np.arange(len(columns)))
    totals = np.zeros((measure.count if acs else 1, len(columns)))
    batch = min(MOST_ESTIMATES_A_BATCH // options.segments, columns.features.block_rows)
    batch = int(np.clip(batch, 1, MOST_VARIANTS_A_BATCH))
    done = 0
    for repeat in range(options.repeats):
        parts = partition(len(y), options.segments, options.seed, repeat)
        order, segments = _sorted_segments(y, [parts[k] for k in grid.own_sets(range(len(parts)))])
        for span in spans(len(own), batch):
            sums = segment_sums(columns[own[span]], samples[order], segments, measure)
            components = measure.estimate(sums, segments, unbiased=acs)
            by_segment = components if acs else measure.formula(*components)
            totals[:, own[span]] += by_segment @ segments.n
            done += span.stop - span.start
            journal.progress("Screening variants", done, len(own) * options.repeats)
    (totals,) = comm.sum((totals,))
    means = totals / (len(y) * options.repeats)
    return measure.formula(*means) if acs else means[0]


def partition(n: int, segments: int, seed: int, repeat: int) -> list[NDArray]:
    """Deal n samples at random into segments whose sizes differ by at most one."""
    return np.array_split(Stream.SEGMENTS.generator(seed, repeat).permutation(n), segments)


def _sorted_segments(y: NDArray, parts: list[NDArray]) -> tuple[NDArray, Segments]:
    """These segments' samples end to end, each sorted by y, and the trait in that order."""
    order = np.concatenate([part[np.argsort(y[part], kind="stable")] for part in parts])
    return order, Segments(y[order], np.cumsum([0, *map(len, parts)]))


def segment_sums(
    columns: Columns, samples: NDArray, segments: Segments, measure: Measure
) -> NDArray:
    """The sums that the measure's components are made from, (sums, variants, segments)."""
    if measure.walk is not None:
        return columns.take(samples).ordered_sums(
            measure.walk, segments.edges, segments.y, segments.distances
        )
    return _pearson_sums(columns, samples, segments)


def _pearson_sums(columns: Columns, samples: NDArray, segments: Segments) -> NDArray:
    """The sums of g**2, g and g y, (3, variants, segments).

    The product kernel wants each segment to start on a byte, so they are padded with zero weights.
    """
    sizes = np.diff(segments.edges)
    edges = np.cumsum([0, *(sizes + -sizes % SAMPLES_A_BYTE)])
    places = np.arange(len(samples)) + np.repeat(edges[:-1] - segments.edges[:-1], sizes)
    padded_samples = np.zeros(edges[-1], int)
    padded_samples[places] = samples
    vectors = np.zeros((2, edges[-1]))
    weights, y = vectors
    weights[places] = 1
    y[places] = segments.y
    ranges = [slice(start, stop) for start, stop in pairwise(edges.tolist())]
    sums = columns.take(padded_samples).score_sums(SampleVectors(weights, vectors, ranges))
    return sums.transpose(2, 1, 0)
