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
