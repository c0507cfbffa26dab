"""The solver of a large cohort: each step multiplies a block of vectors by X' and then by X."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import count as counter

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.mixed.covariance import Approximation, Kinship
from snpsel.methods.mixed.genome import Genome
from snpsel.methods.mixed.ridge import Ridge
from snpsel.methods.mixed.solver import ROUGH, STEADY, TOLERANCE, Solver
from snpsel.methods.relatedness.components import PANEL
from snpsel.methods.scan.refits import HIT
from snpsel.parallel.workers import spans
from snpsel.stats.krylov import Quadrature, conjugate_gradients, dots, lanczos, within
from snpsel.stats.reml import Estimate, by_quadrature
from snpsel.streams import Stream

MOST_STEPS = 1000
REGIONAL = 0.4  # The unevenness from which a component is no preconditioner.
RIDGE_PAYS = 1.0  # From this n h2 / (M (1 - h2)), the steps that it saves pay for its blocks.
MOST_AT_ONCE = 4 * PANEL  # Solves.
MOST_VALUES = 2**23  # Of the variants that are decoded at once.
BYTES_A_VALUE = 80  # Of each sample in each solve.
LARGE_COHORT = 10_000  # Samples. From here on half a panel of probes is enough.
MARGIN = 3  # Times the ratio's error: how far short of a hit's log p a variant is still solved for.
# A scan's solves: as many as take this many samples x markers, or LEAST_SOLVES.
SOLVING_WORK = 1e11
LEAST_SOLVES = 240


def estimate_h2(kinship: Kinship, panels: int, seed: int, journal: Journal) -> Estimate:
    """By REML and Lanczos's method, with random probes. Its error is about SE / sqrt(probes)."""
    weighting = kinship.weighting
    n = len(weighting.y)
    count = PANEL // 2 if n >= LARGE_COHORT else panels * PANEL
    probes = Stream.REML_PROBES.generator(seed).choice([-1.0, 1.0], (count - 1, n))
    start = np.vstack([weighting.y, weighting.project(kinship.relationship.dealt(probes))])
    start = start[dots(start, start) > ROUGH**2 * np.append(0, np.ones(count - 1))]

    def steps() -> Iterator[Quadrature]:
        for done, step in enumerate(lanczos(kinship.times, start), 1):
            journal.progress("Estimating h2", done)
            yield step

    return by_quadrature(steps(), weighting.df, weighting.misfit)


class Iterative(Solver):
    name = "iterative"
    trusted_error = STEADY / 2

    @staticmethod
    def working_memory(genome: Genome) -> int:
        return BYTES_A_VALUE * PANEL * len(genome.samples)

    @staticmethod
    def reml(genome: Genome, kinship: Kinship) -> Estimate:
        return estimate_h2(kinship, genome.panels, genome.seed, genome.journal)

    @cached_property
    def _preconditioner(self) -> Approximation:
        """A component of one region's LD would gather a solve's error on that region's tests."""
        is_wide = self.genome.unevenness < REGIONAL
        return self.kinship.approximation(self.genome.components.vectors[is_wide], self.h2)

    @cached_property
    def _ridge(self) -> Ridge | None:
        genetic = self.h2 * (1 - self.kinship.line_share)
        strength = len(self.genome.samples) * genetic / (len(self.genome.markers) * (1 - genetic))
        return Ridge(self.kinship, self.h2) if strength > RIDGE_PAYS else None

    def solve(
        self, vectors: NDArray, folds: NDArray, task: str, tolerance: float = TOLERANCE
    ) -> NDArray:
        """By conjugate gradients: on V, with K's leading eigenvectors to help, or as a `Ridge`."""
        workers = self.kinship.relationship.workers
        each = BYTES_A_VALUE * vectors.shape[1]
        at_once = int(np.clip(workers.memory // 2 // each // PANEL * PANEL, PANEL, MOST_AT_ONCE))
        done = counter(1)
        solved = np.empty(vectors.shape)
        with workers.borrowing(each * min(at_once, len(vectors)), "the mixed model"):
            for span in spans(len(vectors), at_once):
                solved[span] = self._solve(
                    vectors[span],
                    folds[span],
                    tolerance,
                    lambda: self.genome.journal.progress(task, next(done)),
                )
        return solved

    def _solve(
        self,
        vectors: NDArray,
        folds: NDArray,
        tolerance: float,
        stepped: Callable[[], None],
    ) -> NDArray:
        if self._ridge:
            return self._ridge.solve(vectors, folds, tolerance, MOST_STEPS, stepped)

        def times(v: NDArray, which: NDArray) -> NDArray:
            stepped()
            genetic = self.kinship.times(v, folds[which]) if self.h2 else 0
            return self.h2 * genetic + (1 - self.h2) * v

        def rough_inverse(v: NDArray, which: NDArray) -> NDArray:
            return self._preconditioner.times(v, folds[which])

        is_solved = within(tolerance, 1 - self.h2)
        return conjugate_gradients(times, rough_inverse, vectors, is_solved, MOST_STEPS)

    def information(self, columns: Columns, folds: NDArray, task: str) -> NDArray:
        weighting = self.kinship.weighting
        information = np.empty(len(columns))
        step = int(np.clip(MOST_VALUES // len(weighting.y), 1, MOST_AT_ONCE))
        for span in spans(len(columns), step):
            g = weighting.variants(columns[span])
            information[span] = dots(g, self.solve(g, folds[span], task, ROUGH))
        return information

    @staticmethod
    def worth_solving(log_p: NDArray, ratio_error: NDArray, is_rare: NDArray) -> NDArray:
        """Only hits."""
        return (log_p < HIT / (1 + MARGIN * ratio_error)) & (is_rare | (ratio_error > STEADY))

    @staticmethod
    def most_solves(samples: int, markers: int) -> float:
        return max(LEAST_SOLVES, int(SOLVING_WORK / (samples * markers)))
