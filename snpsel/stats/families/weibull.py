"""Times to an event."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gamma

from snpsel.stats.families.gamma import Gamma


class Weibull(Gamma):
    """Uncensored times. eta is the logarithm of the scale, and s that of the shape."""

    name = "weibull"

    def start(self, y: NDArray) -> list[float]:
        shape = np.pi / np.sqrt(6) / np.log(y).std()
        top = np.log(y).max()
        return [np.log(shape), top + np.log(np.exp(shape * (np.log(y) - top)).mean()) / shape]

    def sensitivity(self, s: Any) -> float:
        return 2 * float(np.exp(s))

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        z = np.exp(s) * (np.log(y) - eta)
        hazard = np.exp(z)
        return (s + z - hazard).sum(axis=-1), np.exp(s) * (hazard - 1)

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        return np.full(len(y), np.exp(2 * s))

    def extra_score(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        z = np.exp(s) * (np.log(y) - eta)
        return 1 + z - z * np.exp(z)

    def extra_weights(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        lag = 1 - np.euler_gamma
        return np.full(len(y), np.pi**2 / 6 + lag**2), np.full(len(y), -np.exp(s) * lag)

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return np.exp(eta) * gamma(1 + np.exp(-s))


FAMILY = Weibull()
