"""The genetic relationship matrix K = XX' / M, of M standardised markers X. It is never formed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.genotypes.sums import SampleVectors
from snpsel.parallel.workers import Workers, spans

UNIT = 1024  # Markers. Ranks get whole units, so that float32 sums are the same on any number.
UNIT_CALLS = 2**24  # A small cohort has up to MOST_UNITS in one step, to have about so many calls.
MOST_UNITS = 4
OWN_SUMS = 2**20  # Values that a thread may hold.


@dataclass(frozen=True)
class Relationship:
    """Vectors are rows over the samples, the same on every rank. Each rank has some markers."""

    markers: Columns  # All of them, as rows of their source.
    part: slice  # This rank's.
    packed: Columns  # A copy of those, with just the samples.
    step: int
    samples: NDArray  # As places in the markers' source.

    @classmethod
    def of(cls, markers: Columns, samples: NDArray) -> "Relationship":
        step = UNIT * int(np.clip(UNIT_CALLS // (UNIT * len(samples)), 1, MOST_UNITS))
        steps = markers.features.workers.comm.own_part(-(-len(markers) // step))
        part = slice(steps.start * step, min(steps.stop * step, len(markers)))
        return cls(markers, part, markers[part].take(samples), step, samples)

    @property
    def n(self) -> int:
        return self.packed.features.n

    @property
    def workers(self) -> Workers:
        return self.packed.features.workers

    def dealt(self, draws: NDArray) -> NDArray:
        """Random vectors, dealt in the source's order, so that the cohort's order is no matter."""
        return draws.take(np.argsort(np.argsort(self.samples)), axis=1)

    def products(self, vectors: NDArray) -> NDArray:
        """X'v, (markers, vectors)."""
        (sums,) = self.packed.score_sums(SampleVectors(np.zeros(self.n), vectors))
        return self.workers.comm.join(sums[:, 1:])

    def combinations(self, weights: NDArray) -> NDArray:
        """Xw, (vectors, samples), for `weights` that are (markers, vectors)."""
        out = np.zeros((weights.shape[1], self.n))
        for span in spans(len(self.packed), self.step):
            self.packed[span].combine(weights[self.part][span], out)
        return self.workers.comm.sum((out,))[0]

    def times(self, vectors: NDArray, used: NDArray | None = None) -> NDArray:
        """Kv for each of the vectors. `used`, (markers, vectors), marks the markers of each K."""
        used = np.ones((len(self.markers), 1), bool) if used is None else used
        self.workers.comm.agree(vectors)
        laid_out = SampleVectors(np.zeros(self.n), vectors)

        def add(span: slice, out: NDArray) -> NDArray:
            markers = self.packed[span]
            (sums,) = markers.score_sums(laid_out)
            markers.combine(sums[:, 1:] * used[self.part][span], out)
            return out

        # Threads share each step, unless a sum for each is small enough: then none need wait.
        # The first step lays the vectors out, so it is always shared.
        steps = spans(len(self.packed), self.step)
        shared = 1 if vectors.size <= OWN_SUMS else len(steps)
        out = np.zeros(vectors.shape)
        for span in steps[:shared]:
            add(span, out)
        sums = self.workers.stream(lambda span: add(span, np.zeros(vectors.shape)), steps[shared:])
        for own in sums:
            out += own
        return self.workers.comm.sum((out,))[0] / used.sum(axis=0)[:, None]
