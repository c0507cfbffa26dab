"""The genetic relationship matrix K = XX' / M, of M standardised markers X. It is never formed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.genotypes.levels import FINEST, Levels
from snpsel.parallel.workers import Workers

# Samples x markers, from which vectors are rounded to two bytes. A product is then right to about
# 1e-4. A small cohort has the time for three, and needs them to tell when K's rank is used up.
MANY_CALLS = 10**8
FEW_SAMPLES = 1000


@dataclass(frozen=True)
class Relationship:
    """Vectors are rows over the samples. Every rank has them whole, with the same bits."""

    levels: Levels
    samples: NDArray  # As places in the markers' source.

    @classmethod
    def of(cls, markers: Columns, samples: NDArray) -> "Relationship":
        return cls(Levels.of(markers, samples), samples)

    @property
    def n(self) -> int:
        return self.levels.n

    @property
    def workers(self) -> Workers:
        return self.levels.workers

    @property
    def digits(self) -> int:
        """The bytes that the vectors of an iterative method are rounded to."""
        return 2 if self.n > FEW_SAMPLES and self.n * len(self.levels) >= MANY_CALLS else FINEST

    def dealt(self, draws: NDArray) -> NDArray:
        """Random vectors, dealt in the source's order, so that the cohort's order is no matter."""
        return draws.take(np.argsort(np.argsort(self.samples)), axis=1)

    def products(self, vectors: NDArray, digits: int = FINEST) -> NDArray:
        """X'v, (markers, vectors)."""
        self.workers.comm.agree(vectors)
        return self.levels.products(self.levels.own(vectors), digits)

    def combinations(self, weights: NDArray, digits: int = FINEST) -> NDArray:
        """Xw, (vectors, samples), for `weights` that are (markers, vectors)."""
        return self.levels.joined(self.levels.combinations(weights, digits))

    def combinations_of(self, weights: NDArray, used: NDArray) -> NDArray:
        """The same for the markers that are `used`, and to four digits."""
        if not len(at := np.flatnonzero(used)):
            return np.zeros((weights.shape[1], self.n))
        span = slice(int(at[0]), int(at[-1]) + 1)
        own = weights[span] * used[span, None]
        return self.levels.joined(self.levels.combinations(own, 2, span))

    def times(self, vectors: NDArray, used: NDArray | None = None) -> NDArray:
        """Kv for each of the vectors. `used`, (markers, vectors), marks the markers of each K."""
        used = np.ones((len(self.levels), 1), bool) if used is None else used
        weights = self.products(vectors, self.digits) * (used / used.sum(axis=0))
        return self.combinations(weights, self.digits)
