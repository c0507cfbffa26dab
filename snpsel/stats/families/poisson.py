"""Counts whose variance is their mean."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.stats.families.family import FAINT_RIDGE, Family

STARTING_COUNT = 1e-3  # Added to the starting mean, whose log is then finite if all counts are 0.


class Poisson(Family):
    """Mean mu = exp(eta). loglik = y eta - mu, with r = y - mu and W = mu."""

    name = "poisson"
    takes = "counts: whole numbers from 0 up"
    instead = "--family negbin"
    ridge = FAINT_RIDGE

    def allows(self, y: NDArray) -> NDArray:
        return (y >= 0) & (y == np.rint(y))

    def start(self, y: NDArray) -> list[float]:
        return [np.log(y.mean() + STARTING_COUNT)]

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        mean = np.exp(eta)
        return eta @ y - mean.sum(axis=-1), y - mean

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        return np.exp(eta)

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return np.exp(eta)

    def log_weight_slope(self, eta: NDArray, s: Any) -> NDArray:
        return np.ones_like(eta)


FAMILY = Poisson()
