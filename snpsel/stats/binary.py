"""A quick refit of small effects on a binary trait, for many variants at once.

It works on *cells*: groups of samples that share a genotype, a status and, nearly, a fitted risk.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

RISK_BINS = 48
RISK_RANGE = 6  # In log odds, each side of the median. Samples beyond it share the outer bins.
MOST_STEPS = 25  # A small effect takes about five.
RIDGE = 1e-9  # Without covariates, eta is constant and has no slope.
LEAST_RANGE = 1e-9  # Stands in for the range of values that are all the same, as a divisor.
LONGEST_STEP = 2  # In log odds. A step that would move some cell further is shortened to this.
CONVERGED = 1e-10  # The Newton decrement, about the chi-squared left to gain, that ends a fit.
HALF_WAY = 1e-4 * np.pi  # Of a step: far above rounding error, and on no grid of a covariate's.


def nearest_step(position: NDArray) -> NDArray:
    """Round to whole steps. What lies half way goes up, whatever its last digits are.

    A covariate such as age in years puts samples just there, and those digits vary with the ranks.
    """
    return np.rint(position + HALF_WAY).astype(np.intp)


def risk_bins(y: NDArray, eta: NDArray) -> NDArray:
    """Each sample's bin: equal steps in the log odds `eta`, with cases and controls apart.

    All arrays are (samples,). Bins are numbered from 0, and empty ones get no number.
    """
    low, high = np.median(eta) + np.array([-RISK_RANGE, RISK_RANGE])
    clipped = np.clip(eta, low, high)
    steps = (clipped - clipped.min()) / max(np.ptp(clipped), LEAST_RANGE) * (RISK_BINS - 1)
    bins = 2 * nearest_step(steps) + y.astype(np.intp)
    return (np.cumsum(np.bincount(bins) > 0) - 1)[bins]


def effects_from_cells(
    x: NDArray, y: NDArray, eta: NDArray, count: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Fit logit P(y = 1) = intercept + slope * eta + effect * x, by Newton's method.

    `eta` is the covariates' fit. Its slope is free, as their odds ratios all grow when a variant
    enters. The genotype `x` and the `count` of each cell are (variants, cells); `y` and `eta` are
    (cells,). Returns the effects, NaN where a fit did not converge; their standard errors; and the
    first step from zero, U / V.
    """
    columns = np.stack(np.broadcast_arrays(1, eta - eta.mean(), x), axis=1) * (count > 0)[:, None]
    fitted = np.zeros((len(x), 3))  # The intercept, the slope less 1, and the effect.
    error = np.zeros(len(x))
    moving = np.arange(len(x))
    for done in range(MOST_STEPS):
        design = columns[moving]  # (variants, 3, cells)
        n = count[moving]
        mean = special.expit(eta + np.einsum("vk,vkc->vc", fitted[moving], design))
        gradient = np.einsum("vkc,vc->vk", design, n * (y - mean))
        information = design * (n * mean * (1 - mean))[:, None] @ design.transpose(0, 2, 1)
        covariance = np.linalg.inv(information + RIDGE * np.eye(3))
        step = np.einsum("vkl,vl->vk", covariance, gradient)
        if not done:
            first_step = step[:, -1]
        change_in_eta = np.abs(np.einsum("vk,vkc->vc", step, design)).max(axis=1)
        fitted[moving] += step / np.maximum(1, change_in_eta / LONGEST_STEP)[:, None]
        error[moving] = np.sqrt(np.abs(covariance[:, -1, -1]))
        moving = moving[(step * gradient).sum(axis=1) > CONVERGED]
        if not len(moving):
            break
    fitted[moving] = np.nan
    return fitted[:, -1], error, first_step
