"""The fits of a linear trait on decoded variants, a whole iteration's models at a time.

The covariates are projected out once. A model's residuals are then r = y - Xb, so that
g'r = g'y - (g'X) b. Particles share most of their variants, so each one's row of the Gram matrix is
kept, and a greedy step costs a sum of a few rows in place of a pass over the samples.
"""

from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.kernels.stepwise import strongest_outsider
from snpsel.methods.select.swarm.fits import (
    BYTES_A_VALUE,
    NO_VARIANT,
    Model,
    Visited,
    passes,
    strongest_outsiders,
)
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import TIE
from snpsel.stats.families.family import TINY
from snpsel.stats.least_squares import fit_each

VALUES_AT_ONCE = 2**18  # Of the variants that are worked on together, so that they stay in cache.
NO_ROW = -1


class LinearFits:
    """`decoded` is the columns' values, (variants, samples), and is overwritten."""

    def __init__(self, trait: Trait, columns: Columns, decoded: NDArray) -> None:
        variants, n = decoded.shape
        self._columns = columns
        self._workers = columns.features.workers
        self._blocks = spans(variants, max(1, VALUES_AT_ONCE // n))
        self._total = np.einsum("mi,mi->m", decoded, decoded)
        basis = np.linalg.qr(trait.covariates.matrix.T)[0]  # (samples, covariates)
        for block in self._blocks:
            decoded[block] -= np.dot(decoded[block] @ basis, basis.T)
        y = trait.y if trait.offset is None else trait.y - trait.offset
        self._x = decoded
        self._y = y - basis @ (y @ basis)
        self._scores = self._x @ self._y
        self._effects: dict[Model, NDArray] = {}
        room = self._workers.memory // 8 // (BYTES_A_VALUE * variants)
        self._gram = np.empty((min(room, variants), variants))  # Filled from the top, on demand.
        self._row_of = np.full(variants, NO_ROW)

    def fit(self, neighbours: dict[Model, Model]) -> dict[Model, Visited]:
        """Least squares needs no start. Models of one size are fitted together."""
        fitted: dict[Model, Visited] = {}
        for size, group in groupby(sorted(neighbours, key=len), len):
            models = list(group)
            at_once = max(1, VALUES_AT_ONCE // (len(self._y) * max(size, 1)))
            for span in spans(len(models), at_once):
                fitted.update(zip(models[span], self._fit(models[span]), strict=True))
        return fitted

    def _fit(self, models: list[Model]) -> list[Visited]:
        n = len(self._y)
        members = np.array(models, np.intp)  # (models, size)
        fits = fit_each(self._x[members], self._y, self._total[members])
        self._effects.update(zip(models, fits.effects, strict=True))
        deviance = np.where(fits.is_collinear, np.inf, n * np.log(np.maximum(fits.rss / n, TINY)))
        weakest = np.full(len(models), NO_VARIANT)
        if members.size:
            is_least = fits.loss <= (1 + TIE) * fits.loss.min(axis=1, keepdims=True)
            first = members[np.arange(len(models)), is_least.argmax(axis=1)]
            weakest = np.where(fits.is_collinear, NO_VARIANT, first)
        return list(map(Visited, deviance.tolist(), weakest.tolist()))

    def strongest(self, models: list[Model]) -> list[int]:
        if not self._extend_gram(np.array(sorted(set().union(*models)), np.intp)):
            return self._strongest_from_residuals(models)
        known = self._scores, self._gram, self._row_of
        return [
            strongest_outsider(*known, np.array(model, np.intp), self._effects[model], TIE)
            for model in models
        ]

    def _extend_gram(self, variants: NDArray) -> bool:
        """See that these variants have their rows, unless there is no room for them."""
        new = variants[self._row_of[variants] == NO_ROW]
        first = self._row_of.max() + 1
        if first + len(new) > len(self._gram):
            return False
        self._row_of[new] = first + np.arange(len(new))
        rows = self._gram[first : first + len(new)]
        x = self._x[new]

        def fill(block: slice) -> None:
            rows[:, block] = np.dot(x, self._x[block].T)

        self._workers.map(fill, self._blocks if len(new) else [])
        return True

    def _strongest_from_residuals(self, models: list[Model]) -> list[int]:
        found = []
        for span in passes(len(models), self._columns):
            fitted = [self._effects[model] @ self._x[list(model)] for model in models[span]]
            found += strongest_outsiders(models[span], (self._y - np.array(fitted)) @ self._x.T)
        return found
