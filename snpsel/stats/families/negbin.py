"""Counts that vary more than their mean."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, expit, gammaln

from snpsel.stats.families.poisson import STARTING_COUNT, Poisson
from snpsel.stats.special import trigamma

# Counts may vary no more than Poisson's. Then theta starts at this, times the mean if under 1.
LARGEST_STARTING_THETA = 100


class NegativeBinomial(Poisson):
    """Mean mu = exp(eta) and variance mu + mu^2 / theta, with theta = exp(s).

    loglik = log gamma(y + theta) - log gamma(theta) + y log(mu / theta)
    - (y + theta) log(1 + mu / theta), with r = theta (y - mu) / (theta + mu) and
    W = theta mu / (theta + mu).
    """

    name = "negbin"
    instead = "--family linear on log(1 + count)"
    nuisance = 1
    BRAKE = 1e-9  # A penalty on theta for each sample, which keeps it finite for Poisson counts.

    def start(self, y: NDArray) -> list[float]:
        """By moments: theta = mean^2 / (variance - mean)."""
        mean = y.mean() + STARTING_COUNT
        least_excess = max(mean**2, mean) / LARGEST_STARTING_THETA
        return [np.log(mean**2 / max(y.var() - mean, least_excess)), np.log(mean)]

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        mean = np.exp(eta)
        theta = np.exp(s)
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

    def nuisance_score(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        mean = np.exp(eta)
        theta = np.exp(s)
        slope = (
            digamma(y + theta)
            - digamma(theta)
            - np.log1p(mean / theta)
            + (mean - y) / (theta + mean)
        )
        return theta * (slope - self.BRAKE).sum(axis=-1, keepdims=True)

    def nuisance_information(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        """The observed information about s. Its expected information with eta is zero."""
        mean = np.exp(eta)
        theta = np.exp(s)
        curve = (
            trigamma(y + theta)
            - trigamma(theta)
            + (mean**2 + theta * y) / (theta * (theta + mean) ** 2)
        )
        own = -(theta**2) * curve.sum() - self.nuisance_score(y, eta, s)
        return np.atleast_2d(own), np.zeros((1, len(y)))


FAMILY = NegativeBinomial()
