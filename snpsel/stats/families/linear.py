"""A quantitative trait with normal errors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.stats.families.family import TINY, Family
from snpsel.stats.tails import t_log_p


class Linear(Family):
    """Least squares. The "log-likelihood" is -RSS/2, with residuals y - eta and W = 1.

    A variant's chi2 is n R^2, with R its partial correlation with the trait. That gives the exact
    t = sqrt(df R^2 / (1 - R^2)), and a gain in the normal log-likelihood of -n/2 log(1 - R^2).
    """

    name = "linear"
    quadratic = True
    PERFECT = 1 - 1e-15  # Keeps a perfect fit's statistic finite.

    def start(self, y: NDArray) -> list[float]:
        return [float(y.mean())]

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        residual = y - eta
        return -0.5 * np.square(residual).sum(axis=-1), residual

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        return np.ones_like(eta)

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return eta

    def deviance(self, loglik: float, n: int) -> float:
        return n * float(np.log(self.dispersion(loglik, n)))

    def dispersion(self, loglik: Any, df: Any) -> Any:
        return np.maximum(-2 * loglik / df, TINY)

    def chi2(self, null_loglik: Any, loglik: Any, n: int) -> NDArray:
        return np.maximum(n * (1 - loglik / null_loglik), 0)

    def gain(self, chi2: NDArray, n: int) -> NDArray:
        return -n / 2 * np.log1p(-np.minimum(chi2 / n, self.PERFECT))

    def statistic(self, chi2: NDArray, n: int, df: Any) -> NDArray:
        r2 = np.minimum(chi2 / n, self.PERFECT)
        return np.sqrt(df * r2 / (1 - r2))

    def log_p(self, statistic: NDArray, df: Any) -> NDArray:
        return t_log_p(statistic, df)

    def critical(self, alpha: float, n: int, df: int) -> float:
        return n / (1 + df / float(special.stdtrit(df, alpha / 2)) ** 2)


FAMILY = Linear()
