"""What a trait's distribution contributes to a fit and to a test: its likelihood and derivatives.

    y      the trait, (samples,), or (samples, columns) if it has several, as a time and an event
    eta    the linear predictor, (samples,)
    s      the nuisance parameters, (nuisance,), such as the logarithm of a shape

`evaluate` and `nuisance_score` also take many models at once, with eta as (models, samples) and s
as (models, nuisance). A log-likelihood may leave out terms in y alone. The information about eta
is diag(W) - B, where B is zero if the log-likelihood is a sum over the samples.

A variant's `chi2` is the statistic that orders variants: the score statistic or the
likelihood-ratio statistic. Both are chi-squared with one degree of freedom, except in `Linear`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.stats import accuracy
from snpsel.stats.tails import chi2_critical, chi2_log_p

TINY = 1e-300  # Stands in for a zero that would be divided by, or have its logarithm taken.
FAINT_RIDGE = 1e-8  # Keeps a coefficient finite under separation, and hardly moves any other.

Stored = dict[str, list[float]]  # What a model keeps of its trait, beside the parameters.


class Family(ABC):
    name: str
    takes = "any number"  # The values that the trait may have, in words for the user.
    most_values: int | None = None  # Distinct ones.
    has_events = False  # Whether each value is a time, with an event or censoring, and an entry.
    effect = "beta"  # What a coefficient is, in the PGS Catalog's words.
    nuisance = 0  # The number of parameters besides the coefficients.
    # Whether the log-likelihood is a sum over the samples. If not, they are never split into chunks
    # or Sample Sets, and the family gives its `coupling`.
    is_separable = True
    has_dispersion = True  # Whether a trait can vary more or less than the family expects.
    instead = ""  # What to use for a trait that varies more than the family allows.
    ridge = 0.0  # A faint penalty, where a coefficient could otherwise run to infinity.
    quadratic = False  # Whether the score test is already the exact test.

    @abstractmethod
    def start(self, y: NDArray) -> list[float]:
        """A first guess at the nuisance parameters, and then at the intercept."""

    @abstractmethod
    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        """The log-likelihood of each row of eta, and the score residuals r = d loglik / d eta."""

    @abstractmethod
    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        """W: each sample's information about eta. On average it is the variance of its r."""

    @abstractmethod
    def mean(self, eta: NDArray, s: Any) -> NDArray:
        """The expected trait."""

    def expected_weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        """W as it would be before the sample's own outcome is known, if that differs much."""
        return self.weight(y, eta, s)

    def allows(self, y: NDArray) -> NDArray:
        """Mark the values that lie in the range that `takes` describes."""
        return np.ones(len(y), bool)

    def coded(self, values: NDArray) -> tuple["Family", NDArray]:
        """The family for a trait of these values, and its y. Subsets of y keep that family."""
        return self, values

    def outcome(self, y: NDArray) -> NDArray:
        """(samples,): one number for each, where a method or a check takes no more."""
        return y

    def sensitivity(self, s: Any) -> float:
        """How fast the likelihood leaves its quadratic approximation as eta moves."""
        return 1.0

    def deviance(self, loglik: float, n: int) -> float:
        """What an information criterion adds its penalty to."""
        return -2 * loglik

    def log_weight_slope(self, eta: NDArray, s: Any) -> NDArray | None:
        """d log(weight) / d eta, for Firth's penalty. Without it, that takes finite differences."""
        return None

    def nuisance_score(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        """d loglik / d s, in the shape of s."""
        return np.empty((*eta.shape[:-1], 0))

    def scores(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray, NDArray]:
        """`evaluate` and `nuisance_score` of many models, for a family that is quicker at both."""
        return *self.evaluate(y, eta, s), self.nuisance_score(y, eta, s)

    def nuisance_information(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        """That about s, (nuisance, nuisance), and that between s and eta, (nuisance, samples)."""
        return np.empty((0, 0)), np.empty((0, len(y)))

    def coupling(self, y: NDArray, eta: NDArray, s: Any, vectors: NDArray) -> NDArray:
        """vectors @ B, (vectors, samples). Only a family that is not separable needs it."""
        raise NotImplementedError

    def coupling_factors(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        """A few vectors Q, (factors, samples), such that g'Bg is about |Qg|^2, and no less."""
        return np.empty((0, len(y)))

    def dispersion(self, loglik: Any, df: Any) -> Any:
        """The factor that turns the inverse information into a covariance: RSS / df if linear."""
        return 1.0

    def chi2(self, null_loglik: Any, loglik: Any, n: int) -> NDArray:
        """The likelihood-ratio statistic of a model against the null model inside it."""
        return np.maximum(2 * (loglik - null_loglik), 0)

    def gain(self, chi2: NDArray, n: int) -> NDArray:
        """The rise in log-likelihood that a chi2 stands for."""
        return chi2 / 2

    def statistic(self, chi2: NDArray, n: int, df: Any) -> NDArray:
        """|z| or |t|. `df` is what the model with the variant leaves of the n samples."""
        return np.sqrt(chi2)

    def log_p(self, statistic: NDArray, df: Any) -> NDArray:
        """The natural log of the two-sided p of |z| or |t|."""
        return chi2_log_p(np.square(statistic))

    def critical(self, alpha: float, n: int, df: int) -> float:
        """The chi2 whose p-value is alpha."""
        return chi2_critical(alpha)

    # Prediction.

    @property
    def takes_mixed_model(self) -> bool:
        return self.quadratic or not self.has_dispersion

    def accuracy(self, y: NDArray, prediction: NDArray) -> dict[str, float]:
        """How well each sample's `mean` predicts it, by the names of the figures."""
        return accuracy.measure(y, prediction, binary=False)

    def calibration(self, y: NDArray, prediction: NDArray, score: NDArray) -> dict[str, list]:
        """What the report draws, of predictions and of the variants' part in them."""
        return accuracy.calibration(self.outcome(y), prediction)

    def stored(self, y: NDArray, eta: Callable[[], NDArray]) -> Stored:
        """From the samples that a model was fitted to. Their `eta` is worked out if need be."""
        return {}

    def restored(self, stored: Stored) -> "Family":
        """That of a model. Raises ValueError or KeyError if what it stored is damaged."""
        return self

    def chances(
        self, eta: NDArray, s: Any, stored: Stored, time: float | None
    ) -> dict[str, NDArray]:
        """Further columns of predictions, each (samples,). `time` is that of --at-time."""
        return {}
