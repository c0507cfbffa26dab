"""A block of dosages as 16-bit integers, its sums, and the ways between dosages and hard calls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.dense import Dense
from snpsel.genotypes.packed import Packed
from snpsel.genotypes.sums import GenotypeCounts, SampleVectors, Summary
from snpsel.kernels import dosages
from snpsel.kernels.dosages import NO_DOSAGE, ONE_COPY
from snpsel.parallel.workers import Workers, spans

TASK_DOSAGES = 2**21  # Variants x samples in one task of a thread.
LEAST_TASK_ROWS = 16  # That share a tile of the vectors.


@dataclass(frozen=True)
class Dosages(Dense):
    """A `Block` of expected A1 counts, from 0 to 2. What is seldom asked for is done as `Dense`."""

    least_countable_sd: ClassVar[float] = 0.2  # Grouping then loses 6% of the variance at worst.

    @classmethod
    def of(cls, data: NDArray, rows: NDArray, n: int) -> "Dosages":
        view = data.view()
        view.flags.writeable = False  # So that mapped and copied rows share compiled code.
        return cls(view, np.ascontiguousarray(rows, np.intp), n)

    @staticmethod
    def layout(n: int) -> tuple[int, type]:
        return n, np.uint16

    def _each(self, work: Callable[[slice], None], workers: Workers) -> None:
        workers.map(work, spans(len(self.rows), max(LEAST_TASK_ROWS, TASK_DOSAGES // self.n)))

    def summarise(self, mask: NDArray, workers: Workers) -> Summary:
        """From whole-number sums, so that a constant has a spread of exactly 0."""
        sums = np.empty((len(self.rows), 5), np.int64)
        left_out = np.where(mask, 0, NO_DOSAGE).astype(np.uint16)
        self._each(lambda s: dosages.moments(self.data, self.rows[s], left_out, sums[s]), workers)
        called, total, squares, least, most = sums.T
        whole, rest = np.divmod(total, np.maximum(called, 1))
        mean = whole + rest / np.maximum(called, 1)
        about_mean = squares - whole * (total + rest) - rest * (mean - whole)
        furthest = np.maximum(most - mean, mean - least) * (called > 0)
        sd = np.sqrt(np.maximum(about_mean, 0) / mask.sum())
        return Summary(called, mean / ONE_COPY, sd / ONE_COPY, furthest / ONE_COPY)

    def score_sums(
        self, mean: NDArray, scale: NDArray, sample_vectors: SampleVectors, workers: Workers
    ) -> NDArray:
        """(ranges, variants, 1 + vectors): g'Wg, and then g'v for each vector, g standardised."""
        vectors = sample_vectors.stacked(dosages.VECTORS)
        ranges = sample_vectors.ranges
        sums = np.zeros((len(ranges), len(self.rows), len(vectors)))
        in_steps = mean * ONE_COPY

        def fill(span: slice) -> None:
            for k, samples in enumerate(ranges):
                dosages.multiply(
                    self.data,
                    self.rows[span],
                    in_steps[span],
                    vectors,
                    samples.start,
                    samples.stop,
                    sums[k, span],
                )

        self._each(fill, workers)
        sums[:, :, 0] *= scale / ONE_COPY
        return sums[:, :, : sample_vectors.width] * (scale / ONE_COPY)[:, None]

    def decoder(
        self, mean: NDArray, scale: NDArray, no_call: float = 0.0
    ) -> Callable[[slice, NDArray], None]:
        mean = np.ascontiguousarray(mean)
        scale = np.ascontiguousarray(scale)
        return lambda samples, out: dosages.standardise(
            self.data, self.rows, mean, scale, no_call, samples.start, out
        )

    def values(self) -> NDArray:
        out = np.empty((len(self.rows), self.n))
        self.decoder(np.zeros(len(out)), np.ones(len(out)), np.nan)(slice(0, self.n), out)
        return out

    def take(self, samples: NDArray, workers: Workers) -> NDArray:
        out = np.empty((len(self.rows), len(samples)), np.uint16)
        samples = np.ascontiguousarray(samples, np.intp)
        self._each(lambda s: dosages.take(self.data, self.rows[s], samples, out[s]), workers)
        return out

    def missing_sums(self, table: NDArray, workers: Workers) -> NDArray:
        table = np.ascontiguousarray(table, np.float32)
        out = np.zeros((len(self.rows), table.shape[1]))
        self._each(lambda s: dosages.sum_missing(self.data, self.rows[s], table, out[s]), workers)
        return out

    def missing_by_sample(self, workers: Workers) -> NDArray:
        return (self.data[self.rows] == NO_DOSAGE).sum(axis=0, dtype=np.int32)

    def missing_patterns(self, mask: NDArray) -> NDArray:
        return np.packbits((self.data[self.rows] == NO_DOSAGE) & mask, axis=1)

    def genotype_counts(self, mean: NDArray, bins: NDArray, workers: Workers) -> GenotypeCounts:
        """Each bin has a cell for each level, whose value is the mean of its dosages."""
        n_bins = int(bins.max()) + 1
        own = np.where(bins < 0, n_bins, bins).astype(np.uint8)  # A last bin takes the rest.
        cells = np.zeros((len(self.rows), n_bins + 1, dosages.LEVELS + 1, 2), np.int64)
        self._each(lambda s: dosages.tally(self.data, self.rows[s], own, cells[s]), workers)
        counts, totals = np.moveaxis(cells[:, :-1], -1, 0)
        values = totals / np.maximum(counts, 1) / ONE_COPY - mean[:, None, None]
        values[:, :, -1] = 0
        used = counts.any(axis=0)
        return GenotypeCounts(values[:, used], np.nonzero(used)[0], counts[:, used])

    def nearest_calls(self) -> tuple[NDArray, bool]:
        """The nearest hard calls as `Packed` rows, and whether the dosages are just those."""
        counts = np.full((len(self.rows), 4 * Packed.layout(self.n)[0]), 2, np.int8)
        are_whole = dosages.nearest_counts(self.data, self.rows, counts)
        return packed_counts(counts), are_whole


def packed_counts(counts: NDArray) -> NDArray:
    """`Packed` rows from int8 A1 counts, with 3 or -9 for missing, padded to fours."""
    out = np.empty((len(counts), counts.shape[1] // 4), np.uint8)
    dosages.pack_counts(counts.view(np.uint32), out)
    return out


def dosages_of_calls(packed: NDArray, n: int) -> NDArray:
    """`Dosages` rows from `Packed` ones."""
    by_code = np.array([2 * ONE_COPY, NO_DOSAGE, ONE_COPY, 0], np.uint16)
    by_byte = by_code[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3]
    return np.ascontiguousarray(by_byte[packed].reshape(len(packed), -1)[:, :n])
