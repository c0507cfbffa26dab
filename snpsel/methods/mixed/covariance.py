"""The mixed model's covariance, and solves with it.

The covariates' own model has residuals y - mu and weights W. Everything here is a *weighted*
vector: the trait is y = W^-1/2 (y - mu), and a variant is W^1/2 g, both less their projections on
the weighted covariates. For a linear trait W = I. Then

    cov(y) = sigma^2 V,    V = h2 W^1/2 K W^1/2 / mean(W) + (1 - h2) I,    P = V^-1,

and a variant has the score U = g'Py, with variance sigma^2 g'Pg.

K comes from the markers of the other chromosomes than g's. So there is a V for each *group* of
chromosomes that is left out, and a last one that leaves none out: these are the *systems*.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import count as counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.relatedness.components import PANEL
from snpsel.methods.relatedness.relationship import Relationship
from snpsel.parallel.workers import spans
from snpsel.stats.fit import first_guess, fit
from snpsel.stats.krylov import conjugate_gradients, dots, orthonormal

LEAST_WEIGHT = 1e-9  # Where a covariate separates cases from controls.
# The relative error of a solve, in the norm of V. It is also about the error of a z.
TOLERANCE = 0.005
FINE = 0.002  # For a small cohort's trait. In close relatives a z's error is several times more.
ROUGH = 0.05  # For g'Pg alone, whose error is the square of this.
MOST_STEPS = 1000
MOST_AT_ONCE = 4 * PANEL  # Solves.
BYTES_A_VALUE = 80  # Of each sample in each solve.


@dataclass(frozen=True)
class Weighting:
    """A trait's way into weighted vectors."""

    samples: NDArray
    root: NDArray  # W^1/2, (samples,)
    basis: NDArray  # (covariates, samples): orthonormal, spanning the weighted covariates.
    residuals: NDArray  # y - mu

    @classmethod
    def of(cls, trait: Trait) -> "Weighting":
        design = trait.design()
        null = fit(trait.family, design, first_guess(trait.family, trait.y, len(design.x)))
        residuals = null.residuals(design.chunk)
        root = np.sqrt(np.maximum(residuals.weight, LEAST_WEIGHT))
        basis = np.linalg.qr((design.x * root).T)[0].T
        return cls(trait.samples, root, np.ascontiguousarray(basis), residuals.score * null.scale)

    @property
    def df(self) -> int:
        return len(self.root) - len(self.basis)

    @cached_property
    def y(self) -> NDArray:
        return self.project(self.residuals / self.root)

    @cached_property
    def relative_root(self) -> NDArray:
        """(W / mean(W))^1/2."""
        return self.root / np.sqrt(np.mean(self.root**2))

    def project(self, vectors: NDArray) -> NDArray:
        return vectors - vectors @ self.basis.T @ self.basis

    def variants(self, columns: Columns, samples: NDArray | None = None) -> NDArray:
        """A few, (variants, samples). `samples` are the trait's, as places in another source."""
        decode = columns.take(self.samples if samples is None else samples).decoder()
        return self.project(decode(slice(0, len(self.root))) * self.root)


class Approximation(NamedTuple):
    """P is about Q'AQ + ratio (I - Q'Q).

    The directions Q are leading eigenvectors of K, along which P is far from a multiple of I.
    """

    directions: NDArray  # Q, (directions, samples), orthonormal.
    inverses: NDArray  # A = (QVQ')^-1, (systems, directions, directions)
    ratio: float

    def excess(self, system: NDArray | int) -> NDArray:
        """A - ratio I."""
        return self.inverses[system] - self.ratio * np.eye(len(self.directions))

    def times(self, vectors: NDArray, systems: NDArray) -> NDArray:
        along = np.einsum("vk,vkl->vl", vectors @ self.directions.T, self.excess(systems))
        return self.ratio * vectors + along @ self.directions

    def information(self, vectors: NDArray, systems: NDArray) -> NDArray:
        """g'Pg for each vector g."""
        return dots(vectors, self.times(vectors, systems))


@dataclass(frozen=True)
class Kinship:
    """K in each system, for weighted vectors."""

    relationship: Relationship
    groups: NDArray  # (markers,)
    weighting: Weighting

    @property
    def systems(self) -> int:
        return int(self.groups.max()) + 2

    def times(self, vectors: NDArray, systems: NDArray | None = None) -> NDArray:
        used = None if systems is None else self.groups[:, None] != systems
        root = self.weighting.relative_root
        return self.weighting.project(root * self.relationship.times(root * vectors, used))

    def approximation(self, components: NDArray, h2: float) -> Approximation:
        """From K's leading eigenvectors, (components, samples), with a ratio of 1 for now."""
        root = self.weighting.relative_root
        # What the covariates leave of a component may be mere rounding.
        directions = orthonormal(self.weighting.project(root * components), shortest=TOLERANCE)
        if not len(directions):
            return Approximation(directions, np.zeros((self.systems, 0, 0)), 1.0)
        products = self.relationship.products(root * directions)
        others = (products[self.groups != system] for system in range(self.systems))
        kinship = np.array([x.T @ x / len(x) for x in others])  # QKQ'
        inverses = np.linalg.inv(h2 * kinship + (1 - h2) * np.eye(len(directions)))
        return Approximation(directions, inverses, 1.0)


@dataclass(frozen=True)
class Solver:
    kinship: Kinship
    h2: float
    preconditioner: Approximation
    journal: Journal

    def solve(
        self, vectors: NDArray, systems: NDArray, task: str, tolerance: float = TOLERANCE
    ) -> NDArray:
        """Pv for each vector, in its own system. All ranks take part."""
        workers = self.kinship.relationship.workers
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
                    lambda: self.journal.progress(task, next(done)),
                )
        return solved

    def _solve(
        self, vectors: NDArray, systems: NDArray, tolerance: float, stepped: Callable[[], None]
    ) -> NDArray:
        def times(v: NDArray, which: NDArray) -> NDArray:
            stepped()
            genetic = self.kinship.times(v, systems[which]) if self.h2 else 0
            return self.h2 * genetic + (1 - self.h2) * v

        def rough_inverse(v: NDArray, which: NDArray) -> NDArray:
            return self.preconditioner.times(v, systems[which])

        return conjugate_gradients(
            times, rough_inverse, vectors, 1 - self.h2, tolerance, MOST_STEPS
        )
