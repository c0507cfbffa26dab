"""Positive amounts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, gammaln

from snpsel.stats.families.family import Family
from snpsel.stats.special import trigamma


class Gamma(Family):
    """Mean mu = exp(eta) and shape k = exp(s), so that the variance is mu^2 / k.

    loglik = k (log k + log(y / mu) - y / mu) - log gamma(k), with r = k (y / mu - 1) and W = k.
    """

    name = "gamma"
    takes = "numbers above 0"
    instead = "--family linear on the trait's logarithm"
    nuisance = 1

    def allows(self, y: NDArray) -> NDArray:
        return y > 0

    def start(self, y: NDArray) -> list[float]:
        return [np.log(y.mean() ** 2 / y.var()), np.log(y.mean())]

    def sensitivity(self, s: Any) -> float:
        return 2.0

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        log_ratio = np.log(y) - eta
        shape = np.exp(s)
        ratio = np.exp(log_ratio)
        loglik = (shape * (s + log_ratio - ratio) - gammaln(shape)).sum(axis=-1)
        return loglik, shape * (ratio - 1)

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        return np.full(len(y), np.exp(s))

    def nuisance_score(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        log_ratio = np.log(y) - eta
        shape = np.exp(s)
        each = shape * (s + 1 - digamma(shape) + log_ratio - np.exp(log_ratio))
        return each.sum(axis=-1, keepdims=True)

    def nuisance_information(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        shape = np.exp(s)
        return np.atleast_2d(len(y) * (shape**2 * trigamma(shape) - shape)), np.zeros((1, len(y)))

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return np.exp(eta)


FAMILY = Gamma()
