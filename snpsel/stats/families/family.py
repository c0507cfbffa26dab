"""What a trait's distribution contributes to a fit and to a test.

A model's parameters are its `extra` ones (the logarithm of a shape or precision, if it has one),
then its coefficients. `eta` is the linear predictor and `s` the extra parameter.

The *strength* of a variant is the statistic that orders variants: the score statistic or the
likelihood-ratio statistic. Both are chi-squared with one degree of freedom, except in `Linear`.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.stats.tails import chi2_critical, chi2_log_p


class Family(ABC):
    name: str
    takes = "any number"
    extra = 0
    instead = ""  # What to use for a trait that varies more than the family allows.
    ridge = 0.0  # A faint penalty, where a coefficient could otherwise run to infinity.
    quadratic = False  # Whether the score test is already the exact test.

    @abstractmethod
    def start(self, y: NDArray) -> list[float]:
        """A first guess at the extra parameter, if any, and the intercept."""

    @abstractmethod
    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        """The log-likelihood of each row of eta, and each sample's derivative of it in eta."""

    @abstractmethod
    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        """Each sample's information about eta."""

    @abstractmethod
    def mean(self, eta: NDArray, s: Any) -> NDArray:
        """The expected trait."""

    def allows(self, y: NDArray) -> NDArray:
        """Mark the values that lie in the range that `takes` describes."""
        return np.ones(len(y), bool)

    def sensitivity(self, s: Any) -> float:
        """How fast the likelihood leaves its quadratic approximation as eta moves."""
        return 1.0

    def deviance(self, loglik: float, n: int) -> float:
        """What an information criterion adds its penalty to."""
        return -2 * loglik

    def log_weight_slope(self, eta: NDArray, s: Any) -> NDArray:
        """d log(weight) / d eta, for Firth's penalty. Families with a `ridge` need it."""
        raise NotImplementedError

    def extra_score(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        """Each sample's derivative in s."""
        raise NotImplementedError

    def extra_weights(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        """Each sample's information about s, and between s and eta."""
        raise NotImplementedError

    def dispersion(self, loglik: Any, df: Any) -> Any:
        """The factor by which the information overstates the precision."""
        return 1.0

    def chi2(self, null_loglik: Any, loglik: Any, n: int) -> NDArray:
        return np.maximum(2 * (loglik - null_loglik), 0)

    def gain(self, chi2: NDArray, n: int) -> NDArray:
        """The rise in log-likelihood that a strength stands for."""
        return chi2 / 2

    def statistic(self, chi2: NDArray, n: int, df: int) -> NDArray:
        """|z| or |t|. `df` is what the model with the variant leaves of the n samples."""
        return np.sqrt(chi2)

    def log_p(self, statistic: NDArray, df: int) -> NDArray:
        return chi2_log_p(np.square(statistic))

    def critical(self, alpha: float, n: int, df: int) -> float:
        """The strength whose p-value is alpha."""
        return chi2_critical(alpha)
