"""The logistic likelihood, which NumPy would spend most of a selection on."""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, summing_kernel

FACTORS = 512  # Multiplied before one logarithm is taken. Each is at most 2, so none overflows.
LARGEST_EXPONENT = 200.0  # |x| is capped at this, so that the series in `decay` holds.


@helper
def decay(x: float) -> float:
    """exp(-|x|) to about 1e-13, in arithmetic that vectorises.

    It is Taylor's series for exp(-|x| / 256), squared 8 times.
    """
    t = -min(abs(x), LARGEST_EXPONENT) / 256
    series = 1 / 720 + t * (1 / 5040 + t * (1 / 40320 + t * (1 / 362880 + t / 3628800)))
    value = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * series)))))
    for _ in range(8):
        value *= value
    return value


@summing_kernel
def evaluate(y: NDArray, eta: NDArray, residual: NDArray, loglik: NDArray) -> None:
    """Set logistic models' log-likelihoods and residuals y - mu; mu = 1 / (1 + exp(-eta)).

    `y` is (samples,), 0 or 1. `eta` and `residual` are (models, samples); `loglik` is (models,).
    With the margin m = (2y - 1) eta, a sample's log-likelihood is min(m, 0) - log(1 + exp(-|m|)).
    """
    for j in range(len(eta)):
        total = 0.0
        for start in range(0, len(y), FACTORS):
            ys = y[start : start + FACTORS]
            etas = eta[j, start : start + FACTORS]
            out = residual[j, start : start + FACTORS]
            product = 1.0
            for i in range(len(ys)):
                sign = 2 * ys[i] - 1
                margin = sign * etas[i]
                odds = decay(margin)
                product *= 1 + odds
                total += 0.5 * (margin - abs(margin))
                out[i] = sign * (odds if margin > 0 else 1.0) / (1 + odds)
            total -= np.log(product)
        loglik[j] = total


@summing_kernel
def weigh(eta: NDArray, out: NDArray) -> None:
    """Fill `out`, (samples,), with the logistic weights W = mu (1 - mu) at predictor `eta`."""
    for i in range(len(eta)):
        odds = decay(eta[i])
        out[i] = odds / ((1 + odds) * (1 + odds))


@summing_kernel
def between_thresholds(
    grade: NDArray,
    eta: NDArray,
    thresholds: NDArray,
    residual: NDArray,
    loglik: NDArray,
    slopes: NDArray,
) -> None:
    """As `evaluate`, for being both above one threshold and under the next: log F(-a) + log F(b).

    Here a and b are a sample's two thresholds less eta. `grade` is the place of the lower one in
    `thresholds`, (models, grades + 1). The derivatives in those are added to `slopes`.
    """
    low, high = np.empty(FACTORS), np.empty(FACTORS)
    for j in range(len(eta)):
        total = 0.0
        for start in range(0, len(grade), FACTORS // 2):
            grades = grade[start : start + FACTORS // 2]
            etas = eta[j, start : start + FACTORS // 2]
            out = residual[j, start : start + FACTORS // 2]
            for i in range(len(grades)):
                low[i] = thresholds[j, grades[i]]
                high[i] = thresholds[j, grades[i] + 1]
            product = 1.0
            for i in range(len(grades)):
                above, under = etas[i] - low[i], high[i] - etas[i]
                odds_above, odds_under = decay(above), decay(under)
                product *= (1 + odds_above) * (1 + odds_under)
                total += 0.5 * (above - abs(above)) + 0.5 * (under - abs(under))
                low[i] = (odds_above if above > 0 else 1.0) / (1 + odds_above)
                high[i] = (odds_under if under > 0 else 1.0) / (1 + odds_under)
                out[i] = low[i] - high[i]
            total -= np.log(product)
            for i in range(len(grades)):
                slopes[j, grades[i]] -= low[i]
                slopes[j, grades[i] + 1] += high[i]
        loglik[j] = total
