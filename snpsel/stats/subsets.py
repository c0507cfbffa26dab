"""The best few of some correlated variants, from their scores and Gram matrix alone."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.pairs import best_pair
from snpsel.stats.candidates import TIE, first_best
from snpsel.stats.fit import COLLINEAR

Subset = tuple[int, ...]  # Ascending.
BETTER = 0.01  # In chi-squared. A smaller gain could be rounding.
RIDGE = 1e-6  # A variant that separates has next to no weight.


@dataclass(frozen=True)
class Quadratic:
    """A log-likelihood u'b - b'Gb / 2 in the effects b of some variants."""

    score: NDArray  # u, (variants,)
    gram: NDArray  # G, (variants, variants)
    total: NDArray  # Each variant's variance before anything was projected out.
    # A linear trait's residual sum of squares, in the unit of u^2 / G. Else its variance is known.
    squares: float = np.inf

    def scaled(self, ratio: NDArray) -> "Quadratic":
        """With the variance of each score multiplied by `ratio`, and their correlations kept."""
        root = np.sqrt(ratio)
        return replace(self, gram=self.gram * np.outer(root, root), total=self.total * ratio)

    def _block(self, at: list[int]) -> NDArray:
        return self.gram[np.ix_(at, at)] + RIDGE * np.eye(len(at))

    def chi2(self, subset: Subset) -> float:
        """u' G^-1 u over the subset: twice the log-likelihood that it gains."""
        return float(self.score[list(subset)] @ self.effects(subset))

    def effects(self, subset: Subset) -> NDArray:
        """G^-1 u over the subset: the effects that maximise the log-likelihood."""
        at = list(subset)
        return np.linalg.solve(self._block(at), self.score[at])

    def covariance(self, subset: Subset) -> NDArray:
        """G^-1 over the subset: that of its `effects`."""
        return np.linalg.inv(self._block(list(subset)))

    def losses(self, subset: Subset) -> NDArray:
        """The chi-squared that each member adds to the others: b_j^2 / (G^-1)_jj."""
        return self.effects(subset) ** 2 / self.covariance(subset).diagonal()

    def significant(self, subset: Subset, critical: float) -> Subset:
        """Remove the weakest member until each adds `critical` or more."""
        while subset and (losses := self.losses(subset)).min() < critical:
            subset = tuple(np.delete(subset, losses.argmin()).tolist())
        return subset

    def forward(self, critical: float, most: int, share: float) -> list[int]:
        """Forward selection by U^2 / V: a Cholesky factorisation that pivots on the largest.

        A step adds the row w = G_j / sqrt(G_jj) to the factor, and takes w^2 from each V and w z_j
        from each U. It ends after `most` steps, or under `critical` or `share` of the first step.
        """
        score = self.score.copy()
        variance = self.gram.diagonal().copy()
        factor = np.zeros((min(most, len(score)), len(score)))
        left = 1.0  # Of the `squares`.
        chosen: list[int] = []
        for k, row in enumerate(factor):
            chi2 = score**2 / np.where(variance > COLLINEAR * self.total, variance * left, np.inf)
            best = first_best(chi2)
            critical = critical if chosen else max(critical, share * chi2[best])
            if chi2[best] < critical:
                break
            chosen.append(best)
            z = score[best] / np.sqrt(variance[best])
            row[:] = (self.gram[best] - factor[:k, best] @ factor[:k]) / np.sqrt(variance[best])
            score -= z * row
            variance -= row**2
            left -= z**2 / self.squares
            if left < COLLINEAR:  # What is left would be a difference of near equals.
                break
        return chosen

    def _projection(self, base: list[int]) -> tuple[NDArray, NDArray]:
        """White, (base, variants), and U given the base.

        The Gram matrix given the base is G - white' white, and U = u_j - G_jb G_bb^-1 u_b.
        """
        inverse_root = np.linalg.inv(np.linalg.cholesky(self._block(base)))
        white = inverse_root @ self.gram[base]
        return white, self.score - inverse_root @ self.score[base] @ white

    def reordered(self, order: list[int]) -> "Quadratic":
        return Quadratic(self.score[order], self.gram[np.ix_(order, order)], self.total[order])

    def given_first(self, count: int) -> "Quadratic":
        """That of the other variants, with the effects of the first few at their best."""
        white, score = self._projection(list(range(count)))
        gram = self.gram[count:, count:] - white[:, count:].T @ white[:, count:]
        return Quadratic(score[count:], gram, self.total[count:])

    def z(self, base: Subset) -> NDArray:
        """Each variant's U / sqrt(V) given the base; 0 for a collinear one."""
        white, score = self._projection(list(base))
        variance = self.gram.diagonal() - np.square(white).sum(axis=0)
        return score / np.sqrt(np.where(variance > COLLINEAR * self.total, variance, np.inf))

    def extensions(self, base: Subset) -> list[Subset]:
        """The subset itself, with the best further variant, and with the best further pair.

        Each variant is judged by z = U / sqrt(V) given the base. Collinear ones are passed over.
        """
        white, score = self._projection(list(base))
        variance = self.gram.diagonal() - np.square(white).sum(axis=0)
        is_free = variance > COLLINEAR * self.total
        if not is_free.any():
            return [base]
        scale = is_free / np.sqrt(np.where(is_free, variance, 1))
        z = score * scale
        # The least 1 - r^2 with its partner in a pair at which a variant is still not collinear.
        least = COLLINEAR * np.where(is_free, self.total, np.inf) / np.where(is_free, variance, 1)
        best = first_best(np.where(is_free, z**2, -1))
        pair = best_pair(self.gram, white, z, scale, least, TIE)
        further = [(), (best,), pair] if min(pair) >= 0 else [(), (best,)]
        return [tuple(sorted(base + each)) for each in further]

    def best_subset(
        self, start: Subset, cost: float, most: int, map_: Callable[..., Iterable[Any]] = map
    ) -> Subset:
        """A local maximum of chi2 - cost * size, among subsets of up to `most` variants.

        From `start`, each step puts up to two variants in the place of up to two.
        """
        known: dict[Subset, list[Subset]] = {}

        def value(subset: Subset) -> float:
            return self.chi2(subset) - cost * len(subset) if len(subset) <= most else -np.inf

        current = start
        while True:
            sizes = range(max(len(current) - 2, 0), len(current) + 1)
            bases = [base for size in sizes for base in combinations(current, size)]
            new = [base for base in bases if base not in known]
            known.update(zip(new, map_(self.extensions, new), strict=True))
            options = [subset for base in bases for subset in known[base]]
            values = np.array([value(subset) for subset in options])
            is_better = values > value(current) + BETTER
            if not is_better.any():
                return current
            current = options[first_best(np.where(is_better, values, np.nan))]
