"""Restricted maximum likelihood (REML) for cov(y) = sigma^2 V, with V = h2 K + (1 - h2) I.

With the covariates projected out of y and K, which leaves df dimensions, and sigma^2 at its best,

    -2 loglik = log det V + df log(y'V^-1 y).

V is a shift of K, so one run of Lanczos's method on K gives both terms for every h2. The first is
the trace of log V: the mean of v' log(V) v over random probes v of squared length df.
"""

from collections.abc import Iterable

import numpy as np

from snpsel.stats.krylov import NotConverged, Quadrature

H2 = np.arange(991) / 1000  # At 1, identical twins would make V singular.
SETTLED_H2 = 0.0015
SETTLED_FIT = 1e-3  # The fraction by which y'V^-1 y may still be changing.
LEAST_STEPS = 4
MOST_STEPS = 300


def heritability(steps: Iterable[Quadrature], df: int) -> float:
    """The REML estimate of h2. Each step has the quadrature of y, and then those of the probes."""
    last_h2 = np.inf
    last_fit = np.zeros(len(H2))
    for done, (nodes, weights) in zip(range(1, MOST_STEPS), steps, strict=False):
        eigenvalues = H2[:, None, None] * np.maximum(nodes, 0) + (1 - H2[:, None, None])
        fit = (weights[0] / eigenvalues[:, 0]).sum(axis=1)  # y'V^-1 y for each h2
        probes = weights[1:] / weights[1:].sum()
        log_determinant = df * (probes * np.log(eigenvalues[:, 1:])).sum(axis=(1, 2))
        best = np.argmin(log_determinant + df * np.log(fit))
        is_settled = abs(fit[best] - last_fit[best]) <= SETTLED_FIT * fit[best]
        if done >= LEAST_STEPS and is_settled and abs(H2[best] - last_h2) <= SETTLED_H2:
            return float(H2[best])
        last_h2 = H2[best]
        last_fit = fit
    raise NotConverged
