"""Fits of some variants S in one system, from their Gram matrix G = g_S'P g_S:

    b = G^-1 g_S'Py,    Py given S = Py - P g_S b,    y'Py given S = y'Py - b'g_S'Py.

Each entry of a steady system's G has a small error, but in a z those add up over all the fitted
effects. So the fitted vector f = g_S b is solved for now and then, as an *anchor*. With P~ for the
approximation and D = (P - P~)f, putting Py - D for Py and y'Py - f'D for y'Py leaves only the fit's
change since then approximate.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.mixed.dominant import DOMINANT, CloseFit, fit_closely
from snpsel.methods.select.related.metric import Metric

DRIFT = 0.05  # The expected error of a z, from which a system gets a new anchor.
NOTHING_LEFT = 1e-10  # Of y'Py. With less, the given variants explain the whole trait.
RIDGE = 1e-9  # Lets G be inverted with a collinear variant.

Given = tuple[int, ...]  # Ascending.


class Fitted(NamedTuple):
    system: int
    variants: Given
    is_solved: bool  # Whether G comes from solves.
    gram: NDArray  # G, (variants, variants)
    inverse: NDArray
    effects: NDArray  # b, (variants,)
    explained: float  # b'Gb
    left: float  # y'Py given the variants.


@dataclass
class _System:
    """What is known of the variants of one system that have entered."""

    py: NDArray  # With the anchor's correction, as are the next two.
    ypy: float
    score: NDArray = field(default_factory=lambda: np.empty(0))  # g'Py
    gram: NDArray = field(default_factory=lambda: np.empty((0, 0)))  # g_i'T_j
    places: dict[int, int] = field(default_factory=dict)  # Of each variant in those.
    anchor: dict[int, float] = field(default_factory=dict)  # Its effects, by variant.

    def at(self, variants: Iterable[int]) -> list[int]:
        return [self.places[variant] for variant in variants]


class LeastSquares:
    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.model = model = metric.model
        self.ypy = model.stored.solved @ model.weighting.y  # (systems,)
        self.anchors = np.zeros(len(self.ypy), int)  # How many each system has had.
        self._systems = [_System(*each) for each in zip(model.stored.solved, self.ypy, strict=True)]
        self._close: dict[tuple[int, Given], CloseFit] = {}

    def enter(self, system: int, variants: Iterable[int]) -> None:
        """Extend the system's Gram matrix to these of its variants."""
        metric = self.metric
        known = self._systems[system]
        old = list(known.places)
        new = sorted(set(variants) - known.places.keys())
        if not new:
            return
        gram = np.pad(known.gram, (0, len(new)))
        right, below = gram[:, len(old) :], gram[len(old) :, : len(old)]
        for span in metric.batches(len(new)):
            right[:, span] = metric.dots(old + new, metric.times(system, new[span]))
        if metric.is_steady[system]:
            below[:] = right[: len(old)].T
        else:
            for span in metric.batches(len(old)):
                below[:, span] = metric.dots(new, metric.solved(system, old[span]))
        known.gram = gram
        known.score = np.append(known.score, metric.dots(new, known.py[None]))
        known.places = {variant: place for place, variant in enumerate(old + new)}

    def fit(self, system: int, variants: Iterable[int]) -> Fitted:
        """With any variant of another chromosome, all are solved for.

        Such a one is among the system's markers, or in LD with them, where the approximation fails.
        """
        metric = self.metric
        variants = tuple(sorted(variants))
        if (metric.systems[list(variants)] == system).all():
            self.enter(system, variants)
            known = self._systems[system]
            at = known.at(variants)
            is_solved = not metric.is_steady[system]
            gram, score, ypy = known.gram[np.ix_(at, at)], known.score[at], known.ypy
        else:
            is_solved = True
            gram = metric.dots(variants, metric.solved(system, variants))
            score = metric.dots(variants, self.model.stored.solved[[system]])[:, 0]
            ypy = self.ypy[system]
        inverse = np.linalg.inv(gram + RIDGE * np.diag(gram.diagonal()))
        effects = inverse @ score
        explained = float(score @ effects)
        if explained > DOMINANT * ypy and not self.model.trait.is_binary:
            if (system, variants) not in self._close:
                columns = metric.columns[list(variants)]
                self._close[system, variants] = fit_closely(self.model, columns, system)
            gram, effects, _, left = self._close[system, variants]
            inverse = np.linalg.inv(gram + RIDGE * np.diag(gram.diagonal()))
            return Fitted(system, variants, True, gram, inverse, effects, ypy - left, left)
        return Fitted(
            system, variants, is_solved, gram, inverse, effects, explained, ypy - explained
        )

    def residual(self, fitted: Fitted) -> NDArray:
        """Py given the variants, (samples,)."""
        system = fitted.system
        if close := self._close.get((system, fitted.variants)):
            return close.py
        if fitted.is_solved:
            solved = self.metric.solved(system, fitted.variants)
            return self.model.stored.solved[system] - fitted.effects @ solved
        return self._systems[system].py - self._rough(system, fitted.variants, fitted.effects)

    def _rough(self, system: int, variants: Given, effects: NDArray) -> NDArray:
        """P~ g_S b, (samples,)."""
        f = self.metric.combination(variants, effects)
        return self.model.approximation.times(f[None], np.array([system]))[0]

    def dispersion(self, fitted: Fitted) -> float:
        """sigma^2 given the variants. A binary trait's weights allow for them instead."""
        df = self.model.weighting.df
        whole = float(self.model.weighting.dispersion(self.ypy[fitted.system]))
        if self.model.trait.is_binary:
            return whole
        return max(fitted.left / max(df - len(fitted.variants), 1), NOTHING_LEFT * whole)

    def share(self, explained: NDArray | float) -> NDArray:
        """The share of the trait's variance that a fit with this b'Gb explains: about f'f / y'y."""
        weighting = self.model.weighting
        total = weighting.effective_df * weighting.dispersion(weighting.yy)
        return explained / (self.model.stored.ratio * total)

    def settle(self, selected: Sequence[int]) -> None:
        """Give a new anchor to each steady system whose fit has drifted, side by side.

        An atypical variant's test has a factor of its own for g'Pg, so that part of D is left out.
        """
        metric = self.metric
        drifted = []
        for system, members in metric.by_system(selected).items():
            if metric.is_steady[system]:
                fitted = self.fit(system, members)
                if self._drift(fitted) > DRIFT:
                    drifted.append(fitted)
        if not drifted:
            return
        systems = np.array([fitted.system for fitted in drifted])
        f = np.array([metric.combination(each.variants, each.effects) for each in drifted])
        solved = self.model.solve_fitted(f, systems, "Solving for the selection")
        for fitted, vector, exact in zip(drifted, f, solved, strict=True):
            system = fitted.system
            scaled = fitted.effects * metric.own_factors(fitted.variants)
            error = exact - self._rough(system, fitted.variants, scaled)
            known = self._systems[system]
            if not self.anchors[system]:
                metric.columns.features.workers.reserve(error.nbytes, "the selected variants")
            known.py = self.model.stored.solved[system] - error
            known.ypy = self.ypy[system] - vector @ error
            known.score = metric.dots(list(known.places), known.py[None])[:, 0]
            known.anchor = dict(zip(fitted.variants, fitted.effects.tolist(), strict=True))
            self.anchors[system] += 1

    def _drift(self, fitted: Fitted) -> float:
        """The expected error of a z: spread * sqrt(d'Gd / 2 sigma^2), for a change d in b.

        Off its diagonal, the errors of G have half the variance of those on it.
        """
        known = self._systems[fitted.system]
        change = np.zeros(len(known.places))
        change[known.at(fitted.variants)] = fitted.effects
        change[known.at(known.anchor)] -= list(known.anchor.values())
        chi2 = abs(change @ known.gram @ change) / self.dispersion(fitted)
        return self.model.stored.spread * float(np.sqrt(chi2 / 2))
