"""Logarithms of tail probabilities, accurate where the probabilities themselves underflow."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

UNDERFLOW = 1e-290  # A p below this is near the least double, so its log is computed directly.
FRACTION_TERMS = 30  # Pairs of terms of the continued fraction. That far out, few are needed.


def chi2_log_p(statistic: ArrayLike) -> NDArray:
    """log P(X > statistic) = log 2 Phi(-sqrt(statistic)), for X chi-squared on 1 df."""
    return np.minimum(np.log(2) + special.log_ndtr(-np.sqrt(statistic)), 0)


def chi2_critical(alpha: float, df: int = 1) -> float:
    """The chi-squared whose upper tail is `alpha`."""
    return float(special.chdtri(df, alpha))


def t_log_p(t: ArrayLike, df: ArrayLike) -> NDArray:
    """The log of both tails of Student's t: p = I_x(df / 2, 1 / 2), at x = df / (df + t^2)."""
    t, df = np.broadcast_arrays(np.abs(np.asarray(t, float)), np.asarray(df, float))
    p = 2 * special.stdtr(df, -t)
    log_p = np.array(np.log(np.maximum(p, UNDERFLOW)))
    far = p < UNDERFLOW
    if far.any():
        ratio = t[far] ** 2 / df[far]
        log_p[far] = _log_incomplete_beta(df[far] / 2, 0.5, -np.log1p(ratio), -np.log1p(1 / ratio))
    return log_p


def _log_incomplete_beta(a: NDArray, b: float, log_x: NDArray, log_1mx: NDArray) -> NDArray:
    """log I_x(a, b), from log x and log(1 - x), by the continued fraction of DLMF 8.17.22."""
    x = np.exp(log_x)
    fraction = 1.0
    for m in range(FRACTION_TERMS, 0, -1):
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1))
        fraction = 1 + odd / (1 + even / fraction)
    return a * log_x + b * log_1mx - np.log(a * fraction) - special.betaln(a, b)


def fisher_log_p(statistic: float, tests: int) -> float:
    """The log p of Fisher's combined test, from s = -2 times the sum of the tests' log p-values.

    s is chi-squared on 2 * tests df, whose tail is exp(-s/2) times the sum of (s/2)^k / k! over
    k < tests.
    """
    terms = np.arange(tests)
    log_terms = special.xlogy(terms, statistic / 2) - special.gammaln(terms + 1)
    return min(float(special.logsumexp(log_terms)) - statistic / 2, 0.0)


def inflation(log_p: NDArray) -> float:
    """Lambda GC: the median test's chi-squared over that of a null test."""
    tested = log_p[~np.isnan(log_p)]
    if not len(tested):
        return float("nan")
    return float(special.ndtri_exp(np.median(tested) - np.log(2)) ** 2 / chi2_critical(0.5))
