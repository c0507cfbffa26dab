"""Score tests of many variants against a large model, at the cost of a small one.

The exact variance needs a variant's product with every column of the model. Ten or so random
mixtures of the selected variants' columns estimate the variance that they explain, to within a
chi-squared factor. That bounds each statistic, and only variants whose bound matters get the exact
test.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.kernels.products import WIDTHS
from snpsel.stats.design import Chunk
from snpsel.stats.fit import COLLINEAR, Fit
from snpsel.streams import Stream

LEAST_MIXTURES = 10
RISK = 1e-9  # The chance that one variant's bound fails.


@dataclass(frozen=True)
class ScoreBounds:
    score: NDArray
    low: NDArray  # The variance is at least this. NaN if the variant is surely collinear.
    high: NDArray
    unexplained: NDArray  # An estimate of the part of its variance that the model leaves.


class VarianceBound:
    """The last `selected` columns of the model are mixed, and the others taken exactly."""

    def __init__(self, null: Fit, selected: int, seed: int) -> None:
        self.null, self.exact = null, len(null.parameters) - selected
        mixtures = LEAST_MIXTURES + -(1 + self.exact + LEAST_MIXTURES) % (
            WIDTHS[-1] - 1
        )  # Fills a panel.
        self.margin = mixtures / special.chdtri(mixtures, 1 - RISK)
        self.rows = null.whitener
        # By chance alone the model explains selected / n of a variant; the margin must allow for
        # that.
        if mixtures < selected < 0.25 * null.n / self.margin:
            mixer = Stream.VARIANCE_BOUND.generator(seed, selected).normal(
                size=(mixtures, selected)
            )
            mixed = mixer @ null.whitener[self.exact :] / np.sqrt(mixtures)
            self.rows = np.vstack([null.whitener[: self.exact], mixed])
        else:
            self.exact = len(self.rows)

    def vectors(self, chunk: Chunk) -> NDArray:
        """The weights, and then the columns, of the probe."""
        left = self.null.residuals(chunk)
        return np.vstack([left.weight, left.score, left.mix(self.rows)], dtype=np.float32)

    def reduce(self, sums: NDArray) -> NDArray:
        """From the probe's sums to the fields of `ScoreBounds`, along the last axis."""
        total, squares = np.maximum(sums[..., 0], 1e-300), np.square(sums[..., 2:])
        high = total - squares[..., : self.exact].sum(axis=-1)
        estimate = squares[..., self.exact :].sum(axis=-1)
        low = np.maximum(high - self.margin * estimate, COLLINEAR * total)
        low[high < COLLINEAR * total] = np.nan
        return np.stack(
            [sums[..., 1], low, np.maximum(high, low), (high - estimate) / total], axis=-1
        )
