"""The best few of some correlated variants, from their scores and Gram matrix alone."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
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

    def _block(self, at: list[int]) -> NDArray:
        return self.gram[np.ix_(at, at)] + RIDGE * np.eye(len(at))

    def chi2(self, subset: Subset) -> float:
        """u' G^-1 u over the subset: twice the log-likelihood that it gains."""
        at = list(subset)
        return float(self.score[at] @ np.linalg.solve(self._block(at), self.score[at]))

    def weakest(self, subset: Subset) -> tuple[int, float]:
        """The member that adds least to the others, and the chi-squared that it adds."""
        rests = [self.chi2(tuple(v for v in subset if v != member)) for member in subset]
        return subset[int(np.argmax(rests))], self.chi2(subset) - max(rests)

    def significant(self, subset: Subset, critical: float) -> Subset:
        """Backward elimination: remove the weakest member until each adds `critical` or more."""
        while subset:
            weakest, chi2 = self.weakest(subset)
            if chi2 >= critical:
                break
            subset = tuple(member for member in subset if member != weakest)
        return subset

    def _projection(self, base: list[int]) -> tuple[NDArray, NDArray]:
        """White, (base, variants), and U given the base.

        The Gram matrix given the base is G - white' white, and U = u_j - G_jb G_bb^-1 u_b.
        """
        inverse_root = np.linalg.inv(np.linalg.cholesky(self._block(base)))
        white = inverse_root @ self.gram[base]
        return white, self.score - inverse_root @ self.score[base] @ white

    def given(self, base: list[int], kept: list[int]) -> "Quadratic":
        """That of the `kept` variants, with the effects of the base at their best."""
        white, score = self._projection(base)
        gram = (self.gram - white.T @ white)[np.ix_(kept, kept)]
        return Quadratic(score[kept], gram, self.total[kept])

    def additions(self, base: Subset) -> NDArray:
        """The chi-squared that each variant adds to the base; 0 for a collinear one."""
        white, score = self._projection(list(base))
        variance = self.gram.diagonal() - np.square(white).sum(axis=0)
        return score**2 / np.where(variance > COLLINEAR * self.total, variance, np.inf)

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
