"""The markers: the variants that ancestry and relatedness are measured from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.background import Background
from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.parallel.workers import spans

LEAST_MAF = 0.01
LEAST_CALL_RATE = 0.9  # Or, where most variants have fewer calls, the median less CALL_RATE_SLACK.
CALL_RATE_SLACK = 0.05
MOST_FOR_MIXED = 150_000
MOST_FOR_MIXTURE = 1_000_000
MANY_VARIANTS = 200_000
MANY_CALLS = 10**9  # Samples x variants.
FEWEST = 100  # Markers.
LOOKED_AT = 4  # Times as many variants as are wanted, at the most. They are evenly spread.
LD_SAMPLES = 1024  # From which r^2 is estimated.
LD_WINDOW = 256  # A variant is compared with those kept among so many before it.
CHANCE_LD = 15  # n r^2. Independent variants exceed it once in 10,000 pairs.


class Recipe(NamedTuple):
    most: int  # Markers.
    r2: float  # That no two neighbours may exceed, where they are thinned for LD.
    thinned_from: int  # With fewer common variants, all are kept.


def for_components(samples: int, variants: int) -> Recipe:
    """A region of strong LD would make a component of its own, but a sparse array spares less."""
    return Recipe(most=100_000, r2=0.2 if variants >= MANY_VARIANTS else 0.5, thinned_from=1000)


def for_mixed_model(samples: int, variants: int) -> Recipe:
    """It gains power from every variant, so it thins only to save time. LD slows its solves too."""
    return Recipe(MOST_FOR_MIXED, r2=0.7, thinned_from=min(MOST_FOR_MIXED, MANY_CALLS // samples))


def for_mixture(samples: int, variants: int) -> Recipe:
    """A sparse prior needs the causal variant itself, so none is thinned away."""
    return Recipe(MOST_FOR_MIXTURE, r2=1.0, thinned_from=variants + 1)


def evenly(count: int, most: int) -> NDArray:
    """The places of up to `most` of `count` items, evenly spread."""
    chosen = min(count, most)
    return np.arange(chosen) * count // max(chosen, 1)


def is_common(columns: Columns, n: int, least_maf: float = LEAST_MAF) -> NDArray:
    """Mark the variants that are frequent and well called enough, among n samples."""
    called, mean, sd, _ = columns.summary
    if not columns.features.are_genotypes or not len(columns):
        return sd > 0
    least_called = min(LEAST_CALL_RATE * n, np.median(called) - CALL_RATE_SLACK * n)
    return (sd > 0) & (np.minimum(mean, 2 - mean) >= 2 * least_maf) & (called >= least_called)


def choose_markers(
    background: Background, samples: NDArray, purpose: Callable[[int, int], Recipe]
) -> Columns:
    """Common variants of the background, standardised over these of its samples."""
    features = background.genotypes.features
    recipe = purpose(len(samples), len(background.rows))
    rows = background.rows[evenly(len(background.rows), LOOKED_AT * recipe.most)]
    columns = Columns.of_all_ranks(features, rows, samples)
    columns = columns[is_common(columns, len(samples))]
    if len(columns) < FEWEST:
        raise InputError(
            f"{background.name} has {len(columns):,} usable variants, which is too few to measure "
            f"ancestry or relatedness: it takes {FEWEST} or more, on autosomes, with a minor "
            f"allele frequency of {LEAST_MAF:g} or more. Give genome-wide ones with --grm-bfile."
        )
    if features.are_genotypes and len(columns) >= recipe.thinned_from:
        chromosome = background.chromosomes[0][columns.rows]
        columns = columns[thinned(columns, chromosome, samples, recipe.r2)]
    return columns[evenly(len(columns), recipe.most)]


def thinned(columns: Columns, chromosome: NDArray, samples: NDArray, r2: float) -> NDArray:
    """The places of the variants that thinning for LD keeps. Ranks divide the chromosomes.

    Among few samples a high r^2 is mere chance, and thinning for it would leave next to nothing.
    """
    workers = columns.features.workers
    some = samples[evenly(len(samples), LD_SAMPLES)]
    r2 = max(r2, CHANCE_LD / len(some))
    codes = np.unique(chromosome)
    own = np.flatnonzero(np.isin(chromosome, workers.comm.own(codes)))
    small = columns[own].take(some)

    def thin(code: int) -> NDArray:
        places = np.flatnonzero(chromosome[own] == code)
        return own[places[_in_weak_ld(small[places], r2)]]

    parts = workers.map(thin, np.unique(chromosome[own]))
    return np.sort(workers.comm.join(np.concatenate([own[:0], *parts])))


def _in_weak_ld(columns: Columns, r2: float) -> NDArray:
    """Mark each variant, in file order, unless a marked one in its window has a higher r^2."""
    kept = np.ones(len(columns), bool)
    recent = np.empty(0, int)  # The places of those kept of the last span.
    for span in spans(len(columns), LD_WINDOW):
        own = np.arange(span.start, span.stop)
        is_close = columns[np.append(recent, own)].correlations()[len(recent) :] ** 2 > r2
        keep = kept[span]
        in_window = recent >= own[:, None] - LD_WINDOW
        keep &= ~(in_window & is_close[:, : len(recent)]).any(axis=1)
        apart = ~np.triu(is_close[:, len(recent) :], 1)
        for j in range(len(own)):
            if keep[j]:
                keep &= apart[j]
        recent = own[keep]
    return kept
