"""Cases and controls."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.kernels import logistic
from snpsel.stats import accuracy
from snpsel.stats.families.family import FAINT_RIDGE, Family


class Logistic(Family):
    """y is 1 for a case and 0 for a control, with risk mu = expit(eta).

    loglik = y eta - log(1 + exp(eta)), with r = y - mu and W = mu (1 - mu).
    """

    name = "logistic"
    effect = "log(OR)"
    has_dispersion = False
    ridge = FAINT_RIDGE

    def start(self, y: NDArray) -> list[float]:
        """The log odds, with half a case and half a control added to keep it finite."""
        return [float(special.logit((y.sum() + 0.5) / (len(y) + 1)))]

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        rows = np.atleast_2d(eta)
        residual = np.empty(rows.shape)
        loglik = np.empty(len(rows))
        logistic.evaluate(y, rows, residual, loglik)
        return loglik.reshape(eta.shape[:-1]), residual.reshape(eta.shape)

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        weight = np.empty(len(eta))
        logistic.weigh(eta, weight)
        return weight

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return special.expit(eta)

    def accuracy(self, y: NDArray, prediction: NDArray) -> dict[str, float]:
        return accuracy.measure(y, prediction, binary=True)

    def log_weight_slope(self, eta: NDArray, s: Any) -> NDArray:
        return 1 - 2 * special.expit(eta)


FAMILY = Logistic()
