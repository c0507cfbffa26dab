"""The models that particles visit: their criteria and their greedy moves, each worked out once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.design import CHUNK, SplitDesign
from snpsel.methods.select.partition import Problem, carry_over
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import first_best
from snpsel.stats.design import Chunk, Design
from snpsel.stats.fit import COLLINEAR, first_guess, fit

Model = tuple[int, ...]  # Variants, ascending.

NO_VARIANT = -1
LEAST_MODELS_A_PASS = 12  # Their residuals fill one panel of the product kernel.
BYTES_A_VALUE = 8
TINY = 1e-300  # In place of a perfect fit's largest residual, which is a divisor.


@dataclass
class Point:
    """What is known of a model that has been visited."""

    value: float  # The criterion; infinite if the variants are collinear.
    parameters: NDArray
    weakest: int  # The variant whose loss costs least.
    strongest: int | None = None  # The outsider that best matches the residuals, once it is needed.


class Landscape:
    """It works on this rank alone, with its own copy of the variants on the trait's samples."""

    def __init__(self, problem: Problem, penalties: list[float]) -> None:
        trait = problem.trait
        self.trait = trait
        self.n = len(trait.y)
        self.penalties = penalties  # By the number of variants.
        self.points: dict[Model, Point] = {}
        self.columns = problem.columns.take(trait.samples).alone()
        self.workers = self.columns.features.workers
        self._no_candidates = self.columns[:0]
        self._start = first_guess(trait.family, trait.y, len(trait.covariates.matrix))
        # Few samples and variants are kept decoded, which saves the overhead of each small fit.
        decoded_bytes = self.n * len(self.columns) * BYTES_A_VALUE
        quarter_of_memory = self.workers.memory // 4
        small = self.n <= CHUNK and decoded_bytes < quarter_of_memory
        self._decoded = self.columns.decoder()(slice(0, self.n)) if small else None

    def _design(self, model: Model) -> Design:
        if self._decoded is not None:
            return self.trait.design(self._decoded[list(model)])
        members = self.columns[list(model)]
        return SplitDesign.of(self.trait, members, self._no_candidates, self.workers)

    def visit(self, model: Model, neighbour: Model = ()) -> Point:
        """The model's Point. A new fit starts from a neighbour's: one visited, or the empty one."""
        if model not in self.points:
            start = self.points[neighbour].parameters if neighbour else self._start
            self.points[model] = self._evaluate(model, carry_over(start, neighbour, model))
        return self.points[model]

    def _evaluate(self, model: Model, start: NDArray) -> Point:
        """Fit the model, for its deviance + penalty and its variant of least Wald statistic."""
        fitted = fit(self.trait.family, self._design(model), start)
        variants = slice(len(self._start), None)  # Their parameters follow the covariates'.
        value = self.trait.family.deviance(fitted.loglik, self.n) + self.penalties[len(model)]
        if (fitted.unexplained[variants] < COLLINEAR).any():
            return Point(np.inf, start, NO_VARIANT)
        variance = np.square(fitted.whitener[:, variants]).sum(axis=0)
        wald = fitted.parameters[variants] ** 2 / variance  # Up to the dispersion.
        weakest = model[first_best(-wald)] if model else NO_VARIANT
        return Point(value, fitted.parameters, weakest)

    def _residuals(self, model: Model) -> NDArray:
        """A visited model's score residuals, (samples,), scaled so that the largest is 1."""
        design = self._design(model)
        coefficients = self.points[model].parameters

        def of_chunk(chunk: Chunk) -> NDArray:
            _, score = self.trait.family.evaluate(chunk.y, chunk.eta(coefficients), None)
            return score

        residuals = design.collect(of_chunk)
        return residuals / max(np.abs(residuals).max(), TINY)

    def find_greedy_additions(self, models: list[Model]) -> None:
        """Set each model's `strongest`: the outsider g with the greatest |g'r|, r its residuals."""
        models = [model for model in dict.fromkeys(models) if self.points[model].strongest is None]
        for span in spans(len(models), self._models_a_pass()):
            residuals = np.array([self._residuals(model) for model in models[span]])
            products = np.abs(self._products(residuals), order="C")
            for model, row in zip(models[span], products, strict=True):
                row[list(model)] = -1  # Below every outsider.
                self.points[model].strongest = first_best(row)

    def _models_a_pass(self) -> int:
        """As many as have room for their residuals and products in an eighth of the memory."""
        bytes_a_model = 2 * BYTES_A_VALUE * max(self.n, len(self.columns))
        return max(LEAST_MODELS_A_PASS, self.workers.memory // 8 // bytes_a_model)

    def _products(self, residuals: NDArray) -> NDArray:
        """g'r, (models, variants), from residuals (models, samples), in one pass over variants."""
        if self._decoded is not None:
            return residuals @ self._decoded.T
        (sums,) = self.columns.score_sums(SampleVectors(np.ones(self.n), residuals))
        return sums[:, 1:].T  # The first sum is g'g.
