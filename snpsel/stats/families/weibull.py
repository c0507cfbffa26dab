"""Times to an event."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gamma

from snpsel.stats.families.gamma import Gamma


class Weibull(Gamma):
    """Uncensored times, with scale exp(eta) and shape k = exp(s).

    With z = k (log y - eta), the cumulative hazard is exp(z) and loglik = log k + z - exp(z), with
    r = k (exp(z) - 1) and W = k^2.
    """

    name = "weibull"

    def start(self, y: NDArray) -> list[float]:
        """The shape from sd(log y) = pi / (k sqrt(6)), and the scale from scale^k = mean(y^k)."""
        shape = np.pi / np.sqrt(6) / np.log(y).std()
        top = np.log(y).max()  # Taken out, so that y^k cannot overflow.
        return [np.log(shape), top + np.log(np.exp(shape * (np.log(y) - top)).mean()) / shape]

    def sensitivity(self, s: Any) -> float:
        return 2 * np.exp(s).item()

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        z = np.exp(s) * (np.log(y) - eta)
        hazard = np.exp(z)
        return (s + z - hazard).sum(axis=-1), np.exp(s) * (hazard - 1)

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        return np.full(len(y), np.exp(2 * s))

    def nuisance_score(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        z = np.exp(s) * (np.log(y) - eta)
        return (1 + z - z * np.exp(z)).sum(axis=-1, keepdims=True)

    def nuisance_information(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        digamma_2 = 1 - np.euler_gamma  # E z exp(z)
        own = len(y) * (np.pi**2 / 6 + digamma_2**2)
        return np.atleast_2d(own), np.full((1, len(y)), -np.exp(s) * digamma_2)

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return np.exp(eta) * gamma(1 + np.exp(-s))


FAMILY = Weibull()
