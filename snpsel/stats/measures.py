"""Measures of dependence as functions of components that have unbiased estimates (Li et al. 2020).

x is a feature and y the trait, both standardised over all samples. `sums` are (sums, features,
segments): those of `kernels.ordered`, or for Pearson the sums of x^2, x and xy. Components are
U-statistics if `unbiased`, and otherwise the classic estimates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels import ordered

ZERO_VARIANCES = 1e-18  # A product of two variances that is no larger is taken for zero.
CANCELLED = 1e-6  # A variance under this fraction of the mean square is taken for zero.


class Segments:
    """A trait in segments, each in ascending order."""

    def __init__(self, y: NDArray, edges: NDArray) -> None:
        self.y = y  # (samples,)
        self.edges = edges  # (segments + 1,): where each starts, and the last ends.
        self.n = np.diff(edges).astype(float)
        self.distances = np.concatenate([_distances(y[a:b]) for a, b in pairwise(edges)])

    def sum(self, values: NDArray) -> NDArray:
        """From (samples,) to (segments,)."""
        return np.add.reduceat(values, self.edges[:-1])

    @property
    def pairs(self) -> NDArray:
        return self.n * (self.n - 1)

    @property
    def triples(self) -> NDArray:
        return self.pairs * (self.n - 2)


def _distances(ascending: NDArray) -> NDArray:
    """The sum over j of |y_i - y_j|, for each i."""
    n = len(ascending)
    running = np.cumsum(ascending)
    return (2 * np.arange(1, n + 1) - n) * ascending + running[-1] - 2 * running


@dataclass(frozen=True)
class Measure:
    """A measure of dependence: `formula` applied to its `components`."""

    walk: int | None  # Which of the sums of `kernels.ordered` it needs, if any.
    components: Callable[[NDArray, Segments, bool], list[NDArray]]
    count: int  # Of components.
    formula: Callable[..., NDArray]

    def estimate(self, sums: NDArray, segments: Segments, unbiased: bool) -> NDArray:
        """Each segment's estimate of each component: (components, features, segments)."""
        return np.array(np.broadcast_arrays(*self.components(sums, segments, unbiased)))


def _correlation(covariance: NDArray, variances: NDArray) -> NDArray:
    """covariance / sqrt(the product of the two variances), or zero where x or y is constant."""
    floored = np.maximum(variances, ZERO_VARIANCES)
    return np.where(variances > ZERO_VARIANCES, covariance / np.sqrt(floored), 0)


def _pearson_components(sums: NDArray, s: Segments, unbiased: bool) -> list[NDArray]:
    """The means of xy, x, y, x^2 and y^2."""
    xx, x, xy = sums[:3]
    return [total / s.n for total in (xy, x, s.sum(s.y), xx, s.sum(s.y**2))]


def _pearson(xy: NDArray, x: NDArray, y: NDArray, xx: NDArray, yy: NDArray) -> NDArray:
    """|r| = |E xy - E x E y| / sqrt(var x var y)."""
    return np.abs(_correlation(xy - x * y, _variance(x, xx) * _variance(y, yy)))


def _variance(mean: NDArray, mean_square: NDArray) -> NDArray:
    variance = mean_square - mean**2
    return np.where(variance > CANCELLED * mean_square, variance, 0)


def _kendall_components(sums: NDArray, s: Segments, unbiased: bool) -> list[NDArray]:
    """(concordant - discordant) / (2 n (n - 1)). Without ties, this is the paper's theta - 1/4."""
    excess_concordant = sums[0]
    return [excess_concordant / (2 * s.pairs)]


def _sirs_components(sums: NDArray, s: Segments, unbiased: bool) -> list[NDArray]:
    """The mean over triples of x_i x_j [y_i < y_k] [y_j < y_k]. If unbiased, i = j is left out."""
    all_terms, diagonal_terms = sums[:2]
    return [(all_terms - diagonal_terms * unbiased) / s.triples]


def _dcor_components(sums: NDArray, s: Segments, unbiased: bool) -> list[NDArray]:
    """The paper's eight, in its order: means of a_ij = |y_i - y_j| and b_ij = |x_i - x_j|.

    `ab` stands for a_ij b_ij, over pairs; `a_b` for a_ij b_ik, over triples; and so on.
    """
    ab, a_b, b, b_b, bb = sums
    a = s.sum(s.distances)
    a_a = s.sum(s.distances**2)
    aa = 2 * (s.n * s.sum(s.y**2) - s.sum(s.y) ** 2)
    pairs = s.pairs if unbiased else s.n**2
    triples = s.triples if unbiased else s.n**3

    def of_triples(row_products: NDArray, products: NDArray) -> NDArray:
        return (row_products - products * unbiased) / triples

    return [
        ab / pairs,
        a / pairs,
        b / pairs,
        of_triples(a_b, ab),
        aa / pairs,
        of_triples(a_a, aa),
        bb / pairs,
        of_triples(b_b, bb),
    ]


def _dcor(
    ab: NDArray,
    a: NDArray,
    b: NDArray,
    a_b: NDArray,
    aa: NDArray,
    a_a: NDArray,
    bb: NDArray,
    b_b: NDArray,
) -> NDArray:
    """The squared distance correlation, dCov^2(x, y) / sqrt(dCov^2(x, x) dCov^2(y, y)).

    Here dCov^2(x, y) = E a_ij b_ij + E a_ij E b_ij - 2 E a_ij b_ik.
    """
    variances = np.maximum(aa + a**2 - 2 * a_a, 0) * np.maximum(bb + b**2 - 2 * b_b, 0)
    return _correlation(ab + a * b - 2 * a_b, variances)


MEASURES = {
    "pearson": Measure(None, _pearson_components, 5, _pearson),
    "kendall": Measure(ordered.KENDALL, _kendall_components, 1, np.abs),
    "sirs": Measure(ordered.SIRS, _sirs_components, 1, np.positive),
    "dcor": Measure(ordered.DCOR, _dcor_components, 8, _dcor),
}
