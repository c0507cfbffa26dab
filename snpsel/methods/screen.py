"""Aggregated correlation screening (Li et al. 2020)."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort
from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.sums import SampleVectors
from snpsel.journal import Journal
from snpsel.methods.scan.scores import Skip, filter_variants
from snpsel.options.analysis import ScreenOptions
from snpsel.parallel.grid import Grid
from snpsel.parallel.workers import spans
from snpsel.stats.measures import MEASURES, Measure, Segments
from snpsel.streams import Stream

LEAST_SEGMENT = 4


@dataclass(frozen=True)
class Screening:
    rows: NDArray
    omega: NDArray  # NaN for a variant that the filters leave out.
    ranking: NDArray  # The others, best first.
    kept: int


def screen(cohort: Cohort, options: ScreenOptions, journal: Journal) -> Screening:
    trait, features = cohort.only_trait("screen"), cohort.features
    n, x = len(trait.y), trait.covariates.matrix
    if options.segments > n // LEAST_SEGMENT:
        raise InputError(f"--segments can be at most {n // LEAST_SEGMENT:,} for {n:,} samples.")
    y = trait.y
    if len(x) > 1:
        journal.note("With covariates, the trait's least-squares residual is what is screened.")
        y = y - (np.linalg.solve(x @ x.T, x @ y)[:, None] * x).sum(axis=0)  # Like rows stay tied.
    y = (y - y.mean()) / y.std()
    columns = Columns.of_all_ranks(features, cohort.rows, trait.samples)
    usable = np.flatnonzero(filter_variants(columns, n, options) == Skip.NONE)
    if not len(usable):
        raise InputError("No variant passes the filters. Check --mac, --maf and --geno.")
    omega = np.full(len(columns), np.nan)
    omega[usable] = _omega(columns[usable], trait.samples, y, options, journal)
    ranking = usable[np.argsort(-omega[usable].round(12), kind="stable")]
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


def _highest_probe(
    columns: Columns, samples: NDArray, y: NDArray, options: ScreenOptions, journal: Journal
) -> float:
    """Probes are real variants with their samples shuffled."""
    rng, highest = Stream.NULL_PROBES.generator(options.seed), -np.inf
    for span in spans(options.probes or 0, len(columns)):
        chosen = np.sort(rng.choice(len(columns), span.stop - span.start, replace=False))
        highest = max(
            highest, _omega(columns[chosen], rng.permutation(samples), y, options, journal).max()
        )
    return highest


def _omega(
    columns: Columns, samples: NDArray, y: NDArray, options: ScreenOptions, journal: Journal
) -> NDArray:
    """Ranks share out the segments, and the variants too where segments are few."""
    measure, acs, comm = (
        MEASURES[options.measure],
        options.aggregate == "acs",
        columns.features.workers.comm,
    )
    grid = Grid.of(comm, options.segments)
    own, done = np.arange(len(columns))[grid.own_features(len(columns))], 0
    totals = np.zeros((measure.count if acs else 1, len(columns)))
    step = int(np.clip(min(2**19 // options.segments, columns.features.block_rows), 1, 1024))
    for repeat in range(options.repeats):
        parts = partition(len(y), options.segments, options.seed, repeat)
        parts = [
            parts[k][np.argsort(y[parts[k]], kind="stable")]
            for k in grid.own_sets(range(len(parts)))
        ]
        order = np.concatenate(parts)
        segments = Segments(y[order], np.cumsum([0, *map(len, parts)]))
        for span in spans(len(own), step):
            sums = segment_sums(columns[own[span]], samples[order], segments, measure)
            local = measure.estimate(sums, segments, unbiased=acs)
            totals[:, own[span]] += (local if acs else measure.formula(*local)) @ segments.n
            done += span.stop - span.start
            journal.progress("Screening variants", done, len(own) * options.repeats)
    means = comm.sum((totals,))[0] / (len(y) * options.repeats)
    return measure.formula(*means) if acs else means[0]


def partition(n: int, segments: int, seed: int, repeat: int) -> list[NDArray]:
    return np.array_split(Stream.SEGMENTS.generator(seed, repeat).permutation(n), segments)


def segment_sums(
    columns: Columns, samples: NDArray, segments: Segments, measure: Measure
) -> NDArray:
    """(sums, features, segments)."""
    if measure.walk is not None:
        return columns.take(samples).ordered_sums(
            measure.walk, segments.edges, segments.y, segments.distances
        )
    # The product kernel wants each segment to start on a byte, so they are padded with zero
    # weights.
    sizes = np.diff(segments.edges)
    edges = np.cumsum([0, *(sizes + -sizes % 4)])
    places = np.arange(len(samples)) + np.repeat(edges[:-1] - segments.edges[:-1], sizes)
    padded, vectors = np.zeros(edges[-1], int), np.zeros((2, edges[-1]))
    padded[places], vectors[0, places], vectors[1, places] = samples, 1, segments.y
    sample_vectors = SampleVectors(
        vectors[0], vectors, [slice(*pair) for pair in pairwise(edges.tolist())]
    )
    return columns.take(padded).score_sums(sample_vectors).transpose(2, 1, 0)
