"""Counts that vary more than their mean."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, expit, gammaln

from snpsel.stats.families.poisson import Poisson
from snpsel.stats.special import trigamma


class NegativeBinomial(Poisson):
    """Variance mean + mean^2 / theta, with s = log theta."""

    name = "negbin"
    instead = "--family linear on log(1 + count)"
    extra = 1
    BRAKE = 1e-9  # A penalty on theta for each sample, which keeps it finite for Poisson counts.

    def start(self, y: NDArray) -> list[float]:
        mean = y.mean() + 1e-3
        return [np.log(mean**2 / max(y.var() - mean, mean**2 / 100, mean / 100)), np.log(mean)]

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        mean, theta = np.exp(eta), np.exp(s)
        loglik = (
            gammaln(y + theta)
            - gammaln(theta)
            + y * (eta - s)
            - (y + theta) * np.log1p(mean / theta)
        )
        return (loglik - self.BRAKE * theta).sum(axis=-1), theta * (y - mean) / (theta + mean)

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        return 1 / (np.exp(-eta) + np.exp(-s))

    def log_weight_slope(self, eta: NDArray, s: Any) -> NDArray:
        return expit(s - eta)

    def extra_score(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        mean, theta = np.exp(eta), np.exp(s)
        slope = (
            digamma(y + theta)
            - digamma(theta)
            - np.log1p(mean / theta)
            + (mean - y) / (theta + mean)
        )
        return theta * (slope - self.BRAKE)

    def extra_weights(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        mean, theta = np.exp(eta), np.exp(s)
        curve = (
            trigamma(y + theta)
            - trigamma(theta)
            + (mean**2 + theta * y) / (theta * (theta + mean) ** 2)
        )
        return -(theta**2) * curve - self.extra_score(y, eta, s), np.zeros(len(y))


FAMILY = NegativeBinomial()
