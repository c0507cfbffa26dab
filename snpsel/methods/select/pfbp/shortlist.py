"""The variants that a round works out exactly: those that could be the best of their locus."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.select.batches import WEAKEST_SHARE
from snpsel.methods.select.partition import Partition
from snpsel.methods.select.pfbp.variance_bound import ScoreBounds

DOUBT = 2.0  # The factor by which an estimate of E / V is allowed to be out.
LISTED = 384  # Or a quarter of the model's size, if that is more.
COMPARED = 5  # For each that may be listed.
LD_SAMPLES = 1024
SAME_LOCUS = 0.05  # r^2 in those samples. Chance gives a fiftieth of it.


class Hopes(NamedTuple):
    """What is thought of each variant's chi-squared. None of it decides a test."""

    variants: NDArray
    least: NDArray
    likely: NDArray
    most: NDArray

    @classmethod
    def of(cls, variants: NDArray, bounds: ScoreBounds, inflation: NDArray) -> "Hopes":
        """U^2 / V is U^2 / g'Wg times 1 + E / V. `inflation` is U's true variance over V."""
        plain = np.nan_to_num(bounds.score**2 / bounds.high / inflation)
        odds = 1 / bounds.unexplained - 1
        return cls(variants, *(plain * (1 + odds * doubt) for doubt in (1 / DOUBT, 1, DOUBT)))

    def at(self, which: NDArray) -> "Hopes":
        return Hopes(*(array[which] for array in self))


def shortlist(hopes: Hopes, partition: Partition, model_size: int) -> NDArray:
    """The most hopeful, in file order, less those in LD with a better one: they can wait."""
    most = max(LISTED, model_size // 4)
    hopes = hopes.at(hopes.most >= WEAKEST_SHARE * hopes.least.max())
    hopes = hopes.at(np.argsort(-hopes.likely, kind="stable")[: COMPARED * most])
    samples = partition.trait.samples
    samples = samples[:: -(-len(samples) // LD_SAMPLES)]
    partition.workers.comm.agree(hopes.variants)
    r2 = partition.problem.columns[hopes.variants].correlations(samples) ** 2
    waits = ((hopes.least > hopes.most[:, None]) & (r2 > SAME_LOCUS)).any(axis=1)
    return np.sort(hopes.variants[~waits][:most])
