"""The solver of a large cohort: each step multiplies a block of vectors by X' and then by X."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import count as counter

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.methods.mixed.covariance import Approximation, Kinship
from snpsel.methods.mixed.genome import Genome
from snpsel.methods.mixed.solver import ROUGH, STEADY, TOLERANCE, Solver
from snpsel.methods.relatedness.components import PANEL
from snpsel.methods.scan.refits import HIT
from snpsel.parallel.workers import spans
from snpsel.stats.krylov import Quadrature, conjugate_gradients, dots, lanczos
from snpsel.stats.reml import Estimate, by_quadrature
from snpsel.streams import Stream

MOST_STEPS = 1000
MOST_AT_ONCE = 4 * PANEL  # Solves.
MOST_VALUES = 2**23  # Of the variants that are decoded at once.
BYTES_A_VALUE = 80  # Of each sample in each solve.
LARGE_COHORT = 10_000  # Samples. From here on half a panel of probes is enough.
MARGIN = 3  # Times the spread: how far short of a hit's log p a variant is still solved for.
# A scan's solves: as many as take this many samples x markers, or LEAST_SOLVES.
SOLVING_WORK = 1e11
LEAST_SOLVES = 240


class Iterative(Solver):
    name = "iterative"
    trusted_spread = STEADY / 2

    @staticmethod
    def working_memory(genome: Genome) -> int:
        return BYTES_A_VALUE * PANEL * len(genome.samples)

    @staticmethod
    def reml(genome: Genome, kinship: Kinship) -> Estimate:
        """By Lanczos's method, with random probes. The error of h2 is about SE / sqrt(probes)."""
        weighting = kinship.weighting
        n = len(weighting.y)
        count = PANEL // 2 if n >= LARGE_COHORT else genome.panels * PANEL
        probes = Stream.REML_PROBES.generator(genome.seed).choice([-1.0, 1.0], (count - 1, n))
        start = np.vstack([weighting.y, weighting.project(genome.relationship.dealt(probes))])
        start = start[dots(start, start) > ROUGH**2 * np.append(0, np.ones(count - 1))]

        def steps() -> Iterator[Quadrature]:
            for done, step in enumerate(lanczos(kinship.times, start), 1):
                genome.journal.progress("Estimating h2", done)
                yield step

        return by_quadrature(steps(), weighting.df, weighting.misfit)

    @cached_property
    def _preconditioner(self) -> Approximation:
        return self.kinship.approximation(self.genome.components.vectors, self.h2)

    def solve(
        self,
        vectors: NDArray,
        systems: NDArray,
        task: str,
        tolerance: float = TOLERANCE,
        preconditioner: Approximation | None = None,
    ) -> NDArray:
        """By conjugate gradients, with K's leading eigenvectors as the usual preconditioner."""
        workers = self.kinship.relationship.workers
        preconditioner = preconditioner or self._preconditioner
        each = BYTES_A_VALUE * vectors.shape[1]
        at_once = int(np.clip(workers.memory // 2 // each // PANEL * PANEL, PANEL, MOST_AT_ONCE))
        done = counter(1)
        solved = np.empty(vectors.shape)
        with workers.borrowing(each * min(at_once, len(vectors)), "the mixed model"):
            for span in spans(len(vectors), at_once):
                solved[span] = self._solve(
                    vectors[span],
                    systems[span],
                    tolerance,
                    preconditioner,
                    lambda: self.genome.journal.progress(task, next(done)),
                )
        return solved

    def _solve(
        self,
        vectors: NDArray,
        systems: NDArray,
        tolerance: float,
        preconditioner: Approximation,
        stepped: Callable[[], None],
    ) -> NDArray:
        def times(v: NDArray, which: NDArray) -> NDArray:
            stepped()
            genetic = self.kinship.times(v, systems[which]) if self.h2 else 0
            return self.h2 * genetic + (1 - self.h2) * v

        def rough_inverse(v: NDArray, which: NDArray) -> NDArray:
            return preconditioner.times(v, systems[which])

        return conjugate_gradients(
            times, rough_inverse, vectors, 1 - self.h2, tolerance, MOST_STEPS
        )

    def information(self, columns: Columns, systems: NDArray, task: str) -> NDArray:
        weighting = self.kinship.weighting
        information = np.empty(len(columns))
        step = int(np.clip(MOST_VALUES // len(weighting.y), 1, MOST_AT_ONCE))
        for span in spans(len(columns), step):
            g = weighting.variants(columns[span])
            information[span] = dots(g, self.solve(g, systems[span], task, ROUGH))
        return information

    def gram(self, vectors: Callable[[], NDArray], system: int) -> None:
        return None

    @staticmethod
    def worth_solving(log_p: NDArray, spread: NDArray, is_rare: NDArray) -> NDArray:
        """Only hits."""
        return (log_p < HIT / (1 + MARGIN * spread)) & (is_rare | (spread > STEADY))

    @staticmethod
    def most_solves(samples: int, markers: int) -> float:
        return max(LEAST_SOLVES, int(SOLVING_WORK / (samples * markers)))
