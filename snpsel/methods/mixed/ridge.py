"""Pv by ridge regression on the markers, where there are many samples for each.

There LD gives K huge eigenvalues, and conjugate gradients on V take hundreds of steps. But write
V = (h2 / M) ZZ' + R, with Z = SX the M weighted markers and R all the rest. Then

    Pv = R^-1 (v - Zb),    where    (Z'R^-1 Z + M / h2) b = Z'R^-1 v,

and that matrix's blocks of neighbouring markers hold the LD. With their inverses as preconditioner
it takes about ten steps. The error e of Pv has e'Ve <= |residual|^2 h2 / M.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.levels import FINEST
from snpsel.genotypes.storage import store, stored_rows
from snpsel.methods.mixed.covariance import Kinship
from snpsel.parallel.workers import spans
from snpsel.stats.families.family import TINY
from snpsel.stats.krylov import Progress, conjugate_gradients, dots

BLOCK = 256  # Markers.
ENOUGH = 25_000  # Samples, to measure a block's LD from. Of more, it takes runs
RUN = 2048  # of so many.
BYTE_ERROR = 1 / 127 / np.sqrt(12)  # The standard deviation of rounding, over the largest value.


class Ridge:
    """At one h2, which is above 0. Vectors are as a `Solver`'s."""

    def __init__(self, kinship: Kinship, h2: float) -> None:
        self.kinship = kinship
        self.h2 = h2
        weighting = kinship.weighting
        levels = kinship.relationship.levels
        self._diagonal = 1 - h2 + h2 * weighting.unshared
        basis = self._beside_covariates(weighting.basis)
        self._covariates = np.linalg.solve(np.linalg.cholesky(basis @ weighting.basis.T), basis)
        self._genetic = h2 * (1 - kinship.line_share)
        weight = np.mean(weighting.shared * self._beside_covariates(weighting.shared[None]))
        is_sampled = np.arange(levels.n) // RUN % max(levels.n // ENOUGH, 1) == 0
        weight /= is_sampled.mean()
        ridge = len(levels) / self._genetic

        def inverse(_: slice, gram: NDArray) -> NDArray:
            found = np.linalg.inv(weight * gram + ridge * np.eye(len(gram)))
            return (found + found.T) / 2

        self._blocks = spans(len(levels), BLOCK)
        grams = levels.grams(self._blocks, levels.own(is_sampled.astype(int)), inverse)
        shape = len(levels), BLOCK
        self._inverses = store(grams, shape, np.float32, levels.workers)

    def _beside_covariates(self, vectors: NDArray) -> NDArray:
        """R^-1 v, before the covariates are projected out. Each line takes Sherman and Morrison."""
        kinship = self.kinship
        solved = vectors / self._diagonal
        if share := self.h2 * kinship.line_share:
            shared, lines = kinship.weighting.shared, kinship.lines
            shrinkage = share / (1 + share * np.bincount(lines, shared**2 / self._diagonal))
            for row in solved:
                row -= (
                    shared / self._diagonal * (shrinkage * np.bincount(lines, shared * row))[lines]
                )
        return solved

    def _precision(self, vectors: NDArray) -> NDArray:
        """R^-1 v"""
        solved = self._beside_covariates(vectors)
        solved -= vectors @ self._covariates.T @ self._covariates
        return solved

    def solve(
        self,
        vectors: NDArray,
        folds: NDArray,
        tolerance: float,
        most_steps: int,
        stepped: Callable[[], None],
    ) -> NDArray:
        relationship = self.kinship.relationship
        shared = self.kinship.weighting.shared
        used = self.kinship.groups != folds[:, None]  # (vectors, markers)
        ridge = used.sum(axis=1) / self._genetic
        fine = relationship.digits
        rough = 1 if fine < FINEST else FINEST  # Only a large cohort needs the time that it saves.
        is_one = not vectors.strides[0]  # The trait, for each fold.
        weighted = self._precision(vectors[:1] if is_one else vectors)
        total = dots(vectors, np.broadcast_to(weighted, vectors.shape))
        scores = relationship.products(shared * weighted, FINEST if is_one else fine).T * used
        errors = np.full(len(vectors), np.inf)  # The bound on each one's, over the tolerance.

        def is_solved(now: Progress) -> NDArray:
            allowed = tolerance**2 * np.abs(total[now.which] - now.energy) * ridge[now.which]
            errors[now.which] = np.sqrt(dots(now.residual, now.residual) / (allowed + TINY))
            return errors[now.which] <= 1

        def times(b: NDArray, which: NDArray) -> NDArray:
            """Any direction will do, so it may be rounded roughly. So may Zb, once that is safe."""
            stepped()
            b[:] = relationship.levels.rounded(b.T, rough).T
            fitted = relationship.combinations(b.T, rough)
            fitted *= shared
            fitted = self._precision(fitted)
            fitted *= shared
            most = np.maximum(fitted.max(axis=1), -fitted.min(axis=1))
            noise = most * BYTE_ERROR / np.sqrt(dots(fitted, fitted) / len(shared) + TINY)
            is_rough = (
                noise * errors[which] < 1 / 2
            )  # By each vector, whatever is solved beside it.
            product = np.empty(b.shape)
            for digits, own in ((rough, is_rough), (fine, ~is_rough)):
                if own.any():
                    product[own] = relationship.products(
                        fitted if own.all() else fitted[own], digits
                    ).T
            return product * used[which] + ridge[which, None] * b

        def rough_inverse(residual: NDArray, which: NDArray) -> NDArray:
            guess = np.empty(residual.shape)
            for block in self._blocks:
                inverse = stored_rows(self._inverses, block)
                guess[:, block] = residual[:, block] @ inverse[:, : len(inverse)]
                self._inverses.release()
            return guess * used[which]

        b = conjugate_gradients(times, rough_inverse, scores, is_solved, most_steps)
        return self._precision(vectors - shared * relationship.combinations(b.T))
