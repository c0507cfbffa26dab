"""Proportions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, expit, gammaln, logit

from snpsel.stats.families.family import Family
from snpsel.stats.special import trigamma

LEAST_STARTING_PRECISION = 0.1  # The estimate by moments can be next to 0, and its log is taken.


class Beta(Family):
    """y ~ Beta(a, b), with mean a / (a + b) = expit(eta) and precision a + b = exp(s).

    loglik = log gamma(a + b) - log gamma(a) - log gamma(b) + a log y + b log(1 - y).
    The precision is not orthogonal to the mean.
    """

    name = "beta"
    takes = "numbers strictly between 0 and 1"
    instead = "--family linear on the trait's logit"
    nuisance = 1

    def allows(self, y: NDArray) -> NDArray:
        return (y > 0) & (y < 1)

    def start(self, y: NDArray) -> list[float]:
        """By moments: var y = mean (1 - mean) / (1 + precision)."""
        precision = y.mean() * (1 - y.mean()) / y.var() - 1
        return [np.log(max(precision, LEAST_STARTING_PRECISION)), logit(y.mean())]

    def sensitivity(self, s: Any) -> float:
        return 2.0

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        a, b = _shapes(eta, s)
        loglik = gammaln(np.exp(s)) - gammaln(a) - gammaln(b) + a * np.log(y) + b * np.log1p(-y)
        return loglik.sum(axis=-1), a * b / np.exp(s) * (logit(y) - digamma(a) + digamma(b))

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        a, b = _shapes(eta, s)
        return (a * b / np.exp(s)) ** 2 * (trigamma(a) + trigamma(b))

    def nuisance_score(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        a, b = _shapes(eta, s)
        each = (
            a * (np.log(y) - digamma(a))
            + b * (np.log1p(-y) - digamma(b))
            + np.exp(s) * digamma(np.exp(s))
        )
        return each.sum(axis=-1, keepdims=True)

    def nuisance_information(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        a, b = _shapes(eta, s)
        precision = np.exp(s)
        of_a = a * trigamma(a)
        of_b = b * trigamma(b)
        own = a * of_a + b * of_b - precision**2 * trigamma(precision)
        cross = a * b / precision * (of_a - of_b)
        return np.atleast_2d(own.sum()), cross[None]

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return expit(eta)


def _shapes(eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
    return np.exp(s) * expit(eta), np.exp(s) * expit(-eta)


FAMILY = Beta()
