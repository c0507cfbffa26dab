"""A block of genotypes as 2-bit calls, and its sums."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.sums import GenotypeCounts, SampleVectors, SortedTrait, Summary
from snpsel.kernels import calls, combinations, missing, ordered, products
from snpsel.parallel.workers import Workers, spans

A1_COUNTS = np.array([2.0, np.nan, 1.0, 0.0])  # By 2-bit code.
MISSING_CODE = 1
CALLED_CODES = [3, 2, 0]  # Of 0, 1 and 2 copies.
FEW_BINS = 8  # Up to this many, a count for each is quicker than one tally of all.

# Calls (variants x samples) in one task of a thread. The quicker kernels take more.
COMBINE_TASK_CALLS = 2**21
TASK_CALLS = 2**22
MISSING_TASK_CALLS = 2**23
COUNT_TASK_CALLS = 2**25


def _levels(mean: NDArray, scale: NDArray, no_call: float = 0.0) -> NDArray:
    """(variants, 4): each 2-bit code's standardised value, (A1 count - mean) * scale."""
    values = (A1_COUNTS - mean[:, None]) * scale[:, None]
    values[:, MISSING_CODE] = no_call
    return values


@dataclass(frozen=True)
class Packed:
    """A `Block` of 2-bit calls. A feature is the count of allele A1."""

    data: NDArray  # Read-only, so that mapped and copied bytes share compiled code.
    rows: NDArray
    n: int
    is_discrete: ClassVar[bool] = True
    least_countable_sd: ClassVar[float] = 0.0

    @classmethod
    def of(cls, data: NDArray, rows: NDArray, n: int) -> "Packed":
        view = data.view()
        view.flags.writeable = False
        return cls(view, np.ascontiguousarray(rows, np.intp), n)

    @staticmethod
    def layout(n: int) -> tuple[int, type]:
        """The length and type of a row."""
        return -(-n // 4), np.uint8

    def _counts(self, mask: NDArray, workers: Workers) -> NDArray:
        """(variants, 3): the marked samples with 0, 1 and 2 copies of A1."""
        counts = np.empty((len(self.rows), 3), np.int64)
        analysed = calls.pack(mask)
        workers.map(
            lambda span: calls.count(self.data, self.rows[span], analysed, counts[span]),
            spans(len(counts), max(128, COUNT_TASK_CALLS // self.n)),
        )
        return counts

    def summarise(self, mask: NDArray, workers: Workers) -> Summary:
        """Each variant's calls, mean and spread, from its counts of 0, 1 and 2 copies of A1."""
        counts = self._counts(mask, workers)
        called = counts.sum(axis=1)
        mean = counts @ np.arange(3.0) / np.maximum(called, 1)
        distance = np.abs(np.arange(3) - mean[:, None]) * (counts > 0)
        sd = np.sqrt((counts * distance**2).sum(axis=1) / mask.sum())
        return Summary(called, mean, sd, distance.max(axis=1))

    def score_sums(
        self, mean: NDArray, scale: NDArray, sample_vectors: SampleVectors, workers: Workers
    ) -> NDArray:
        """(ranges, variants, 1 + vectors): g'Wg, and then g'v for each vector, g standardised."""
        values = _levels(mean, scale)
        panels = sample_vectors.panels(workers)
        out = np.empty((len(sample_vectors.ranges), len(self.rows), sample_vectors.width))

        def fill(span: slice) -> None:
            for k, (panel, places) in enumerate(panels):
                sums = np.zeros((len(places), span.stop - span.start, panel.shape[2]))
                products.multiply(self.data, self.rows[span], values[span], panel, places, sums)
                first = 1 + k * (products.WIDTHS[-1] - 1)
                count = min(panel.shape[2] - 1, sample_vectors.width - first)
                out[:, span, 0] = sums[:, :, 0]
                out[:, span, first : first + count] = sums[:, :, 1 : 1 + count]

        samples = sum(r.stop - r.start for r in sample_vectors.ranges)
        batches = max(TASK_CALLS // max(samples, 1) // products.ROWS, 1)
        workers.map(fill, spans(len(self.rows), batches * products.ROWS))
        return out

    def combine(
        self, mean: NDArray, scale: NDArray, weights: NDArray, out: NDArray, workers: Workers
    ) -> None:
        """Add w'G to `out`, (vectors, samples): w is (variants, vectors), and G standardised."""
        self._combine(_levels(mean, scale), weights, out, workers)

    def missing_by_sample(self, workers: Workers) -> NDArray:
        return self.by_sample(np.zeros((len(self.rows), 3)), workers, no_call=1)

    def by_sample(self, values: NDArray, workers: Workers, no_call: float = 0.0) -> NDArray:
        """(samples,): the sum over the variants of values[variant, copies of A1]."""
        levels = np.full((len(values), 4), float(no_call))
        levels[:, CALLED_CODES] = values
        self._combine(levels, np.ones((len(values), 1)), out := np.zeros((1, self.n)), workers)
        return out[0]

    def _combine(self, levels: NDArray, weights: NDArray, out: NDArray, workers: Workers) -> None:
        tables, panels = combinations.lay_out(levels, weights)

        def add(span: slice) -> None:
            combinations.combine(self.data, self.rows, tables, panels, span.start, span.stop, out)

        groups = max(COMBINE_TASK_CALLS // len(self.rows) // products.GROUP, 1)
        workers.map(add, spans(self.n, groups * products.GROUP))

    def decoder(
        self, mean: NDArray, scale: NDArray, no_call: float = 0.0
    ) -> Callable[[slice, NDArray], None]:
        """It fills an array with (feature - mean) * scale, and `no_call` for a missing call."""
        values = _levels(mean, scale, no_call)
        return lambda samples, out: calls.decode(
            self.data, self.rows, values, samples.start // 4, out
        )

    def values(self) -> NDArray:
        """The features as they are, with NaN for a missing call."""
        out = np.empty((len(self.rows), self.n))
        calls.decode(self.data, self.rows, np.tile(A1_COUNTS, (len(out), 1)), 0, out)
        return out

    def take(self, samples: NDArray, workers: Workers) -> NDArray:
        """New rows that hold these samples, in this order."""
        if len(samples) == self.n and (samples[1:] > samples[:-1]).all():
            out = self.data[self.rows]
            out[:, -1] &= 0xFF >> 2 * (-self.n % 4)  # The padding.
            return out
        out = np.empty((len(self.rows), -(-len(samples) // 4)), np.uint8)
        samples = np.ascontiguousarray(samples, np.intp)
        workers.map(
            lambda span: calls.take(self.data, self.rows[span], samples, out[span]),
            spans(len(out), max(32, TASK_CALLS // self.n // 8 * 8)),
        )
        return out

    def ordered_sums(
        self,
        mean: NDArray,
        scale: NDArray,
        sorted_trait: SortedTrait,
        out: NDArray,
        workers: Workers,
    ) -> None:
        """Fill `out`, (variants, segments, sums), with the sums of `kernels.ordered`."""
        values = _levels(mean, scale)

        def fill(span: slice) -> None:
            ordered.packed_sums(
                self.data,
                self.rows[span],
                values[span],
                sorted_trait.edges,
                sorted_trait.y,
                sorted_trait.distances,
                sorted_trait.measure,
                out[span],
            )

        workers.map(fill, spans(len(out), max(8, TASK_CALLS // self.n)))

    def missing_sums(self, table: NDArray, workers: Workers) -> NDArray:
        """(rows, terms): `table`, (samples, terms), summed over each row's missing calls."""
        padded = missing.pad_terms(table)
        out = np.empty((len(self.rows), padded.shape[1]))
        workers.map(
            lambda span: missing.sum_missing(self.data, self.rows[span], padded, out[span]),
            spans(len(out), max(128, MISSING_TASK_CALLS // self.n)),
        )
        return out[:, : table.shape[1]]

    def missing_patterns(self, mask: NDArray) -> NDArray:
        """Bytes for each row, which are equal for rows that lack the same of the marked samples."""
        data = self.data[self.rows]
        return data & ~(data >> 1) & calls.pack(mask)

    def genotype_counts(self, mean: NDArray, bins: NDArray, workers: Workers) -> GenotypeCounts:
        """Each bin has four cells, one for each code. A missing call's value is 0, the mean."""
        n_bins = int(bins.max()) + 1
        counts = np.zeros((len(self.rows), n_bins + 1, 4), np.int32)  # A last bin takes the rest.
        if n_bins <= FEW_BINS:
            for k in range(n_bins):
                called = self._counts(bins == k, workers)
                counts[:, k, CALLED_CODES] = called
                counts[:, k, MISSING_CODE] = np.count_nonzero(bins == k) - called.sum(axis=1)
        else:
            padded = np.full(4 * self.data.shape[1], n_bins, np.uint8)
            padded[: self.n] = np.where(bins < 0, n_bins, bins)
            usual = np.array(CALLED_CODES)[np.rint(mean).astype(int)]
            workers.map(
                lambda s: calls.tally(self.data, self.rows[s], padded, usual[s], counts[s]),
                spans(len(counts), max(8, TASK_CALLS // self.n)),
            )
            sizes = np.bincount(padded, minlength=n_bins + 1)
            counts[np.arange(len(counts)), :, usual] = sizes - counts.sum(axis=2)
        values = np.tile(_levels(mean, np.ones(len(mean))), n_bins)
        cell_counts = counts[:, :-1].reshape(len(counts), -1)
        return GenotypeCounts(values, np.arange(n_bins).repeat(4), cell_counts)
