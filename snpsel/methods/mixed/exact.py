"""The solver of a small cohort: K in full, and the Cholesky factor of each fold's V.

With V = LL' and the covariates' basis B, the *whitened* vector of v is L^-1 v less its projection
on L^-1 B. The product of two whitened vectors is v'Pw. Matrices are in single precision, which
leaves a z right to five digits or so.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.methods.mixed.covariance import Kinship
from snpsel.methods.mixed.genome import BAND, Genome
from snpsel.methods.mixed.solver import STEADY, TOLERANCE, Solver
from snpsel.parallel.workers import one_blas_thread, spans
from snpsel.stats.cholesky import Cholesky
from snpsel.stats.reml import Estimate, by_tridiagonal
from snpsel.stats.tails import chi2_log_p

MOST_SAMPLES = 3000  # The time grows with their cube.
ALWAYS = 1500  # Samples, up to which it is quick enough for any cohort.
MATRICES = 4  # Of samples x samples, that must fit in memory.
AT_ONCE = 512  # Vectors in one task of a thread.
LAPACK_BLOCK = 64
Z_ERROR = 0.005  # The standard deviation of a z's error, from which it is solved for.


class _Factor(NamedTuple):
    root: Cholesky  # L
    covariates: NDArray  # (covariates, samples): orthonormal, spanning L^-1 B.

    def whiten(self, vectors: NDArray) -> NDArray:
        """It overwrites them, and they must be float32."""
        white = self.root.forward(vectors)
        white -= white @ self.covariates.T @ self.covariates
        return white


class Exact(Solver):
    name = "exact"
    trusted_error = 0.0

    def __init__(self, genome: Genome, kinship: Kinship, h2: float) -> None:
        super().__init__(genome, kinship, h2)
        self._workers = kinship.relationship.workers
        self._factors: dict[int, _Factor] = {}  # By fold: the latest, as far as there is room.

    @staticmethod
    def working_memory(genome: Genome) -> int:
        return MATRICES * genome.matrix_bytes

    @staticmethod
    def reml(genome: Genome, kinship: Kinship) -> Estimate:
        """Householder's reduction of K, bordered by y so that y gives the first basis vector."""
        from scipy.linalg.lapack import ssytrd  # Slow to import.

        weighting = kinship.weighting
        n = len(weighting.y)
        bordered = np.zeros((n + 1, n + 1), np.float32)
        bordered[0, 1:] = weighting.y / np.sqrt(weighting.yy)
        k = bordered[1:, 1:]
        k[:] = _matrix(genome, kinship, kinship.folds - 1)
        for band in spans(n, BAND):  # numpy is slow to mirror a whole triangle.
            k[: band.start, band] = k[band, : band.start].T
        basis = weighting.basis.astype(np.float32)
        k -= k @ basis.T @ basis
        k -= basis.T @ (basis @ k)
        genome.journal.progress("Estimating h2", 1)
        with one_blas_thread():
            reduced = ssytrd(bordered.T, lower=True, lwork=LAPACK_BLOCK * n, overwrite_a=True)
        _, diagonal, beside, *_ = reduced
        return by_tridiagonal(
            diagonal[1:], beside[1:], weighting.yy, weighting.df, weighting.misfit
        )

    def _factor(self, fold: int) -> _Factor:
        v = _matrix(self.genome, self.kinship, fold)
        v *= self.h2
        v[np.diag_indices(len(v))] += 1 - self.h2
        root = Cholesky(v)
        covariates = root.forward(self.kinship.weighting.basis.astype(np.float32))
        return _Factor(root, np.ascontiguousarray(np.linalg.qr(covariates.T)[0].T))

    def _ready(self, folds: list[int]) -> Iterator[list[int]]:
        """As many of the folds at a time as there is room for, with their factors at hand."""
        _ = self.genome.products  # Before threads ask for it.
        room = self.genome.room
        for some in (folds[span] for span in spans(len(folds), room)):
            new = [fold for fold in some if fold not in self._factors]
            idle = [fold for fold in self._factors if fold not in some]
            for fold in idle[: max(len(self._factors) + len(new) - room, 0)]:
                del self._factors[fold]
            self._factors.update(zip(new, self._workers.map(self._factor, new), strict=True))
            yield some

    def _by_fold(
        self,
        folds: NDArray,
        work: Callable[[_Factor, NDArray], NDArray],
        task: str,
        at_once: int = AT_ONCE,
    ) -> NDArray:
        """Join the results of `work`, which gets a factor and the places of some of its vectors.

        The batches are the same on any number of ranks and threads, and so is their rounding.
        """
        comm = self._workers.comm
        batches = [
            places[span]
            for places in (np.flatnonzero(folds == fold) for fold in np.unique(folds))
            for span in spans(len(places), at_once)
        ]
        comm.agree(folds)
        own = batches[comm.own_part(len(batches))]
        done = []
        for ready in self._ready(sorted({int(folds[at[0]]) for at in own})):
            tasks = [at for at in own if folds[at[0]] in ready]
            for result in self._workers.stream(
                lambda at: work(self._factors[folds[at[0]]], at), tasks
            ):
                done.append(result)
                self.genome.journal.progress(task, len(done), len(own))
        joined = np.concatenate([result for part in comm.gather(done) for result in part])
        return joined[np.argsort(np.concatenate(batches))].astype(float)

    def solve(
        self, vectors: NDArray, folds: NDArray, task: str, tolerance: float = TOLERANCE
    ) -> NDArray:
        if not self.h2:
            return vectors.copy()
        size = np.abs(vectors).max(axis=1, keepdims=True)  # A trait may have any unit.
        size[size == 0] = 1

        def solved(factor: _Factor, at: NDArray) -> NDArray:
            return factor.root.backward(factor.whiten((vectors[at] / size[at]).astype(np.float32)))

        return self.kinship.weighting.project(size * self._by_fold(folds, solved, task))

    def information(self, columns: Columns, folds: NDArray, task: str) -> NDArray:
        weighting = self.kinship.weighting
        root = weighting.root.astype(np.float32)

        def squares(factor: _Factor, at: NDArray) -> NDArray:
            decode = columns[at].take(weighting.samples).decoder()
            g = decode(slice(0, len(root)), np.empty((len(at), len(root)), np.float32))
            white = factor.whiten(np.multiply(g, root, out=g))
            return np.square(white, out=white).sum(axis=1)

        return self._by_fold(folds, squares, task)

    def gram(self, vectors: NDArray, fold: int) -> NDArray:
        """v'Pw for every pair of some hundreds of vectors."""
        single = vectors.astype(np.float32)

        def whitened(factor: _Factor, at: NDArray) -> NDArray:
            return factor.whiten(single[at])

        halves = min(len(single) // 2 + 1, AT_ONCE)
        white = self._by_fold(
            np.full(len(single), fold), whitened, "Solving for neighbours", halves
        )
        return np.dot(white, white.T)

    @staticmethod
    def worth_solving(log_p: NDArray, ratio_error: NDArray, is_rare: NDArray) -> NDArray:
        """All but weak common variants of unrelated people. A z is out by about z * error / 2."""
        least_z = 2 * Z_ERROR / np.maximum(ratio_error, Z_ERROR**2)
        return is_rare | (ratio_error > STEADY) | (log_p < chi2_log_p(least_z**2))

    @staticmethod
    def most_solves(samples: int, markers: int) -> float:
        return np.inf


def _matrix(genome: Genome, kinship: Kinship, fold: int) -> NDArray:
    """A new copy of the lower triangle of the fold's K, with the covariates still in it."""
    weighting = kinship.weighting
    k = genome.products_without(fold)
    k *= (1 - kinship.line_share) / np.count_nonzero(kinship.groups != fold)
    if kinship.line_share:
        k[kinship.lines[:, None] == kinship.lines] += kinship.line_share
    if (weighting.shared != 1).any():
        shared = weighting.shared.astype(np.float32)
        k *= shared
        k *= shared[:, None]
        k[np.diag_indices(len(k))] += weighting.unshared
    return k
