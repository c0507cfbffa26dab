"""A log-likelihood's quadratic expansion, and the fits of many subsets of its columns at once.

About the parameters b0, with gradient u and information H there,

    loglik(b) = loglik(b0) + u'(b - b0) - (b - b0)'H(b - b0) / 2.

That is exact for a linear trait. For any other it gives each subset a start, and a curvature to
step by, so that none needs an information matrix of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.stats.candidates import Scores, evaluate_models, scores_from_sums
from snpsel.stats.design import Chunk, Design
from snpsel.stats.families import Family
from snpsel.stats.families.family import TINY
from snpsel.stats.fit import LOOSE, ROUNDING, Fit, fit, inverse_root
from snpsel.stats.krylov import dots

MOST_STEPS = 30  # On the shared information, before a model gets Newton's method.


class SubsetFits(NamedTuple):
    loglik: NDArray  # (models,)
    parameters: NDArray  # (models, parameters), zero where a model lacks the column.


@dataclass(frozen=True)
class Expansion:
    family: Family
    at: NDArray  # b0, (parameters,)
    loglik: float
    gradient: NDArray
    information: NDArray

    @classmethod
    def of(
        cls, fitted: Fit, scores: Scores | None = None, gram: NDArray | None = None
    ) -> "Expansion":
        """About a fit, with the candidates of some `scores` beside it at an effect of zero.

        `gram` is their g'Wg. Without it only the diagonal is right, so only one may be kept.
        """
        at = fitted.parameters
        if scores is None:
            return cls(fitted.family, at, fitted.loglik, np.zeros(len(at)), fitted.information)
        with_basis = scores.loadings @ fitted.information
        gram = np.diag(scores.total) if gram is None else gram
        return cls(
            fitted.family,
            at=np.append(at, np.zeros(len(gram))),
            loglik=fitted.loglik,
            gradient=np.append(np.zeros(len(at)), scores.score * fitted.scale),
            information=np.block([[fitted.information, with_basis.T], [with_basis, gram]]),
        )

    def evaluate(self, at: NDArray) -> tuple[NDArray, NDArray]:
        """The log-likelihood and its gradient at each row of `at`, (models, parameters)."""
        move = at - self.at
        gradient = self.gradient - move @ self.information
        return self.loglik + dots(move, self.gradient + gradient) / 2, gradient

    def places(self, variants: list[int], selection: Sequence[int] | NDArray) -> NDArray:
        """The parameters of the model that keeps a `selection` of the last columns, `variants`."""
        fixed = len(self.at) - len(variants)
        order = np.argsort(variants)
        found = order[np.searchsorted(variants, selection, sorter=order)]
        return np.append(np.arange(fixed), fixed + found)

    def only(self, places: NDArray, others_stay: bool = False) -> "Expansion":
        """In these parameters, in this order, with the others at zero or where they are."""
        at = self.at[None] * others_stay
        at[0, places] = self.at[places]
        (loglik,), (gradient,) = self.evaluate(at)
        information = self.information[np.ix_(places, places)]
        return Expansion(self.family, self.at[places], loglik, gradient[places], information)

    def of_coefficients(self) -> tuple[NDArray, NDArray]:
        """Their gradient and information, with the nuisance parameters at their best."""
        k = self.family.nuisance
        information = self.information
        loadings = np.linalg.solve(information[:k, :k], information[:k, k:])
        gradient = self.gradient[k:] - self.gradient[:k] @ loadings
        return gradient, information[k:, k:] - information[k:, :k] @ loadings

    def fit_subsets(self, design: Design, kept: NDArray) -> SubsetFits:
        """The maximum-likelihood fits of some models. `kept`, (models, parameters), marks theirs.

        The work is least if they differ in few columns.
        """
        inverses = _Inverses(self.information, kept)
        at = self.at * kept
        loglik, gradient = self.evaluate(at)
        step = inverses.times(gradient)
        if self.family.quadratic:
            return SubsetFits(loglik + dots(step, gradient) / 2, at + step)
        fits, unsettled = _climb_together(self.family, design, inverses, at + step)
        for j in np.flatnonzero(unsettled):
            start = fits.parameters[j] if np.isfinite(fits.loglik[j]) else at[j]
            alone = fit(self.family, design, start, kept[j], LOOSE)
            fits.loglik[j] = alone.loglik
            fits.parameters[j] = alone.parameters
        return fits


class Extended(NamedTuple):
    """A fitted model, with all of some candidates beside it at an effect of zero."""

    expansion: Expansion  # The candidates are its last parameters.
    scores: Scores
    gram: NDArray  # (candidates, candidates): g'Wg given the model. Its diagonal is V.


def extend(null: Fit, design: Design) -> Extended:
    """With the design's candidates, in one pass over the samples."""

    def terms(chunk: Chunk) -> tuple[NDArray, ...]:
        residuals = null.residuals(chunk)
        return *residuals.products(chunk.g), residuals.gram(chunk.g)

    score, total, with_basis, products = design.sum(terms)
    products = products + null.family.ridge * np.eye(len(score))
    white = with_basis @ null.whitener.T
    scores = scores_from_sums(null, score, total, white)
    return Extended(Expansion.of(null, scores, products), scores, products - white @ white.T)


class _Inverses:
    """The inverse of each model's block of the information, by the Schur complement.

    The columns that all models share are factorised once. Each model inverts what those leave of
    its own further ones.
    """

    def __init__(self, information: NDArray, kept: NDArray) -> None:
        self.shared = kept.all(axis=0)
        self.further = further = ~self.shared
        self.whitener = inverse_root(information[np.ix_(self.shared, self.shared)])
        self.white = information[np.ix_(further, self.shared)] @ self.whitener.T
        left = information[np.ix_(further, further)] - self.white @ self.white.T
        both = kept[:, further, None] & kept[:, None, further]
        self.own = np.linalg.inv(np.where(both, left, np.eye(len(left)))) * both

    def times(self, gradient: NDArray) -> NDArray:
        """Each model's Newton step. Both are (models, parameters)."""
        white = gradient[:, self.shared] @ self.whitener.T
        left = gradient[:, self.further] - white @ self.white.T
        own = np.einsum("mjk,mk->mj", self.own, left)
        step = np.empty(gradient.shape)
        step[:, self.further] = own
        step[:, self.shared] = (white - own @ self.white) @ self.whitener
        return step


class _Secant(NamedTuple):
    """One step of each model. A model that stayed where it was has zeros."""

    move: NDArray  # (models, parameters)
    fall: NDArray  # Of the gradient.
    weight: NDArray  # 1 / move'fall, (models,)


def _climb_together(
    family: Family, design: Design, inverses: _Inverses, start: NDArray
) -> tuple[SubsetFits, NDArray]:
    """The BFGS method for each row of `start`, with one pass over the samples for all in a step.

    A step that lowers the likelihood is halved. Also marks the models that did not settle.
    """
    size = start.shape[1]
    at = start.copy()
    loglik, gradient = evaluate_models(family, design, at, size)
    is_lost = ~np.isfinite(loglik + gradient.sum(axis=1))
    gradient[is_lost] = 0
    secants: list[_Secant] = []
    length = np.ones(len(at))
    while True:
        step = _bfgs_step(gradient, inverses, secants)
        decrement = dots(step, gradient)
        unsettled = decrement > LOOSE
        if not unsettled.any() or len(secants) == MOST_STEPS:
            break
        moving = np.flatnonzero(unsettled)
        trial = at[moving] + length[moving, None] * step[moving]
        new_loglik, new_gradient = evaluate_models(family, design, trial, size)
        rose = new_loglik >= loglik[moving] - ROUNDING * np.abs(loglik[moving])
        length[moving] = np.where(rose, 1, length[moving] / 2)
        moved = moving[rose]
        move, fall = np.zeros((2, *at.shape))
        move[moved] = trial[rose] - at[moved]
        fall[moved] = gradient[moved] - new_gradient[rose]
        curvature = dots(move, fall)
        secants.append(_Secant(move, fall, (curvature > 0) / np.maximum(curvature, TINY)))
        at[moved] = trial[rose]
        loglik[moved] = new_loglik[rose]
        gradient[moved] = new_gradient[rose]
    settled = ~unsettled
    fits = SubsetFits(loglik + settled * decrement / 2, at + settled[:, None] * step)
    return fits, unsettled | is_lost


def _bfgs_step(gradient: NDArray, inverses: _Inverses, secants: list[_Secant]) -> NDArray:
    """The gradient times the inverse information as the secants amend it: Nocedal's two loops."""
    shares = []
    for move, fall, weight in reversed(secants):
        shares.append(weight * dots(move, gradient))
        gradient = gradient - shares[-1][:, None] * fall
    step = inverses.times(gradient)
    for (move, fall, weight), share in zip(secants, reversed(shares), strict=True):
        step += (share - weight * dots(fall, step))[:, None] * move
    return step
