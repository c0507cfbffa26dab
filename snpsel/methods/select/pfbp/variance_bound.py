"""Score tests of many variants against a large model, at the cost of a small one.

The exact variance needs a variant's product with every column of the model. Ten or so random
mixtures of the selected variants' columns estimate the variance that they explain, to within a
chi-squared factor. That bounds each statistic, and only variants whose bound matters get the exact
test.

For a variant g, V = g'Wg - |a|**2 - |b|**2, where a and b are its whitened products with the
exact and the mixed columns. With M a standard normal matrix of m rows, the estimate |Mb|**2 / m is
distributed as |b|**2 chi2(m) / m. So |b|**2 <= margin * estimate, but for a chance of RISK, where
margin = m / (the RISK quantile of chi2(m)).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.genotypes.sums import SampleVectors
from snpsel.kernels.products import WIDTHS
from snpsel.methods.select.partition import Partition
from snpsel.stats.design import Chunk
from snpsel.stats.fit import COLLINEAR, Fit
from snpsel.streams import Stream

LEAST_MIXTURES = 10
RISK = 1e-9  # The chance that one variant's bound fails.
# By chance alone the model explains selected / n of a variant, and the margin multiplies that.
# Mixing is used only where the product is a smaller fraction of the variance than this.
MOST_SLACK = 0.25
TINY = 1e-300  # In place of a constant variant's g'Wg, which is a divisor.


@dataclass(frozen=True)
class ScoreBounds:
    """Each variant's score U, and bounds on its variance V. All are (variants,)."""

    score: NDArray
    low: NDArray  # The variance is at least this. NaN if the variant is surely collinear.
    high: NDArray
    unexplained: NDArray  # An estimate of the fraction of its variance that the model leaves.

    @classmethod
    def exact(cls, score: NDArray, variance: NDArray, unexplained: NDArray) -> "ScoreBounds":
        return cls(score, low=variance, high=variance, unexplained=unexplained)

    @classmethod
    def from_table(cls, table: NDArray) -> "ScoreBounds":
        """From the (variants, 4) result of `VarianceBound.reduce`."""
        score, low, high, unexplained = table.T
        return cls(score, low, high, unexplained)


Reduce = Callable[[NDArray], NDArray]  # From sums with some vectors to the fields of ScoreBounds.


def from_file(
    partition: Partition, variants: NDArray, vectors: NDArray, reduce: Reduce
) -> ScoreBounds:
    """`vectors` are W and then the others, on this rank's samples. Ranks divide the variants."""
    comm = partition.workers.comm
    features = partition.problem.columns.features
    whole = features.spread(partition.on_all_samples(vectors), partition.trait.samples)
    columns = partition.problem.columns[comm.own(variants)]
    (table,) = columns.score_sums(SampleVectors(whole[0], whole[1:]), reduce)
    return ScoreBounds.from_table(comm.join(table))


def from_store(
    partition: Partition, variants: NDArray, vectors: NDArray, reduce: Reduce
) -> ScoreBounds:
    """The same for stored variants. Each rank sums over its own samples."""
    partition.workers.comm.agree(variants)
    own = partition.grid.own_features(len(variants))
    sums = np.zeros((len(variants), len(vectors)))
    columns = partition.columns(variants[own])
    (sums[own],) = columns.score_sums(SampleVectors(vectors[0], vectors[1:]))
    (sums,) = partition.workers.comm.sum((sums,))
    return ScoreBounds.from_table(reduce(sums))


class VarianceBound:
    """The last `selected` columns of the model are mixed, and the others taken exactly.

    `rows` is (directions, parameters): `exact` rows of the whitener, and then the mixtures. Where
    mixing would save nothing or bound too loosely, all rows are exact.
    """

    def __init__(self, null: Fit, selected: int, seed: int) -> None:
        self.null = null
        self.exact = len(null.parameters) - selected
        mixtures = _mixture_count(self.exact)
        self.margin = mixtures / special.chdtri(mixtures, 1 - RISK)
        self.rows = null.whitener
        if mixtures < selected < MOST_SLACK * null.n / self.margin:
            rng = Stream.VARIANCE_BOUND.generator(seed, selected)
            mixer = rng.normal(size=(mixtures, selected))
            mixed = mixer @ null.whitener[self.exact :] / np.sqrt(mixtures)
            self.rows = np.vstack([null.whitener[: self.exact], mixed])
        else:
            self.exact = len(self.rows)

    def vectors(self, chunk: Chunk) -> NDArray:
        """(2 + directions, samples): the weights, the score residuals, and each direction."""
        residuals = self.null.residuals(chunk)
        directions = residuals.mix(self.rows)
        return np.vstack([residuals.weight, residuals.score, directions], dtype=np.float32)

    def reduce(self, sums: NDArray) -> NDArray:
        """From the sums with `vectors`, (..., 2 + directions), to `ScoreBounds`' fields, (..., 4).

        high = g'Wg - |a|**2, and low = high - margin * estimate.
        """
        total = np.maximum(sums[..., 0], TINY)
        score = sums[..., 1]
        explained = np.square(sums[..., 2:])  # By each direction.
        high = total - explained[..., : self.exact].sum(axis=-1)
        estimate = explained[..., self.exact :].sum(axis=-1)
        low = np.maximum(high - self.margin * estimate, COLLINEAR * total)
        low[high < COLLINEAR * total] = np.nan
        unexplained = (high - estimate) / total
        return np.stack([score, low, np.maximum(high, low), unexplained], axis=-1)


def _mixture_count(exact: int) -> int:
    """LEAST_MIXTURES, and as many more as fill the product kernel's last panel."""
    panel = WIDTHS[-1] - 1  # One lane of each panel is the weights'.
    columns = 1 + exact + LEAST_MIXTURES  # The first is the score residuals.
    return LEAST_MIXTURES + -columns % panel
