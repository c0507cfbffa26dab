"""Measures of dependence as functions of components that have unbiased estimates (Li et al. 2020).

Arrays are (..., features, segments). `sums` are those of `kernels.ordered`, or for Pearson the sums
of x^2, x and xy. x and y are standardised over all samples.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels import ordered


class Segments:
    """A trait in segments, each in ascending order."""

    def __init__(self, y: NDArray, edges: NDArray) -> None:
        self.y, self.edges, self.n = y, edges, np.diff(edges).astype(float)
        self.distances = np.concatenate([_distances(y[a:b]) for a, b in pairwise(edges)])

    def sum(self, values: NDArray) -> NDArray:
        return np.add.reduceat(values, self.edges[:-1])

    @property
    def pairs(self) -> NDArray:
        return self.n * (self.n - 1)

    @property
    def triples(self) -> NDArray:
        return self.pairs * (self.n - 2)


def _distances(ascending: NDArray) -> NDArray:
    """Each value's total distance from all others."""
    n, running = len(ascending), np.cumsum(ascending)
    return (2 * np.arange(1, n + 1) - n) * ascending + running[-1] - 2 * running


@dataclass(frozen=True)
class Measure:
    walk: int | None  # Which of the ordered kernels' sums it needs.
    components: Callable[
        [NDArray, Segments, bool], list[NDArray]
    ]  # U-statistics, or the classic ones.
    count: int
    formula: Callable[..., NDArray]

    def estimate(self, sums: NDArray, segments: Segments, unbiased: bool) -> NDArray:
        return np.array(np.broadcast_arrays(*self.components(sums, segments, unbiased)))


def _ratio(covariance: NDArray, variances: NDArray) -> NDArray:
    """Zero where x or y is constant."""
    return np.where(variances > 1e-18, covariance / np.sqrt(np.maximum(variances, 1e-18)), 0)


def _pearson_components(sums: NDArray, s: Segments, unbiased: bool) -> list[NDArray]:
    return [total / s.n for total in (sums[2], sums[1], s.sum(s.y), sums[0], s.sum(s.y**2))]


def _pearson(xy: NDArray, x: NDArray, y: NDArray, xx: NDArray, yy: NDArray) -> NDArray:
    variances = [
        np.where(second - first**2 > 1e-6 * second, second - first**2, 0)
        for first, second in ((x, xx), (y, yy))
    ]
    return np.abs(_ratio(xy - x * y, variances[0] * variances[1]))


def _kendall_components(sums: NDArray, s: Segments, unbiased: bool) -> list[NDArray]:
    """Without ties, this is the paper's theta - 1/4."""
    return [sums[0] / (2 * s.pairs)]


def _sirs_components(sums: NDArray, s: Segments, unbiased: bool) -> list[NDArray]:
    return [(sums[0] - sums[1] * unbiased) / s.triples]


def _dcor_components(sums: NDArray, s: Segments, unbiased: bool) -> list[NDArray]:
    """The paper's eight, in its order."""
    ab, a_b, b, b_b, bb = sums
    a, a_a, aa = (
        s.sum(s.distances),
        s.sum(s.distances**2),
        2 * (s.n * s.sum(s.y**2) - s.sum(s.y) ** 2),
    )
    pairs, triples = (s.pairs, s.triples) if unbiased else (s.n**2, s.n**3)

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
    variances = np.maximum(aa + a**2 - 2 * a_a, 0) * np.maximum(bb + b**2 - 2 * b_b, 0)
    return _ratio(ab + a * b - 2 * a_b, variances)


MEASURES = {
    "pearson": Measure(None, _pearson_components, 5, _pearson),
    "kendall": Measure(ordered.KENDALL, _kendall_components, 1, np.abs),
    "sirs": Measure(ordered.SIRS, _sirs_components, 1, np.positive),
    "dcor": Measure(ordered.DCOR, _dcor_components, 8, _dcor),
}
