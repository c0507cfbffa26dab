"""A block of features as plain numbers, and its sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.sums import GenotypeCounts, SampleVectors, SortedTrait, Summary
from snpsel.kernels import dense, ordered
from snpsel.parallel.workers import Workers, spans

TASK_VALUES = 2**19  # Values that a thread decodes at once: 4 MiB.


@dataclass(frozen=True)
class Dense:
    """A `Block` of float64 features, with NaN for a missing value."""

    data: NDArray
    rows: NDArray
    n: int
    is_discrete: ClassVar[bool] = False
    least_countable_sd: ClassVar[float] = np.inf

    @classmethod
    def of(cls, data: NDArray, rows: NDArray, n: int) -> "Dense":
        return cls(data, np.ascontiguousarray(rows, np.intp), n)

    @staticmethod
    def layout(n: int) -> tuple[int, type]:
        return n, np.float64

    def _tasks(self, samples: int) -> list[slice]:
        return spans(len(self.rows), max(1, TASK_VALUES // samples))

    def _standardised(self, mean: NDArray, scale: NDArray, rows: slice, samples: slice) -> NDArray:
        out = np.empty((rows.stop - rows.start, samples.stop - samples.start))
        replace(self, rows=self.rows[rows]).decoder(mean[rows], scale[rows])(samples, out)
        return out

    def summarise(self, mask: NDArray, workers: Workers) -> Summary:
        """Each feature's count of values, mean and spread, over the marked samples."""

        def summary(span: slice) -> NDArray:
            values = self.data[self.rows[span]].compress(mask, axis=1)
            present = ~np.isnan(values)
            called = present.sum(axis=1)
            first = np.nan_to_num(values[np.arange(len(values)), present.argmax(axis=1)])
            values = np.where(present, values - first[:, None], 0)  # A constant becomes exactly 0.
            shift = values.sum(axis=1) / np.maximum(called, 1)
            distance = np.abs(values - shift[:, None]) * present
            sd = np.sqrt(np.square(distance).mean(axis=1))
            return np.array([called, first + shift, sd, distance.max(axis=1)])

        return Summary(*np.concatenate(workers.map(summary, self._tasks(self.n)), axis=1))

    def score_sums(
        self, mean: NDArray, scale: NDArray, sample_vectors: SampleVectors, workers: Workers
    ) -> NDArray:
        """(ranges, features, 1 + vectors): g'Wg, and then g'v for each vector, g standardised."""
        out = np.empty((len(sample_vectors.ranges), len(self.rows), sample_vectors.width))

        def fill(span: slice) -> None:
            for k, samples in enumerate(sample_vectors.ranges):
                g = self._standardised(mean, scale, span, samples)
                out[k, span, 1:] = g @ sample_vectors.columns[:, samples].T
                out[k, span, 0] = np.square(g, out=g) @ sample_vectors.weights[samples]

        longest = max((r.stop - r.start for r in sample_vectors.ranges), default=1)
        workers.map(fill, self._tasks(longest))
        return out

    def combine(
        self, mean: NDArray, scale: NDArray, weights: NDArray, out: NDArray, workers: Workers
    ) -> None:
        def add(samples: slice) -> None:
            g = self._standardised(mean, scale, slice(0, len(self.rows)), samples)
            out[:, samples] += weights.T @ g

        workers.map(add, spans(self.n, max(1, TASK_VALUES // len(self.rows))))

    def decoder(
        self, mean: NDArray, scale: NDArray, no_call: float = 0.0
    ) -> Callable[[slice, NDArray], None]:
        mean = np.ascontiguousarray(mean)
        scale = np.ascontiguousarray(scale)
        return lambda samples, out: dense.standardise(
            self.data, self.rows, mean, scale, no_call, samples.start, out
        )

    def values(self) -> NDArray:
        return self.data[self.rows]

    def take(self, samples: NDArray, workers: Workers) -> NDArray:
        return self.data[np.ix_(self.rows, samples)]

    def ordered_sums(
        self,
        mean: NDArray,
        scale: NDArray,
        sorted_trait: SortedTrait,
        out: NDArray,
        workers: Workers,
    ) -> None:
        """Fill `out`, (features, segments, sums), with the sums of `kernels.ordered`."""

        def fill(span: slice) -> None:
            x = self._standardised(mean, scale, span, slice(0, self.n))
            segments = np.split(x, sorted_trait.edges[1:-1], axis=1)
            order = np.concatenate([segment.argsort() for segment in segments], axis=1)
            ordered.dense_sums(
                x,
                order,
                sorted_trait.edges,
                sorted_trait.y,
                sorted_trait.distances,
                sorted_trait.measure,
                out[span],
            )

        workers.map(fill, self._tasks(self.n))

    def missing_sums(self, table: NDArray, workers: Workers) -> NDArray:
        def sums(span: slice) -> NDArray:
            return np.isnan(self.data[self.rows[span]]) @ table.astype(float)

        return np.concatenate(workers.map(sums, self._tasks(self.n)))

    def missing_by_sample(self, workers: Workers) -> NDArray:
        return np.isnan(self.data[self.rows]).sum(axis=0)

    def missing_patterns(self, mask: NDArray) -> NDArray:
        return np.packbits(np.isnan(self.data[self.rows]) & mask, axis=1)

    def genotype_counts(self, mean: NDArray, bins: NDArray, workers: Workers) -> GenotypeCounts:
        """Each sample with a bin is a cell of its own, with a count of 1."""
        values = np.nan_to_num(self.values()[:, bins >= 0] - mean[:, None])
        return GenotypeCounts(values, bins[bins >= 0], np.ones(values.shape, np.int32))
