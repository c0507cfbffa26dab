"""Products with the mixed model's P in one LOCO fold. `mixed.covariance` has the notation.

P projects the covariates out. Here they are left in, as if V were I / ratio along them, because a
fit has them among its columns. Vectors are weighted, (vectors, samples).
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.methods.design import SplitDesign
from snpsel.methods.mixed.exact import Exact
from snpsel.methods.mixed.iterative import MOST_AT_ONCE
from snpsel.methods.mixed.model import MixedModel
from snpsel.parallel.workers import spans
from snpsel.stats.design import Chunk


class Precision(Protocol):
    def times(self, vectors: NDArray) -> NDArray:
        """Pv for each vector."""

    def gram(self, design: SplitDesign, root: NDArray, plain: NDArray) -> NDArray:
        """v'Pw for each pair of a design's columns and candidates, once times `root`, (samples,).

        `plain` is their v'w.
        """


def weighted(root: NDArray, chunk: Chunk) -> NDArray:
    """A chunk's columns and then its candidates, each times the `root` of the weights."""
    both = np.vstack([chunk.x, chunk.g])
    both *= root[chunk.samples]
    return both


@dataclass(frozen=True)
class Factorised:
    """From the exact solver's Cholesky factor."""

    model: MixedModel
    solver: Exact
    fold: int

    def times(self, vectors: NDArray) -> NDArray:
        projected = self.model.weighting.project(vectors)
        solved = self.solver.solve(projected, np.full(len(vectors), self.fold), "Solving")
        return solved + self.model.stored.ratio * (vectors - projected)

    def gram(self, design: SplitDesign, root: NDArray, plain: NDArray) -> NDArray:
        vectors = design.collect(lambda chunk: weighted(root, chunk))
        on_covariates = vectors @ self.model.weighting.basis.T
        gram = self.solver.gram(vectors, self.fold)
        return gram + self.model.stored.ratio * on_covariates @ on_covariates.T


@dataclass(frozen=True)
class LowRank:
    """ratio I + L'ML. That is the scan's approximation A, made exact on some variants X:

    P is about A - AX (X'AX)^-1 X'A + T (X'T)^-1 T',    where T = PX has been solved for.
    """

    ratio: float
    directions: NDArray  # L, (directions, samples)
    middle: NDArray  # M, (directions, directions)

    @classmethod
    def of(cls, model: MixedModel, fold: int, x: NDArray, solved: NDArray) -> "LowRank":
        approximation = model.approximation
        scan = cls(approximation.ratio, approximation.directions, approximation.excess(fold))
        if not len(x):
            return scan
        rough = scan.times(x)
        directions = np.vstack([scan.directions, rough, solved])
        middle = np.pad(scan.middle, (0, 2 * len(x)))
        for sign, t, start in ((-1, rough, len(scan.middle)), (1, solved, len(middle) - len(x))):
            own = slice(start, start + len(x))
            middle[own, own] = sign * np.linalg.pinv((x @ t.T + t @ x.T) / 2, 1e-9, hermitian=True)
        return cls(scan.ratio, directions, middle)

    def times(self, vectors: NDArray) -> NDArray:
        return self.ratio * vectors + vectors @ self.directions.T @ self.middle @ self.directions

    def gram(self, design: SplitDesign, root: NDArray, plain: NDArray) -> NDArray:
        def products(chunk: Chunk) -> tuple[NDArray]:
            directions = (self.directions[:, chunk.samples] * root[chunk.samples]).T
            return (np.vstack([np.dot(chunk.x, directions), np.dot(chunk.g, directions)]),)

        (along,) = design.sum(products)
        return self.ratio * plain + along @ self.middle @ along.T


@dataclass(frozen=True)
class Precisions:
    """Each fold's `Precision`, and the solves that they need. A variant is one of the `columns`."""

    model: MixedModel
    columns: Columns
    is_atypical: NDArray  # (variants,): marks those for which the variance ratio does not hold.
    _solved: dict[int, NDArray] = field(default_factory=dict)  # Pg, in the variant's own fold.

    @property
    def is_exact(self) -> bool:
        return self.model.algebra is Exact and self.model.stored.h2 > 0

    @property
    def is_steady(self) -> bool:
        """Whether one variance ratio holds for all typical variants, as in unrelated people."""
        return self.model.stored.ratio_error <= self.model.algebra.trusted_error

    def folds(self, variants: Iterable[int]) -> NDArray:
        """The one that leaves each variant's chromosome out."""
        return self.model.folds[self.columns.rows[list(variants)]]

    def solve(self, variants: Iterable[int]) -> list[int]:
        """Those of the variants that need a solve, which they get side by side."""
        if self.is_exact or not self.model.stored.h2:
            return []
        wanted = sorted(int(v) for v in variants if self.is_atypical[v] or not self.is_steady)
        new = [variant for variant in wanted if variant not in self._solved]
        for some in (new[span] for span in spans(len(new), MOST_AT_ONCE)):
            g = self.model.weighting.variants(self.columns[some])
            solved = self.model.solve(g, self.folds(some), "Solving for variants")
            self.columns.features.workers.reserve(solved.nbytes // 2, "the selected variants")
            self._solved.update(zip(some, solved.astype(np.float32), strict=True))
        return wanted

    def of(self, fold: int, variants: list[int]) -> Precision:
        """It is exact on those of the `variants` that are in this fold and need it."""
        model = self.model
        if self.is_exact and isinstance(model.solver, Exact):
            return Factorised(model, model.solver, fold)
        own = self.solve(np.array(variants, int)[self.folds(variants) == fold])
        x = model.weighting.variants(self.columns[own]) if own else np.empty(0)
        return LowRank.of(model, fold, x, np.array([self._solved[v] for v in own], float))
