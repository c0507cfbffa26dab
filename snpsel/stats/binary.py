"""Saddlepoint p-values and refitted effects for a binary trait, for many variants at once.

Both work on *cells*: groups of samples that share a genotype `x` and, nearly, a fitted risk.
Arrays are (variants, cells), or broadcast to that.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

RISK_BINS = 48


def risk_bins(y: NDArray, eta: NDArray) -> NDArray:
    """Number the samples' bins: equal steps in log odds, with cases and controls apart."""
    clipped = np.clip(eta, *(np.median(eta) + np.array([-6, 6])))
    steps = (clipped - clipped.min()) / max(np.ptp(clipped), 1e-9) * (RISK_BINS - 1)
    bins = 2 * np.rint(steps).astype(np.intp) + y.astype(np.intp)
    return (np.cumsum(np.bincount(bins) > 0) - 1)[bins]


def saddlepoint_log_p(z: NDArray, x: NDArray, risk: NDArray, count: NDArray) -> NDArray:
    """Two-sided tail of the score sum(x * (y - risk)) at z standard deviations.

    Barndorff-Nielsen's formula. NaN where the score is at the very end of its range.
    """
    risk = np.clip(risk, 1e-12, 1 - 1e-12)
    weight = np.broadcast_to(count * risk * (1 - risk), x.shape)
    x = x - (weight * x).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    x = x * (np.sign(z) / np.sqrt((weight * x**2).sum(axis=1)))[:, None]
    near, far = (_upper_tail(np.abs(z), sign * x, risk, count) for sign in (1, -1))
    return np.where(np.isinf(near), np.nan, np.minimum(np.logaddexp(near, far), 0))


def _upper_tail(z: NDArray, x: NDArray, risk: NDArray, count: NDArray) -> NDArray:
    risk, count = np.broadcast_to(risk, x.shape), np.broadcast_to(count, x.shape)
    reachable = z < (1 - 1e-6) * (count * x * ((x > 0) - risk)).sum(axis=1)
    z, x, risk, count = z[reachable], x[reachable], risk[reachable], count[reachable]
    eta, mass = special.logit(risk), count * x
    centre = (mass * risk).sum(axis=1)
    t, curve, low, high = z.copy(), np.ones(len(z)), np.zeros(len(z)), np.full(len(z), np.inf)
    moving = np.arange(len(z))
    for _ in range(200):  # Solve K'(t) = z: Newton, kept within a bracket.
        tilted = special.expit(eta[moving] + t[moving, None] * x[moving])
        gap = (mass[moving] * tilted).sum(axis=1) - centre[moving] - z[moving]
        curve[moving] = (mass[moving] * x[moving] * tilted * (1 - tilted)).sum(axis=1) + 1e-300
        unsolved = np.abs(gap) > 1e-7 * z[moving]
        moving, gap = moving[unsolved], gap[unsolved]
        if not len(moving):
            break
        now = t[moving]
        low[moving[gap < 0]], high[moving[gap > 0]] = now[gap < 0], now[gap > 0]
        newton = np.minimum(now - gap / curve[moving], 4 * now)
        inside = (newton > low[moving]) & (newton < high[moving])
        t[moving] = np.where(inside, newton, (low[moving] + high[moving]) / 2)
    cumulant = (count * (np.logaddexp(0, eta + t[:, None] * x) + np.log1p(-risk))).sum(axis=1)
    w = np.sqrt(2 * (t * (z + centre) - cumulant))
    log_p = np.full(len(reachable), -np.inf)
    log_p[reachable] = special.log_ndtr(-(w + np.log(t * np.sqrt(curve) / w) / w))
    return log_p


def refit_effects(
    x: NDArray, y: NDArray, risk: NDArray, count: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Fit an intercept and each variant's effect on top of the fitted risks.

    Returns effects, standard errors, and where separation called for Firth's penalty.
    """
    x, y, offset, count = np.broadcast_arrays(
        x, y, special.logit(np.clip(risk, 1e-12, 1 - 1e-12)), count
    )

    called = (count > 0) & (x != 0)  # A missing call stands at the mean, which is zero.

    def lies_below(a: int) -> NDArray:
        highest = np.where(called & (y == a), x, -np.inf).max(axis=1)
        return highest <= np.where(called & (y != a), x, np.inf).min(axis=1)

    firth = lies_below(0) | lies_below(1)
    intercept, effect, error = np.zeros((3, len(x)))
    moving = np.arange(len(x))
    for _ in range(200):
        g, n = x[moving], count[moving]
        mean = special.expit(offset[moving] + intercept[moving, None] + effect[moving, None] * g)
        weight, residual = n * mean * (1 - mean), n * (y[moving] - mean)
        total = weight.sum(axis=1)
        centre = (weight * g).sum(axis=1) / total
        g = g - centre[:, None]
        variance = (weight * g**2).sum(axis=1)
        damping = np.ones(len(moving))
        if firth[moving].any():
            leverage = weight * (1 / total[:, None] + g**2 / variance[:, None])
            residual += firth[moving, None] * leverage * (0.5 - mean)
            damping[firth[moving]] = 0.5  # The penalty adds curvature that `variance` leaves out.
        shift, step = residual.sum(axis=1) / total, (residual * g).sum(axis=1) / variance
        damping /= np.maximum(
            1, (np.abs(step) * np.abs(g * (n > 0)).max(axis=1) + np.abs(shift)) / 2
        )
        intercept[moving] += damping * (shift - step * centre)
        effect[moving] += damping * step
        error[moving] = variance**-0.5
        moving = moving[step**2 * variance + shift**2 * total > 1e-10]
        if not len(moving):
            break
    return effect, error, firth
