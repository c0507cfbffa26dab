"""The models that particles visit: their criteria and their greedy moves, each worked out once."""

from collections.abc import Iterable
from dataclasses import dataclass

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.methods.design import CHUNK
from snpsel.methods.models.partition import Problem
from snpsel.methods.select.swarm.fits import BYTES_A_VALUE, Fits, Model, NewtonFits
from snpsel.methods.select.swarm.linear_fits import LinearFits


@dataclass(slots=True)
class Point:
    """What is known of a model that has been visited."""

    value: float  # The criterion; infinite if the variants are collinear.
    weakest: int  # The variant whose loss costs least.
    strongest: int | None = None  # The outsider that best matches the residuals, once it is needed.


class Landscape:
    """It works on this rank alone, with its own copy of the variants on the trait's samples."""

    def __init__(self, problem: Problem, penalties: list[float]) -> None:
        self.penalties = penalties  # By the number of variants.
        self.points: dict[Model, Point] = {}
        self.columns = problem.columns.take(problem.trait.samples).alone()
        self._fits = _fits(problem.trait, self.columns)

    def visit(self, model: Model) -> Point:
        if model not in self.points:
            self.explore([((), model)])
        return self.points[model]

    def explore(self, moves: Iterable[tuple[Model, Model]]) -> None:
        """Visit the models that moves lead to. A move is from a visited model, or the empty one."""
        neighbours: dict[Model, Model] = {}
        for origin, model in moves:
            if model not in self.points:
                neighbours.setdefault(model, origin)
        for model, (deviance, weakest) in self._fits.fit(neighbours).items():
            self.points[model] = Point(deviance + self.penalties[len(model)], weakest)

    def find_greedy_additions(self, models: list[Model]) -> None:
        """Set each model's `strongest`: the outsider g with the greatest |g'r|, r its residuals."""
        models = [model for model in dict.fromkeys(models) if self.points[model].strongest is None]
        for model, variant in zip(models, self._fits.strongest(models), strict=True):
            self.points[model].strongest = variant


def _fits(trait: Trait, columns: Columns) -> Fits:
    """Few samples and variants are kept decoded, which saves the overhead of each small fit."""
    n = len(trait.y)
    quarter_of_memory = columns.features.workers.memory // 4
    if n > CHUNK or n * len(columns) * BYTES_A_VALUE >= quarter_of_memory:
        return NewtonFits(trait, columns, None)
    decoded = columns.decoder()(slice(0, n))
    return (LinearFits if trait.family.quadratic else NewtonFits)(trait, columns, decoded)
