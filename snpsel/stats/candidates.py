"""Tests of many candidates against one null model: the score test and the likelihood-ratio test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.stats.design import Chunk, Design
from snpsel.stats.fit import COLLINEAR, LOOSE, Fit, fit

QUICK_STEPS = 15
TIE = 1e-6  # Strengths this close, relatively, are equal: the first in file order wins.
WIDEST_RATIO = 4.0


@dataclass(frozen=True)
class Scores:
    score: NDArray  # U
    variance: NDArray  # V; NaN for a candidate that is collinear with the model.
    unexplained: NDArray  # Of the candidate's variance, the part that the model leaves.
    total: NDArray  # Its variance before that.
    loadings: NDArray  # (candidates, parameters): its regression on the model.

    def __getitem__(self, which: Any) -> "Scores":
        return Scores(*(array[which] for array in vars(self).values()))


@dataclass(frozen=True)
class Extensions:
    """The null model with each candidate added."""

    chi2: NDArray  # NaN for a collinear candidate.
    parameters: NDArray  # (candidates, parameters + 1), the candidate's coefficient last.


def first_best(chi2: NDArray) -> int:
    best = np.fmax.reduce(chi2)
    return int((chi2 >= best - TIE * abs(best)).argmax())


def variance_left(total: NDArray, explained: NDArray) -> tuple[NDArray, NDArray]:
    """V, which is NaN where it would be rounding noise, and its share of the total."""
    unexplained = np.divide(total - explained, total, out=np.zeros_like(total), where=total > 0)
    return np.where(unexplained >= COLLINEAR, total - explained, np.nan), unexplained


def score_test(null: Fit, design: Design) -> Scores:
    score, total, products = design.sum(lambda chunk: null.residuals(chunk).products(chunk.g))
    return scores_from_sums(null, score, total, products @ null.whitener.T)


def scores_from_sums(null: Fit, score: NDArray, total: NDArray, white: NDArray) -> Scores:
    """From U, g'Wg, and g'WZ whitened by the null model's information, (candidates, parameters)."""
    return Scores(
        score, *variance_left(total, np.square(white).sum(axis=1)), total, white @ null.whitener
    )


def as_candidates(full: Fit, places: NDArray) -> Scores:
    """Some of a model's own columns, each as a candidate for the model of the others.

    By the quadratic expansion at the full fit: V = 1 / cov[j, j] and U = beta[j] V.
    """
    covariance, each = (full.whitener.T @ full.whitener)[places], np.arange(len(places))
    variance = 1 / covariance[each, places]
    loadings = -covariance * variance[:, None]
    loadings[each, places] = 0
    unexplained = np.maximum(full.unexplained[places], 1e-12)
    score = full.parameters[places] / full.scale * variance
    return Scores(score, variance, unexplained, variance / unexplained, loadings)


def ceiling(null: Fit, score: NDArray, variance: NDArray, max_deviation: NDArray) -> NDArray:
    """How many times the score statistic the likelihood-ratio statistic can be, or the reverse.

    A weight changes by at most e^t when eta moves by t, which bounds the ratio by this polynomial
    for t < 1. Beyond, the ratio tends to 2 under separation; the cap leaves room to spare.
    """
    if null.family.quadratic:
        return np.ones_like(score)
    t = np.abs(score / variance) * max_deviation * null.family.sensitivity(null.parameters[0])
    return np.minimum(1 + t / 3 + 2 * t**2 / 3, WIDEST_RATIO)


def likelihood_ratio_test(null: Fit, design: Design, scores: Scores) -> Extensions:
    """Fit every extended model at once.

    All share the null model's information, with the candidate's own curvature from secants, so a
    step costs two matrix products. The few that do not settle get Newton's method.
    """
    effect = np.nan_to_num(scores.score / scores.variance) * null.scale
    at = np.column_stack([null.parameters - effect[:, None] * scores.loadings, effect])
    if null.family.quadratic:
        return Extensions(scores.score**2 / scores.variance, at)
    loglik = np.where(np.isnan(scores.variance), np.nan, null.loglik)
    best = np.tile(np.append(null.parameters, 0.0), (len(at), 1))
    unsettled = ~np.isnan(loglik)
    moving = np.flatnonzero(unsettled)
    last_score, curvature = scores.score.copy(), scores.variance.copy()
    for _ in range(QUICK_STEPS):
        if not len(moving):
            break
        new_loglik, gradient = gradients(null, design.only(moving), at[moving])
        rose = new_loglik >= loglik[moving] - 1e-13 * abs(null.loglik)
        moving, new_loglik, gradient = moving[rose], new_loglik[rose], gradient[rose]
        loadings, white = scores.loadings[moving], gradient[:, :-1] @ null.whitener.T
        score = gradient[:, -1] - np.einsum("mk,mk->m", loadings, gradient[:, :-1])
        moved = at[moving, -1] - best[moving, -1]
        secant = (last_score[moving] - score) / np.where(moved == 0, np.inf, moved)
        curvature[moving] = np.clip(secant, curvature[moving] / 2, curvature[moving] * 2)
        best[moving], loglik[moving], last_score[moving] = at[moving], new_loglik, score
        step = score / curvature[moving]
        at[moving] += np.column_stack([white @ null.whitener - step[:, None] * loadings, step])
        decrement = np.square(white).sum(axis=1) + score * step
        unsettled[moving] = decrement > LOOSE
        loglik[moving] += decrement / 2 * (decrement <= LOOSE)
        moving = moving[unsettled[moving]]
    for j in np.flatnonzero(unsettled):
        full = fit(null.family, design.including(int(j)), best[j], np.append(null.free, True))
        at[j], loglik[j] = full.parameters, full.loglik
    return Extensions(null.family.chi2(null.loglik, loglik, null.n), at)


def removal_test(full: Fit, design: Design, columns: NDArray) -> NDArray:
    """The strength of each of these coefficients, given all the others."""
    family, held = full.family, columns + full.family.extra
    covariance = full.whitener.T @ full.whitener
    variance = np.where(full.free[held], covariance.diagonal()[held], np.inf)
    lean = covariance[held] / variance[:, None]  # How the others move with the one that goes.
    at = full.parameters - full.parameters[held, None] * lean
    loglik = full.loglik - full.parameters[held] ** 2 / variance / 2
    unsettled = full.free[held] & (not family.quadratic)
    moving, last = np.flatnonzero(unsettled), np.full(len(held), -np.inf)
    for _ in range(QUICK_STEPS):
        if not len(moving):
            break
        loglik[moving], gradient = gradients(full, design, at[moving])
        rose = loglik[moving] >= last[moving] - 1e-13 * abs(full.loglik)
        moving, gradient = moving[rose], gradient[rose]
        step = gradient @ covariance
        step -= step[np.arange(len(moving)), held[moving], None] * lean[moving]
        at[moving] += step
        last[moving] = loglik[moving]
        decrement = np.einsum("mk,mk->m", step, gradient)
        unsettled[moving] = decrement > LOOSE
        loglik[moving] += decrement / 2
        moving = moving[unsettled[moving]]
    for j in np.flatnonzero(unsettled):
        others = np.arange(len(full.free)) != held[j]
        loglik[j] = fit(family, design, full.parameters * others, full.free & others).loglik
    return family.chi2(loglik, full.loglik, full.n)


def swap_test(full: Fit, scores: Scores, places: NDArray) -> tuple[NDArray, NDArray]:
    """Each candidate in the place of one of the model's parameters, by the quadratic expansion.

    Returns the gains in log-likelihood, and the parameters with the candidate's last.
    """
    covariance, each = (full.whitener.T @ full.whitener)[places], np.arange(len(places))
    beta, c = full.parameters[places] / full.scale, covariance[each, places]
    u, v, a = scores.score, scores.unexplained * scores.total, scores.loadings[each, places]
    left = np.maximum(c * v + a**2, 1e-300)  # Over c, the candidate's variance given the others.
    gain = full.family.gain((c * u**2 + 2 * beta * a * u - beta**2 * v) / left, full.n)
    effect = (c * u + beta * a) / left
    moves = effect[:, None] * scores.loadings + ((beta - a * effect) / c)[:, None] * covariance
    parameters = np.column_stack([full.parameters - moves * full.scale, effect * full.scale])
    return np.where(left / c >= COLLINEAR * scores.total, gain, -np.inf), parameters


def gradients(model: Fit, design: Design, at: NDArray) -> tuple[NDArray, NDArray]:
    """With the log-likelihood, at each row of parameters. A row may end with its candidate's."""
    family, s, size = model.family, at[:, :1], len(model.parameters)
    extended = at.shape[1] > size

    @np.errstate(all="ignore")
    def terms(chunk: Chunk) -> tuple[NDArray, NDArray]:
        eta = chunk.eta(at[:, family.extra : size])
        if extended:
            eta += at[:, -1:] * chunk.g
        loglik, score = family.evaluate(chunk.y, eta, s)
        extra = [family.extra_score(chunk.y, eta, s).sum(axis=1)] if family.extra else []
        own = [np.einsum("mi,mi->m", score, chunk.g)] if extended else []
        return loglik, np.column_stack([*extra, score @ chunk.x.T, *own])

    loglik, gradient = design.sum(terms)
    return loglik - family.ridge * np.square(at).sum(axis=1) / 2, gradient - family.ridge * at
