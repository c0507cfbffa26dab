"""The fits of the models that particles visit, one at a time, for any family and any cohort."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.design import SplitDesign
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import first_best
from snpsel.stats.design import Chunk, Design
from snpsel.stats.families.family import TINY
from snpsel.stats.fit import COLLINEAR, first_guess, fit
from snpsel.stats.parameters import Parameters, carry_over

Model = tuple[int, ...]  # Variants, ascending.

NO_VARIANT = -1
LEAST_MODELS_A_PASS = 12  # Their residuals fill one panel of the product kernel.
BYTES_A_VALUE = 8


class Visited(NamedTuple):
    deviance: float  # Infinite if the variants are collinear.
    weakest: int  # The variant of least Wald statistic.


class Fits(Protocol):
    def fit(self, neighbours: dict[Model, Model]) -> dict[Model, Visited]:
        """Fit new models. Each comes with a neighbour to start from: one fitted, or the empty."""

    def strongest(self, models: list[Model]) -> list[int]:
        """For fitted models, the outsider g with the greatest |g'r|, r the model's residuals."""


def strongest_outsiders(models: list[Model], products: NDArray) -> list[int]:
    """From g'r, (models, variants)."""
    sizes = np.abs(products, order="C")
    for model, row in zip(models, sizes, strict=True):
        row[list(model)] = -1  # Below every outsider.
    return [first_best(row) for row in sizes]


def passes(models: int, columns: Columns) -> list[slice]:
    """Runs of models that have room for their residuals and products in an eighth of the memory."""
    bytes_a_model = 2 * BYTES_A_VALUE * max(columns.features.n, len(columns))
    fitting = columns.features.workers.memory // 8 // bytes_a_model
    return spans(models, max(LEAST_MODELS_A_PASS, fitting))


class NewtonFits:
    """`decoded` is the columns' values, (variants, samples), if they are few enough to keep."""

    def __init__(self, trait: Trait, columns: Columns, decoded: NDArray | None) -> None:
        self._trait = trait
        self._columns = columns
        self._decoded = decoded
        self._no_candidates = columns[:0]
        self._start = first_guess(trait.family, trait.y, len(trait.covariates.matrix))
        self._parameters: dict[Model, NDArray] = {}

    def fit(self, neighbours: dict[Model, Model]) -> dict[Model, Visited]:
        return {model: self._fit(model, neighbour) for model, neighbour in neighbours.items()}

    def strongest(self, models: list[Model]) -> list[int]:
        found = []
        for span in passes(len(models), self._columns):
            residuals = np.array([self._residuals(model) for model in models[span]])
            found += strongest_outsiders(models[span], self._products(residuals))
        return found

    def _design(self, model: Model) -> Design:
        if self._decoded is not None:
            return self._trait.design(self._decoded[list(model)])
        members = self._columns[list(model)]
        return SplitDesign.of(self._trait, members, self._no_candidates, members.features.workers)

    def _fit(self, model: Model, neighbour: Model) -> Visited:
        family = self._trait.family
        known = self._parameters[neighbour] if neighbour else self._start
        start = carry_over(known, neighbour, model)
        fitted = fit(family, self._design(model), start)
        variants = slice(len(self._trait.covariates.matrix), None)
        if (fitted.of_columns(fitted.unexplained)[variants] < COLLINEAR).any():
            self._parameters[model] = start
            return Visited(np.inf, NO_VARIANT)
        self._parameters[model] = fitted.parameters
        wald = (fitted.coefficients / fitted.standard_errors)[variants] ** 2
        weakest = model[first_best(-wald)] if model else NO_VARIANT
        return Visited(family.deviance(fitted.loglik, fitted.n), weakest)

    def _residuals(self, model: Model) -> NDArray:
        """A fitted model's score residuals, (samples,), scaled so that the largest is 1."""
        family = self._trait.family
        nuisance, coefficients = Parameters.of(family, self._parameters[model])

        def of_chunk(chunk: Chunk) -> NDArray:
            _, score = family.evaluate(chunk.y, chunk.eta(coefficients), nuisance)
            return score

        residuals = self._design(model).collect(of_chunk)
        return residuals / max(np.abs(residuals).max(), TINY)

    def _products(self, residuals: NDArray) -> NDArray:
        """g'r, (models, variants), from residuals (models, samples), in one pass over variants."""
        if self._decoded is not None:
            return residuals @ self._decoded.T
        (sums,) = self._columns.score_sums(SampleVectors(np.ones(residuals.shape[1]), residuals))
        return sums[:, 1:].T  # The first sum is g'g.
