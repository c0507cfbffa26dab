"""Samples that repeat another's genome: replicates of a line, and duplicates, with its trait too.

The mixed model gives each sample noise of its own. Two that agree exactly would show that there
is none, which drives h2 to 1 and inflates every test.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.mixed.genome import Genome
from snpsel.methods.relatedness.markers import evenly
from snpsel.parallel.workers import spans

# The mean squared difference at a marker. It is 2 for unrelated people, and 1 for sibs.
SAME_GENOME = 0.05
NEIGHBOURS = 8  # In sorted order. A few genotyping errors move a duplicate only a little.
SAME_LINE = 0.1  # Plots of one line may have been typed apart, with calls missing in each.
LOOKED_AT = 100  # Samples, to tell whether there are replicates.
LEAST_REPLICATED = 0.1  # Of those.
CONFIRMING = 200  # Markers.
MOST_PAIRS = 2**20  # That are compared at once.


def find_duplicates(genome: Genome, y: NDArray) -> NDArray:
    """Mark all but one of each set, (samples,), by comparing random sums of the markers."""
    sums = genome.random_sums
    order = np.lexsort((sums[0], y))
    is_duplicate = np.zeros(len(y), bool)
    for gap in range(1, min(NEIGHBOURS, len(y) - 1) + 1):
        one, other = order[:-gap], order[gap:]
        same = (y[one] == y[other]) & (
            ((sums[:, one] - sums[:, other]) ** 2).mean(axis=0) < SAME_GENOME
        )
        is_duplicate[np.maximum(one, other)[same]] = True
    return is_duplicate


def find_lines(genome: Genome) -> NDArray | None:
    """For each sample, the first that has its genome. None unless many samples have a replicate."""
    sums = genome.random_sums
    n = sums.shape[1]
    squares = np.square(sums).sum(axis=0)

    def distances(samples: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """A few at a time, with their mean squared difference from every sample."""
        for at in (samples[span] for span in spans(len(samples), max(MOST_PAIRS // n, 1))):
            yield at, (squares[at, None] + squares - 2 * sums[:, at].T @ sums) / len(sums)

    # In a large cohort some sums agree by chance, so each nearest sample is compared at markers.
    some = evenly(n, LOOKED_AT)
    nearest = [
        np.where(np.arange(n) == at[:, None], np.inf, d).argmin(axis=1) for at, d in distances(some)
    ]
    markers = genome.markers[evenly(len(genome.markers), CONFIRMING)]
    pairs = genome.samples[np.concatenate([some, *nearest])]
    one, other = np.split(markers.take(pairs).decoder()(slice(0, len(pairs))), 2, axis=1)
    if np.mean(np.square(one - other).mean(axis=0) < 2 * SAME_LINE) < LEAST_REPLICATED:
        return None
    return np.concatenate([(d < SAME_LINE).argmax(axis=1) for _, d in distances(np.arange(n))])
