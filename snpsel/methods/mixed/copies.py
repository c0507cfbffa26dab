"""Samples that repeat another's genome: replicates of a line, and copies that repeat its trait too.

The mixed model gives each sample noise of its own. Two that agree exactly would show that there
is none, which drives h2 to 1 and inflates every test.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.mixed.genome import Genome
from snpsel.methods.relatedness.markers import evenly
from snpsel.parallel.workers import spans

# The mean squared difference at a marker. It is 2 for unrelated people, and 1 for sibs.
SAME_GENOME = 0.05
NEIGHBOURS = 8  # In sorted order. A few genotyping errors move a copy only a little.
SAME_LINE = 0.1  # Plots of one line may have been typed apart, with calls missing in each.
LOOKED_AT = 100  # Samples, to tell whether there are replicates.
LEAST_REPLICATED = 0.1  # Of those.
MOST_PAIRS = 2**20  # That are compared at once.


def find_copies(genome: Genome, y: NDArray) -> NDArray:
    """Mark all but one of each set, (samples,), by comparing random sums of the markers."""
    sums = genome.random_sums
    order = np.lexsort((sums[0], y))
    is_copy = np.zeros(len(y), bool)
    for gap in range(1, min(NEIGHBOURS, len(y) - 1) + 1):
        one, other = order[:-gap], order[gap:]
        same = (y[one] == y[other]) & (
            ((sums[:, one] - sums[:, other]) ** 2).mean(axis=0) < SAME_GENOME
        )
        is_copy[np.maximum(one, other)[same]] = True
    return is_copy


def find_lines(genome: Genome) -> NDArray | None:
    """For each sample, the first that has its genome. None unless many samples have a replicate."""
    sums = genome.random_sums
    n = sums.shape[1]
    squares = np.square(sums).sum(axis=0)

    def compare(samples: NDArray) -> tuple[NDArray, NDArray]:
        """The number of samples with each one's genome, and the first of them."""
        count, first = np.empty((2, len(samples)), int)
        for span in spans(len(samples), max(MOST_PAIRS // n, 1)):
            at = samples[span]
            same = squares[at, None] + squares - 2 * sums[:, at].T @ sums < SAME_LINE * len(sums)
            count[span], first[span] = same.sum(axis=1), same.argmax(axis=1)
        return count, first

    if np.mean(compare(evenly(n, LOOKED_AT))[0] > 1) < LEAST_REPLICATED:
        return None
    return compare(np.arange(n))[1]
