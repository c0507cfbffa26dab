"""Samples that repeat another's genome and trait.

The mixed model gives each sample noise of its own. Two that agree exactly would show that there
is none, which drives h2 to 1 and inflates every test.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.mixed.genome import Genome
from snpsel.methods.relatedness.components import PANEL
from snpsel.streams import Stream

# The mean squared difference at a marker. It is 2 for unrelated people, and 1 for sibs.
SAME_GENOME = 0.05
NEIGHBOURS = 8  # In sorted order. A few genotyping errors move a copy only a little.


def find_copies(genome: Genome, y: NDArray) -> NDArray:
    """Mark all but one of each set, (samples,), by comparing random sums of the markers."""
    count = len(genome.markers)
    weights = Stream.COPIES.generator(genome.seed).normal(size=(count, 2 * PANEL)) / np.sqrt(count)
    sums = genome.relationship.combinations(weights)
    order = np.lexsort((sums[0], y))
    is_copy = np.zeros(len(y), bool)
    for gap in range(1, min(NEIGHBOURS, len(y) - 1) + 1):
        one, other = order[:-gap], order[gap:]
        same = (y[one] == y[other]) & (
            ((sums[:, one] - sums[:, other]) ** 2).mean(axis=0) < SAME_GENOME
        )
        is_copy[np.maximum(one, other)[same]] = True
    return is_copy
