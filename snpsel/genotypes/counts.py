"""Counts of each genotype, and what they show of ploidy."""

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.genotypes.conversions import as_hard_calls
from snpsel.genotypes.features import Features
from snpsel.genotypes.packed import Packed
from snpsel.parallel.workers import spans

PROBED = 200  # Variants, evenly spread.
FEWEST_CARRIERS = 5
UNIT = 1024  # Variants.


def genotype_counts(features: Features, rows: NDArray, samples: NDArray) -> NDArray:
    """(variants, 3): the samples with 0, 1 and 2 copies of A1, by the nearest hard call.

    They follow from the sums of the calls and of their squares. Ranks divide the variants.
    """
    if not len(samples):
        return np.zeros((len(rows), 3), np.int64)
    called, mean, sd, _ = Columns.of_all_ranks(as_hard_calls(features), rows, samples).summary
    total = called * mean
    twos = (len(samples) * sd**2 + total * mean - total) / 2
    return np.rint(np.column_stack([called - total + twos, total - 2 * twos, twos])).astype(int)


def sums_by_sample(features: Features, rows: NDArray, values: NDArray) -> NDArray:
    """(samples,): values[variant, copies of A1], summed over each one's hard calls.

    Ranks divide the variants, in whole units, so that their number changes no rounding.
    """
    workers = features.workers
    units = spans(len(rows), UNIT)
    total = np.zeros(features.n)
    for unit in units[workers.comm.own_part(len(units))]:
        for part, block in as_hard_calls(features).blocks(rows[unit]):
            assert isinstance(block, Packed)
            total += block.by_sample(values[unit][part], workers)
    return workers.comm.sum((total,))[0]


def look_diploid(counts: NDArray) -> NDArray:
    """With one copy, a call is heterozygous only by error. With two, most carriers' calls are."""
    return counts[..., 1] > np.minimum(counts[..., 0], counts[..., 2])


def are_diploid(features: Features, rows: NDArray, samples: NDArray) -> bool:
    """Whether most of these variants that vary look so, in these samples."""
    counts = genotype_counts(features, rows[:: 1 + len(rows) // PROBED], samples)
    counts = counts[counts.sum(axis=1) - counts.max(axis=1) >= FEWEST_CARRIERS]
    return bool(2 * np.count_nonzero(look_diploid(counts)) > len(counts))
