"""The models that particles visit: their criteria and their greedy moves, each worked out once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.design import CHUNK, SplitDesign
from snpsel.methods.select.partition import Problem, carry_over
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import first_best
from snpsel.stats.design import Chunk, Design
from snpsel.stats.fit import COLLINEAR, first_guess, fit

Model = tuple[int, ...]  # Variants, ascending.


def penalty(criterion: str, k: int, n: int, p: int, gamma: float) -> float:
    """For k of p variants, on n samples."""
    if criterion == "ebic":
        return float(
            k * np.log(n) + 2 * gamma * (gammaln(p + 1) - gammaln(k + 1) - gammaln(p - k + 1))
        )
    log_n, log_p = np.log(n), np.log(p)
    each = {"aic": 2, "bic": log_n, "hdbic": log_n * log_p, "hdhqc": 2 * np.log(log_n) * log_p}
    return float(k * each[criterion])


@dataclass
class Point:
    value: float  # The criterion; infinite if the variants are collinear.
    parameters: NDArray
    weakest: int  # The variant whose loss costs least.
    strongest: int | None = None  # The outsider that best matches the residuals, once it is needed.


class Landscape:
    """It works on this rank alone, with its own copy of the variants on the trait's samples."""

    def __init__(self, problem: Problem, penalties: list[float]) -> None:
        self.trait, self.penalties, self.points = problem.trait, penalties, dict[Model, Point]()
        self.columns = columns = problem.columns.take(self.trait.samples).alone()
        self.workers = columns.features.workers
        self._none, self.n = self.columns[:0], len(self.trait.y)
        self._start = first_guess(
            self.trait.family, self.trait.y, len(self.trait.covariates.matrix)
        )
        # Few samples and variants are kept decoded, which saves the overhead of each small fit.
        small = self.n <= CHUNK and self.n * len(columns) * 8 < self.workers.memory // 4
        self._decoded = self.columns.decoder()(slice(0, self.n)) if small else None

    def _design(self, model: Model) -> Design:
        if self._decoded is not None:
            return self.trait.design(self._decoded[list(model)])
        return SplitDesign.of(self.trait, self.columns[list(model)], self._none, self.workers)

    def visit(self, model: Model, neighbour: Model = ()) -> Point:
        """A fit starts from that of a neighbour, which has been visited or is the empty model."""
        if model not in self.points:
            start = self.points[neighbour].parameters if neighbour else self._start
            self.points[model] = self._evaluate(model, carry_over(start, neighbour, model))
        return self.points[model]

    def _evaluate(self, model: Model, start: NDArray) -> Point:
        fitted, own = (
            fit(self.trait.family, self._design(model), start),
            slice(len(self._start), None),
        )
        value = self.trait.family.deviance(fitted.loglik, self.n) + self.penalties[len(model)]
        if (fitted.unexplained[own] < COLLINEAR).any():
            return Point(np.inf, start, -1)
        wald = fitted.parameters[own] ** 2 / np.square(fitted.whitener[:, own]).sum(axis=0)
        return Point(value, fitted.parameters, model[first_best(-wald)] if model else -1)

    def _residuals(self, model: Model) -> NDArray:
        design, coefficients = self._design(model), self.points[model].parameters

        def residuals(chunk: Chunk) -> NDArray:
            return self.trait.family.evaluate(chunk.y, chunk.eta(coefficients), None)[1]

        found = design.collect(residuals)
        return found / max(np.abs(found).max(), 1e-300)

    def look_around(self, models: list[Model]) -> None:
        """Find each model's greedy addition: one pass over the variants serves them all, as X'R."""
        models = [model for model in dict.fromkeys(models) if self.points[model].strongest is None]
        fitting = self.workers.memory // 8 // (16 * max(self.n, len(self.columns)))
        for span in spans(len(models), max(12, fitting)):
            residuals: Any = np.array([self._residuals(model) for model in models[span]])
            if self._decoded is None:
                products = self.columns.score_sums(SampleVectors(np.ones(self.n), residuals))[
                    0, :, 1:
                ].T
            else:
                products = residuals @ self._decoded.T
            for model, row in zip(models[span], np.abs(products, order="C"), strict=True):
                row[list(model)] = -1
                self.points[model].strongest = first_best(row)
