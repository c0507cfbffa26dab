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


def risk_bins(y: NDArray, eta: NDArray) -> NDArray:
    """Number the samples' bins: equal steps in log odds, with cases and controls apart."""
    clipped = np.clip(eta, *(np.median(eta) + np.array([-RISK_RANGE, RISK_RANGE])))
    steps = (clipped - clipped.min()) / max(np.ptp(clipped), 1e-9) * (RISK_BINS - 1)
    bins = 2 * np.rint(steps).astype(np.intp) + y.astype(np.intp)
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
    fitted, error = np.zeros((len(x), 3)), np.zeros(len(x))
    moving = np.arange(len(x))
    for done in range(MOST_STEPS):
        design, n = columns[moving], count[moving]
        mean = special.expit(eta + np.einsum("vk,vkc->vc", fitted[moving], design))
        gradient = np.einsum("vkc,vc->vk", design, n * (y - mean))
        information = design * (n * mean * (1 - mean))[:, None] @ design.transpose(0, 2, 1)
        covariance = np.linalg.inv(information + RIDGE * np.eye(3))
        step = np.einsum("vkl,vl->vk", covariance, gradient)
        if not done:
            first_step = step[:, -1]
        change_in_eta = np.abs(np.einsum("vk,vkc->vc", step, design)).max(axis=1)
        fitted[moving] += step / np.maximum(1, change_in_eta / 2)[:, None]
        error[moving] = np.sqrt(np.abs(covariance[:, -1, -1]))
        moving = moving[(step * gradient).sum(axis=1) > 1e-10]
        if not len(moving):
            break
    fitted[moving] = np.nan
    return fitted[:, -1], error, first_step
