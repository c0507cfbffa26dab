"""The logistic likelihood, which NumPy would spend most of a selection on."""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, summing_kernel

RUN = 512  # Factors of at most 2 whose product is taken before one logarithm.


@helper
def decay(x: float) -> float:
    """exp(-|x|) to about 1e-13, in arithmetic that vectorises: a short series, squared 8 times."""
    t = -min(abs(x), 200.0) / 256
    series = 1 / 720 + t * (1 / 5040 + t * (1 / 40320 + t * (1 / 362880 + t / 3628800)))
    value = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * series)))))
    for _ in range(8):
        value *= value
    return value


@summing_kernel
def evaluate(y: NDArray, eta: NDArray, residual: NDArray, loglik: NDArray) -> None:
    """For each row of `eta`, fill a row of `residual` with y - mean, and set its log-likelihood."""
    for j in range(len(eta)):
        total = 0.0
        for start in range(0, len(y), RUN):
            ys, etas = y[start : start + RUN], eta[j, start : start + RUN]
            out, product = residual[j, start : start + RUN], 1.0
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
    """mean * (1 - mean)."""
    for i in range(len(eta)):
        odds = decay(eta[i])
        out[i] = odds / ((1 + odds) * (1 + odds))
