"""Tests of two terms for each variant: its count g, and a second one such as g times a covariate.

Vectors are *weighted*, as in `methods.mixed.covariance`: times W^1/2, and less their projections on
the weighted covariates. With a variant's terms X, (2, samples), and the residuals s in units of
their standard deviation,

    U = Xs,    A = XX',    effects = A^-1 U.

For a linear trait that is least squares, and for any other the first step of Newton's method.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.stats.fit import COLLINEAR

LEAST_LEFT = 1e-9  # Of 1 - leverage, and of the residuals' variance.


class Effects(NamedTuple):
    beta: NDArray  # (variants, 2), NaN where the terms are collinear.
    covariance: NDArray  # (variants, 2, 2)

    def at(self, which: Any) -> "Effects":
        return Effects(self.beta[which], self.covariance[which])

    @property
    def chi2(self) -> NDArray:
        """Wald's, of both terms."""
        return np.einsum("vk,vkl,vl->v", self.beta, inverse(self.covariance), self.beta)


class Sums(NamedTuple):
    """Of some variants."""

    score: NDArray  # U, (variants, 2)
    gram: NDArray  # A, (variants, 2, 2), NaN if they are collinear.
    spread: NDArray  # (variants, 2, 2): the variance of U, in the residuals' own unit.
    carriers: NDArray  # (variants,): how many samples the second term in effect rests on.


@np.errstate(all="ignore")
def inverse(matrices: NDArray) -> NDArray:
    """Of symmetric ones, (variants, 2, 2). NaN stays NaN."""
    (a, b), (_, d) = matrices.transpose(1, 2, 0)
    return np.array([[d, -b], [-b, a]]).transpose(2, 0, 1) / (a * d - b * b)[:, None, None]


@np.errstate(all="ignore")
def rescaled(matrices: NDArray, old: NDArray, new: NDArray) -> NDArray:
    """TMT' for each matrix M, where the lower triangular T takes `old` to `new` in the same way."""

    def root(each: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        first = np.sqrt(each[:, 0, 0])
        return first, each[:, 1, 0] / first, np.sqrt(each[:, 1, 1] - each[:, 1, 0] ** 2 / first**2)

    (a, b, c), (d, e, f) = root(new), root(old)
    t = np.array([[a / d, 0 * a], [(b - c * e / f) / d, c / f]]).transpose(2, 0, 1)
    return t @ matrices @ t.swapaxes(1, 2)


def sums(x: NDArray, totals: NDArray, s: NDArray, leverage: NDArray | None, df: int) -> Sums:
    """From the terms `x`, (variants, 2, samples), and their squares before they were projected.

    With the covariates' `leverage`, U's variance is robust to unequal variances of the residuals.
    That is HC3 (MacKinnon and White 1985): the sum of xx' e^2 / (1 - h)^2, with the residuals e
    and the leverages h of the model that has both terms. `df` is that of the covariates' model.
    """
    gram = x @ x.swapaxes(1, 2)
    with np.errstate(all="ignore"):
        slope = gram[:, 0, 1] / gram[:, 0, 0]
        left = np.column_stack([gram[:, 0, 0], gram[:, 1, 1] - slope * gram[:, 0, 1]])
    gram[~(left > COLLINEAR * totals).all(axis=1)] = np.nan
    left[np.isnan(gram[:, 0, 0])] = np.nan
    score = x @ s
    second = np.square(x[:, 1] - slope[:, None] * x[:, 0]) / left[:, 1:]  # Its leverages.
    carriers = 1 / np.einsum("vi,vi->v", second, second)
    if leverage is None:
        return Sums(score, gram, gram, carriers)
    e = s - (score[:, None] @ inverse(gram) @ x)[:, 0]
    e /= np.maximum(1 - leverage - second - np.square(x[:, 0]) / left[:, :1], LEAST_LEFT)
    scaled = x * e[:, None]
    return Sums(score, gram, scaled @ scaled.swapaxes(1, 2) * df / (s @ s), carriers)
