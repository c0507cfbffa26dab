"""Products with the mixed model's P in one LOCO fold. `mixed.covariance` has the notation.

P projects the covariates out. Here they are left in, as if V were I / ratio along them, because a
fit has them among its columns. Vectors are weighted, (vectors, samples).
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.methods.mixed.exact import Exact
from snpsel.methods.mixed.iterative import MOST_VALUES
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.models.protocol import Variants
from snpsel.parallel.workers import spans


class Precision(NamedTuple):
    """ratio I + L'ML. That is the scan's approximation A, made exact on some variants X:

    P is about A - AX (X'AX)^-1 X'A + T (X'T)^-1 T',    where T = PX has been solved for.
    """

    ratio: float
    directions: NDArray  # L, (directions, samples). T is its last rows.
    middle: NDArray  # M, (directions, directions)
    x: NDArray  # (variants, samples)

    def times(self, vectors: NDArray) -> NDArray:
        return self.ratio * vectors + vectors @ self.directions.T @ self.middle @ self.directions

    def exact_on(self, x: NDArray, solved: NDArray) -> "Precision":
        rough = self.times(x)
        middle = np.pad(self.middle, (0, 2 * len(x)))
        for sign, t, start in ((-1, rough, len(self.middle)), (1, solved, len(middle) - len(x))):
            own = slice(start, start + len(x))
            middle[own, own] = sign * np.linalg.pinv((x @ t.T + t @ x.T) / 2, 1e-9, hermitian=True)
        return Precision(self.ratio, np.vstack([self.directions, rough, solved]), middle, x)

    def mended(self, v: NDArray, rough: NDArray) -> NDArray:
        """A `rough` Pv, changed along T so that its products with X are right: X'Pv = T'v."""
        own = slice(len(self.middle) - len(self.x), None)
        solved = self.directions[own]
        return rough + (solved @ v - self.x @ rough) @ self.middle[own, own] @ solved


@dataclass(frozen=True)
class Precisions:
    """Each fold's `Precision`, and the solves that they need. A variant is one of the `columns`."""

    model: MixedModel
    columns: Columns
    is_atypical: NDArray  # (variants,): marks those for which the variance ratio does not hold.
    _solved: dict[tuple[int, int], NDArray] = field(default_factory=dict)  # Pg, by fold and g.
    _latest: dict[int, tuple[list[int], Precision]] = field(default_factory=dict)  # By fold.

    @property
    def is_exact(self) -> bool:
        return self.model.algebra is Exact and self.model.stored.h2 > 0

    @property
    def marker_share(self) -> float:
        """g'Pg of a variant that is among a fold's markers, over that of one which is not.

        The former averages tr(PK) = (n - (1 - h2) tr(P)) / h2.
        """
        stored = self.model.stored
        if not stored.h2 or np.isnan(stored.unshared_ratio):
            return 1.0
        of_marker = (1 - (1 - stored.h2) * stored.unshared_ratio) / stored.h2
        return float(np.clip(of_marker / stored.ratio, 0, 1))

    def folds(self, variants: Variants) -> NDArray:
        """The one that leaves each variant's chromosome out."""
        return self.model.folds[self.columns.rows[np.asarray(variants, int)]]

    def _worth_solving(self, fold: int, variants: Variants) -> list[int]:
        """With the exact solver, all. Else the fold's own, unless the variance ratio serves."""
        stored = self.model.stored
        variants = np.unique(variants).astype(int)
        is_rough = self.is_atypical[variants] | (
            stored.ratio_error > self.model.algebra.trusted_error
        )
        is_own = self.folds(variants) == fold
        return variants[(is_own & is_rough | self.is_exact) & (stored.h2 > 0)].tolist()

    def solve(self, folds: Iterable[int], variants: Variants) -> None:
        """Make the solves that `of` will need, side by side. All ranks take part."""
        wanted = {(fold, v) for fold in folds for v in self._worth_solving(fold, variants)}
        new = sorted(wanted - self._solved.keys())
        for keys in (new[span] for span in spans(len(new), MOST_VALUES // len(self.model.trait.y))):
            own_folds, chosen = np.array(keys).T
            distinct, which = np.unique(chosen, return_inverse=True)
            g = self.model.weighting.variants(self.columns[distinct])[which]
            solved = self.model.solve(g, own_folds, "Solving for variants").astype(np.float32)
            self.columns.features.workers.reserve(solved.nbytes, "the selected variants")
            self._solved.update(zip(keys, solved, strict=True))

    def of(self, fold: int, variants: Variants) -> Precision:
        """It is exact on those of the `variants` that are worth it."""
        approximation = self.model.approximation
        directions = approximation.directions
        scan = Precision(
            approximation.ratio, directions, approximation.excess(fold), directions[:0]
        )
        if not (own := self._worth_solving(fold, variants)):
            return scan
        known, precision = self._latest.get(fold, ([], scan))
        if known != own:
            x = self.model.weighting.variants(self.columns[own])
            precision = scan.exact_on(x, np.array([self._solved[fold, v] for v in own], float))
        if self.is_exact:  # Only a small cohort has the room.
            self._latest[fold] = own, precision
        return precision

    def exact_gram(self, fold: int, vectors: NDArray) -> NDArray:
        """v'Pw for each pair of some hundreds of vectors, from the exact solver."""
        solver = self.model.solver
        assert isinstance(solver, Exact)
        on_covariates = vectors @ self.model.weighting.basis.T
        return (
            solver.gram(vectors, fold) + self.model.stored.ratio * on_covariates @ on_covariates.T
        )
