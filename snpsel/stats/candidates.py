"""Tests of many candidates against one null model: the score test and the likelihood-ratio test.

The null model has columns Z, score residuals r and weights W. For a candidate variant g,

    U = g'r,    V = g'Wg - g'WZ (Z'WZ)^-1 Z'Wg,    chi2 = U^2 / V.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.stats.design import Chunk, Design
from snpsel.stats.families.family import TINY, Family
from snpsel.stats.fit import COLLINEAR, LOOSE, ROUNDING, Fit, fit
from snpsel.stats.parameters import Parameters
from snpsel.stats.parameters import places as parameter_places

QUICK_STEPS = 15  # Steps on the information of one shared fit, before a model gets its own.
TIE = 1e-6  # Two chi2 this close, relatively, are equal: the first in file order wins.
WIDEST_RATIO = 4.0  # The cap on `ceiling`.
LEAST_UNEXPLAINED = 1e-12  # Keeps V / unexplained finite.


@dataclass(frozen=True)
class Scores:
    """The score tests of some candidates. Arrays are (candidates,), but for the loadings."""

    score: NDArray  # U
    variance: NDArray  # V; NaN for a candidate that is collinear with the model.
    unexplained: NDArray  # V / total: the fraction of its variance that the model leaves.
    total: NDArray  # g'Wg: its variance before the model is projected out.
    loadings: NDArray  # (candidates, parameters): its regression on the model.

    def __getitem__(self, which: Any) -> "Scores":
        return Scores(*(array[which] for array in vars(self).values()))


@dataclass(frozen=True)
class Extensions:
    """The null model with each candidate added."""

    chi2: NDArray  # NaN for a collinear candidate.
    parameters: NDArray  # (candidates, parameters + 1), the candidate's coefficient last.


def first_best(chi2: NDArray) -> int:
    """The index of the largest chi2, or of the first that ties with it. NaN is passed over."""
    best = np.fmax.reduce(chi2)
    return int((chi2 >= best - TIE * abs(best)).argmax())


def by_falling(chi2: NDArray) -> NDArray:
    """The indices in order, led by the `first_best`."""
    order = np.argsort(-chi2, kind="stable")
    if not len(order):
        return order
    leader = first_best(chi2)
    return np.append(leader, order[order != leader])


def variance_left(total: NDArray, explained: NDArray) -> tuple[NDArray, NDArray]:
    """V = total - explained, and the unexplained fraction V / total. V is NaN if collinear."""
    unexplained = np.divide(total - explained, total, out=np.zeros_like(total), where=total > 0)
    return np.where(unexplained >= COLLINEAR, total - explained, np.nan), unexplained


def score_test(null: Fit, design: Design) -> Scores:
    """U and V of each of the design's candidates, in one pass over the samples."""
    score, total, products = design.sum(lambda chunk: null.residuals(chunk).products(chunk.g))
    return scores_from_sums(null, score, total, products @ null.whitener.T)


def scores_from_sums(null: Fit, score: NDArray, total: NDArray, white: NDArray) -> Scores:
    """Score tests from U = `score` and g'Wg = `total`, both (candidates,), and `white`.

    That is g'WZ @ null.whitener.T, (candidates, parameters), so V = g'Wg - |white|^2.
    """
    variance, unexplained = variance_left(total, np.square(white).sum(axis=1))
    return Scores(score, variance, unexplained, total, loadings=white @ null.whitener)


def as_candidates(full: Fit, columns: NDArray) -> Scores:
    """Some of a model's own columns, each as a candidate for the model of the others.

    By the quadratic expansion at the full fit, V = 1 / cov[j, j] and U = beta[j] V, so that
    U^2 / V is the Wald statistic.
    """
    places = parameter_places(full.family, columns)
    covariance = full.covariance[places]
    each = np.arange(len(places))
    variance = 1 / covariance[each, places]
    loadings = -covariance * variance[:, None]
    loadings[each, places] = 0
    unexplained = np.maximum(full.unexplained[places], LEAST_UNEXPLAINED)
    score = full.parameters[places] / full.scale * variance
    return Scores(score, variance, unexplained, variance / unexplained, loadings)


def ceiling(null: Fit, score: NDArray, variance: NDArray, max_deviation: NDArray) -> NDArray:
    """A bound on the ratio of the likelihood-ratio and score statistics, either way up.

    The one-step effect U / V moves no sample's eta by more than |U / V| max_deviation; t is that
    times the family's sensitivity. A weight then changes by at most e^t, which bounds the ratio by
    1 + t/3 + 2t^2/3 for t < 1. Beyond, the ratio tends to 2 under separation; the cap leaves room
    to spare. All arrays are (candidates,).
    """
    if null.family.quadratic:
        return np.ones_like(score)
    t = np.abs(score / variance) * max_deviation * null.sensitivity
    return np.minimum(1 + t / 3 + 2 * t**2 / 3, WIDEST_RATIO)


def likelihood_ratio_test(
    null: Fit, design: Design, scores: Scores, tolerance: float = LOOSE
) -> Extensions:
    """The likelihood-ratio test of adding each candidate, with all the models fitted at once.

    Each starts at the effect U / V, with the other parameters moved to make up for it. For a linear
    trait that is already the exact fit.

    All share the null model's information, with the candidate's own curvature from secants, so a
    step costs two matrix products. The few that do not settle get Newton's method.
    """
    effect = np.nan_to_num(scores.score / scores.variance) * null.scale
    at = np.column_stack([null.parameters - effect[:, None] * scores.loadings, effect])
    if null.family.quadratic:
        return Extensions(scores.score**2 / scores.variance, at)
    loglik = np.where(np.isnan(scores.variance), np.nan, null.loglik)
    best = np.tile(np.append(null.parameters, 0.0), (len(at), 1))  # The parameters at `loglik`.
    unsettled = ~np.isnan(loglik)
    moving = np.flatnonzero(unsettled)
    last_score = scores.score.copy()
    curvature = scores.variance.copy()
    for _ in range(QUICK_STEPS):
        if not len(moving):
            break
        new_loglik, gradient = gradients(null, design.only(moving), at[moving])
        rose = new_loglik >= loglik[moving] - ROUNDING * abs(null.loglik)
        moving = moving[rose]
        new_loglik = new_loglik[rose]
        gradient = gradient[rose]

        # The candidate's score with the null model's parameters projected out, and its slope.
        loadings = scores.loadings[moving]
        white = gradient[:, :-1] @ null.whitener.T
        score = gradient[:, -1] - np.einsum("mk,mk->m", loadings, gradient[:, :-1])
        moved = at[moving, -1] - best[moving, -1]
        secant = (last_score[moving] - score) / np.where(moved == 0, np.inf, moved)
        curvature[moving] = np.clip(secant, curvature[moving] / 2, curvature[moving] * 2)
        best[moving] = at[moving]
        loglik[moving] = new_loglik
        last_score[moving] = score

        step = score / curvature[moving]
        at[moving] += np.column_stack([white @ null.whitener - step[:, None] * loadings, step])
        decrement = np.square(white).sum(axis=1) + score * step
        unsettled[moving] = decrement > tolerance
        loglik[moving] += decrement / 2 * (decrement <= tolerance)
        moving = moving[unsettled[moving]]
    for j in np.flatnonzero(unsettled):
        full = fit(null.family, design.including(int(j)), best[j], np.append(null.free, True))
        at[j] = full.parameters
        loglik[j] = full.loglik
    return Extensions(null.family.chi2(null.loglik, loglik, null.n), at)


def removal_test(full: Fit, design: Design, columns: NDArray) -> NDArray:
    """The likelihood-ratio chi2 of each of these columns of the model, given all the others.

    Each reduced model starts where the quadratic expansion puts it, which is exact for a linear
    trait, and steps by the full model's information with its own coefficient kept at zero. The few
    that do not settle get Newton's method.
    """
    family = full.family
    places = parameter_places(family, columns)
    covariance = full.covariance
    variance = np.where(full.free[places], covariance.diagonal()[places], np.inf)
    slopes = covariance[places] / variance[:, None]  # How the others move with the one that goes.
    at = full.parameters - full.parameters[places, None] * slopes  # (columns, parameters)
    loglik = full.loglik - full.parameters[places] ** 2 / variance / 2
    unsettled = full.free[places] & (not family.quadratic)
    moving = np.flatnonzero(unsettled)
    last_loglik = np.full(len(places), -np.inf)
    for _ in range(QUICK_STEPS):
        if not len(moving):
            break
        loglik[moving], gradient = gradients(full, design, at[moving])
        rose = loglik[moving] >= last_loglik[moving] - ROUNDING * abs(full.loglik)
        moving = moving[rose]
        gradient = gradient[rose]
        step = gradient @ covariance
        step -= step[np.arange(len(moving)), places[moving], None] * slopes[moving]
        at[moving] += step
        last_loglik[moving] = loglik[moving]
        decrement = np.einsum("mk,mk->m", step, gradient)
        unsettled[moving] = decrement > LOOSE
        loglik[moving] += decrement / 2
        moving = moving[unsettled[moving]]
    for j in np.flatnonzero(unsettled):
        others = np.arange(len(full.free)) != places[j]
        loglik[j] = fit(family, design, full.parameters * others, full.free & others).loglik
    return family.chi2(loglik, full.loglik, full.n)


def swap_test(
    full: Fit, scores: Scores, columns: NDArray, left: float = 1.0
) -> tuple[NDArray, NDArray]:
    """Each candidate in the place of one of the model's `columns`, by the quadratic expansion.

    The parameter that goes has estimate beta and variance c. Given the full model,
    the candidate has score u, variance v, and loading a on that parameter. Without the parameter
    these become U = u + a beta / c and V = v + a^2 / c, so chi2 changes by U^2 / V - beta^2 / c.
    Columns that are only in the offset leave a fraction `left` of v and of 1 / c.

    Returns the gains in log-likelihood, (candidates,), which are -inf for a collinear candidate;
    and the parameters, (candidates, parameters + 1), with the candidate's last.
    """
    places = parameter_places(full.family, columns)
    covariance = full.covariance[places]
    each = np.arange(len(places))
    beta = full.parameters[places] / full.scale
    c = covariance[each, places]
    u = scores.score
    v = scores.unexplained * scores.total  # Unlike scores.variance, never NaN.
    a = scores.loadings[each, places]
    c_variance = np.maximum(c * v + a**2, TINY)  # c V
    change = (c * u**2 / left + 2 * beta * a * u - beta**2 * v * left) / c_variance
    gain = full.family.gain(change, full.n)
    effect = (c * u + beta * a) / c_variance
    moves = effect[:, None] * scores.loadings + ((beta - a * effect) / c)[:, None] * covariance
    parameters = np.column_stack([full.parameters - moves * full.scale, effect * full.scale])
    return np.where(c_variance / c >= COLLINEAR * scores.total, gain, -np.inf), parameters


def gradients(model: Fit, design: Design, at: NDArray) -> tuple[NDArray, NDArray]:
    """The log-likelihood, (models,), and its gradient at each row of `at`, (models, parameters).

    If the rows are one longer than the model's, row j ends with the effect of candidate j.
    """
    return evaluate_models(model.family, design, at, len(model.parameters))


def evaluate_models(
    family: Family, design: Design, at: NDArray, size: int
) -> tuple[NDArray, NDArray]:
    """As `gradients`, where the design's own columns and the family have `size` parameters."""
    s, coefficients = Parameters.of(family, at[:, :size])
    extended = at.shape[1] > size

    @np.errstate(all="ignore")
    def terms(chunk: Chunk) -> tuple[NDArray, NDArray]:
        eta = chunk.eta(coefficients)
        if extended:
            eta += at[:, -1:] * chunk.g
        loglik, score, of_nuisance = family.scores(chunk.y, eta, s)
        own = [np.einsum("mi,mi->m", score, chunk.g)] if extended else []
        return loglik, np.column_stack([of_nuisance, np.dot(score, chunk.x.T), *own])

    loglik, gradient = design.sum(terms)
    return loglik - family.ridge * np.square(at).sum(axis=1) / 2, gradient - family.ridge * at
