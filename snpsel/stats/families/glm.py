"""Families for counts, positive amounts and proportions, and the register of all families."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, expit, gamma, gammaln, logit

from snpsel.stats.families.family import LINEAR, LOGISTIC, Family


def trigamma(x: Any) -> Any:
    """To 1e-10: six steps of the recurrence, then the asymptotic series. SciPy's is far slower."""
    u = 1 / (x + 6)
    v = u * u
    series = u + v / 2 + u * v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v * (1 / 30 - v * 5 / 66))))
    return series + sum(1 / np.square(x + k) for k in range(6))


class Poisson(Family):
    name = "poisson"
    takes = "counts: whole numbers from 0 up"
    instead = "--family negbin"
    ridge = 1e-8

    def allows(self, y: NDArray) -> NDArray:
        return (y >= 0) & (y == np.rint(y))

    def start(self, y: NDArray) -> list[float]:
        return [np.log(y.mean() + 1e-3)]

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        mean = np.exp(eta)
        return eta @ y - mean.sum(axis=-1), y - mean

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        return np.exp(eta)

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return np.exp(eta)

    def log_weight_slope(self, eta: NDArray, s: Any) -> NDArray:
        return np.ones_like(eta)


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


class Gamma(Family):
    """Log link, with s the logarithm of the shape."""

    name = "gamma"
    takes = "numbers above 0"
    instead = "--family linear on the trait's logarithm"
    extra = 1

    def allows(self, y: NDArray) -> NDArray:
        return y > 0

    def start(self, y: NDArray) -> list[float]:
        return [np.log(y.mean() ** 2 / y.var()), np.log(y.mean())]

    def sensitivity(self, s: Any) -> float:
        return 2.0

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        log_ratio, shape = np.log(y) - eta, np.exp(s)
        ratio = np.exp(log_ratio)
        return (shape * (s + log_ratio - ratio) - gammaln(shape)).sum(axis=-1), shape * (ratio - 1)

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        return np.full(len(y), np.exp(s))

    def extra_score(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        log_ratio, shape = np.log(y) - eta, np.exp(s)
        return shape * (s + 1 - digamma(shape) + log_ratio - np.exp(log_ratio))

    def extra_weights(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        shape = np.exp(s)
        return np.full(len(y), shape**2 * trigamma(shape) - shape), np.zeros(len(y))

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return np.exp(eta)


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


class Beta(Family):
    """Logit link, with s = log(a + b), a precision that is not orthogonal to the mean."""

    name = "beta"
    takes = "numbers strictly between 0 and 1"
    instead = "--family linear on the trait's logit"
    extra = 1

    def allows(self, y: NDArray) -> NDArray:
        return (y > 0) & (y < 1)

    def start(self, y: NDArray) -> list[float]:
        return [np.log(max(y.mean() * (1 - y.mean()) / y.var() - 1, 0.1)), logit(y.mean())]

    def sensitivity(self, s: Any) -> float:
        return 2.0

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        a, b = _shapes(eta, s)
        loglik = gammaln(np.exp(s)) - gammaln(a) - gammaln(b) + a * np.log(y) + b * np.log1p(-y)
        return loglik.sum(axis=-1), a * b / np.exp(s) * (logit(y) - digamma(a) + digamma(b))

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        a, b = _shapes(eta, s)
        return (a * b / np.exp(s)) ** 2 * (trigamma(a) + trigamma(b))

    def extra_score(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        a, b = _shapes(eta, s)
        return (
            a * (np.log(y) - digamma(a))
            + b * (np.log1p(-y) - digamma(b))
            + np.exp(s) * digamma(np.exp(s))
        )

    def extra_weights(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        (a, b), precision = _shapes(eta, s), np.exp(s)
        of_a, of_b = a * trigamma(a), b * trigamma(b)
        return a * of_a + b * of_b - precision**2 * trigamma(precision), a * b / precision * (
            of_a - of_b
        )

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return expit(eta)


def _shapes(eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
    return np.exp(s) * expit(eta), np.exp(s) * expit(-eta)


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (LOGISTIC, LINEAR, Poisson(), NegativeBinomial(), Gamma(), Beta(), Weibull())
}
