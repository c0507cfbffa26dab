"""Restricted maximum likelihood (REML) for cov(y) = sigma^2 V, with V = h2 K + (1 - h2) I.

With the covariates projected out of y and K, which leaves df dimensions, and sigma^2 at its best,

    deviance = -2 loglik = log det V + df log(sigma^2),    sigma^2 = y'V^-1 y / df.

V is a shift of K, so one reduction of K to a tridiagonal matrix gives both terms for every h2.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.stats.krylov import NotConverged, Quadrature

H2 = np.arange(991) / 1000  # At 1, identical twins would make V singular.
FINER = np.arange(-100, 101) / 100_000  # About the best of those, where the deviance is exact.
SETTLED_H2 = 0.0015
SETTLED_FIT = 1e-3  # The fraction by which y'V^-1 y may still be changing.
CURVED = 5  # Steps of `H2`, over which the curvature is taken.
LEAST_STEPS = 4
MOST_STEPS = 300

Misfit = Callable[[NDArray], NDArray]  # From y'V^-1 y to the deviance's term df log(sigma^2).


class Estimate(NamedTuple):
    h2: float
    deviance: float
    se: float = np.nan  # Of h2: sqrt(2 / the deviance's second derivative).


def _standard_error(deviances: NDArray) -> float:
    """From the deviance at each of `H2`. NaN if it is not curved about its least."""
    middle = np.clip(np.argmin(deviances), CURVED, len(H2) - 1 - CURVED)
    below, at, above = deviances[middle - CURVED : middle + CURVED + 1 : CURVED]
    curvature = (below - 2 * at + above) / H2[CURVED] ** 2
    return float(np.sqrt(2 / curvature)) if curvature > 0 else np.nan


def by_quadrature(steps: Iterable[Quadrature], df: int, misfit: Misfit) -> Estimate:
    """Each step of Lanczos's method has the quadrature of y, and then those of random probes.

    log det V is the trace of log V: the mean of v' log(V) v over probes v of squared length df.
    """
    last_h2 = np.inf
    last_fit = np.zeros(len(H2))
    for done, (nodes, weights) in zip(range(1, MOST_STEPS), steps, strict=False):
        eigenvalues = H2[:, None, None] * np.maximum(nodes, 0) + (1 - H2[:, None, None])
        fit = (weights[0] / eigenvalues[:, 0]).sum(axis=1)  # y'V^-1 y for each h2
        probes = weights[1:] / weights[1:].sum()
        deviance = df * (probes * np.log(eigenvalues[:, 1:])).sum(axis=(1, 2)) + misfit(fit)
        best = np.argmin(deviance)
        is_settled = abs(fit[best] - last_fit[best]) <= SETTLED_FIT * fit[best]
        if done >= LEAST_STEPS and is_settled and abs(H2[best] - last_h2) <= SETTLED_H2:
            return Estimate(float(H2[best]), float(deviance[best]), _standard_error(deviance))
        last_h2 = H2[best]
        last_fit = fit
    raise NotConverged


def by_tridiagonal(
    diagonal: NDArray, beside: NDArray, yy: float, df: int, misfit: Misfit
) -> Estimate:
    """From the whole tridiagonal form of K, in a basis whose first vector is along y.

    `diagonal` is (samples,), `beside` is (samples - 1,), and `yy` is y'y. Elimination from the last
    row upwards leaves pivots d, with det V = prod(d) and y'V^-1 y = y'y / d_1. Each direction of
    the covariates adds a factor 1 - h2 to that determinant, which is taken out again.
    """

    def deviance(h2: NDArray) -> NDArray:
        pivot = np.ones(len(h2))
        log_determinant = (df - len(diagonal)) * np.log(1 - h2)
        for a, b in zip(diagonal[::-1].tolist(), [0.0, *beside[::-1].tolist()], strict=True):
            pivot = h2 * a + (1 - h2) - (h2 * b) ** 2 / pivot
            log_determinant += np.log(pivot)
        return log_determinant + misfit(yy / pivot)

    near = np.clip(H2[np.argmin(coarse := deviance(H2))] + FINER, H2[0], H2[-1]).round(5)
    deviances = deviance(near)
    return Estimate(
        float(near[np.argmin(deviances)]), float(deviances.min()), _standard_error(coarse)
    )
