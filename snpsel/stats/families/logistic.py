"""Cases and controls."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.kernels import logistic
from snpsel.stats.families.family import Family


class Logistic(Family):
    name = "logistic"
    ridge = 1e-8

    def start(self, y: NDArray) -> list[float]:
        return [float(special.logit((y.sum() + 0.5) / (len(y) + 1)))]

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        rows = np.atleast_2d(eta)
        residual, loglik = np.empty(rows.shape), np.empty(len(rows))
        logistic.evaluate(y, rows, residual, loglik)
        return loglik.reshape(eta.shape[:-1]), residual.reshape(eta.shape)

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        logistic.weigh(eta, weight := np.empty(len(eta)))
        return weight

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return special.expit(eta)

    def log_weight_slope(self, eta: NDArray, s: Any) -> NDArray:
        return 1 - 2 * special.expit(eta)


FAMILY = Logistic()
