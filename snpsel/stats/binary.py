"""A quick refit of small effects on a binary trait, for many variants at once.

It works on *cells*: groups of samples that share a genotype, a status and, nearly, a fitted risk.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

RISK_BINS = 48
RISK_RANGE = 6  # In log odds, each side of the median. Samples beyond it share the outer bins.
MOST_STEPS = 25  # A small effect takes about five.


def risk_bins(y: NDArray, eta: NDArray) -> NDArray:
    """Number the samples' bins: equal steps in log odds, with cases and controls apart."""
    clipped = np.clip(eta, *(np.median(eta) + np.array([-RISK_RANGE, RISK_RANGE])))
    steps = (clipped - clipped.min()) / max(np.ptp(clipped), 1e-9) * (RISK_BINS - 1)
    bins = 2 * np.rint(steps).astype(np.intp) + y.astype(np.intp)
    return (np.cumsum(np.bincount(bins) > 0) - 1)[bins]


def offset_effects(
    x: NDArray, y: NDArray, risk: NDArray, count: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Fit logit P(y = 1) = logit(risk) + intercept + effect * x, by Newton's method.

    The genotype `x` and the `count` of each cell are (variants, cells); `y` and `risk` are
    (cells,). Returns the effects, NaN where a fit did not converge; their standard errors; and
    the first step from zero, U / V.
    """
    offset = special.logit(np.clip(risk, 1e-12, 1 - 1e-12))
    intercept, effect, error = np.zeros((3, len(x)))
    moving = np.arange(len(x))
    for done in range(MOST_STEPS):
        g, n = x[moving], count[moving]
        mean = special.expit(offset + intercept[moving, None] + effect[moving, None] * g)
        weight, residual = n * mean * (1 - mean), n * (y - mean)
        total = weight.sum(axis=1)
        centre = (weight * g).sum(axis=1) / total
        g = g - centre[:, None]
        variance = np.maximum((weight * g**2).sum(axis=1), 1e-100)
        shift, step = residual.sum(axis=1) / total, (residual * g).sum(axis=1) / variance
        if not done:
            first_step = step
        change_in_eta = np.abs(step) * np.abs(g * (n > 0)).max(axis=1) + np.abs(shift)
        damping = 1 / np.maximum(1, change_in_eta / 2)
        intercept[moving] += damping * (shift - step * centre)
        effect[moving] += damping * step
        error[moving] = variance**-0.5
        moving = moving[step**2 * variance + shift**2 * total > 1e-10]
        if not len(moving):
            break
    effect[moving] = np.nan
    return effect, error, first_step
