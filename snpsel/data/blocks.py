"""A block of features in memory, packed or dense, and the sums that methods ask of it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels import calls, dense, ordered, products
from snpsel.parallel.workers import Workers, spans

A1_COUNTS = np.array([2.0, np.nan, 1.0, 0.0])  # By 2-bit code.
ROWS_A_TASK = 128
Walk = tuple[NDArray, NDArray, NDArray, int]  # Segments' edges, y, its distances, and the measure.


class Summary(NamedTuple):
    """Of each feature over some samples, with missing values set to the mean."""

    called: NDArray
    mean: NDArray
    sd: NDArray
    reach: NDArray  # The largest distance from the mean.

    def at(self, which: Any) -> "Summary":
        return Summary(*(array[which] for array in self))


class Probe:
    """The sums to take over each range of samples: g**2 @ weights, then g @ each column.

    Ranges start at multiples of four. Samples that are not analysed hold zeros.
    """

    def __init__(self, weights: NDArray, columns: NDArray, ranges: list[slice] | None = None):
        self.weights, self.columns, self.width = weights, columns, 1 + len(columns)
        self._ranges = [slice(0, len(weights))] if ranges is None else ranges
        self._chosen = slice(None)
        self._panels: list[tuple[NDArray, NDArray]] = []  # Shared with the probes made by `over`.

    @property
    def ranges(self) -> list[slice]:
        return self._ranges[self._chosen]

    def over(self, ranges: slice) -> "Probe":
        """The same sums, for some of the ranges."""
        probe = copy.copy(self)
        probe._chosen = ranges
        return probe

    def panels(self, workers: Workers) -> list[tuple[NDArray, NDArray]]:
        """The columns as the kernel takes them. Each panel starts with the weights."""
        if not self._panels:
            self._panels += workers.map(
                lambda span: products.lay_out([self.weights, *self.columns[span]], self._ranges),
                spans(len(self.columns), products.WIDTHS[-1] - 1),
            )
        return [(panel, places[self._chosen]) for panel, places in self._panels]


def _levels(mean: NDArray, scale: NDArray) -> NDArray:
    values = (A1_COUNTS - mean[:, None]) * scale[:, None]
    values[:, 1] = 0
    return values


@dataclass(frozen=True)
class Packed:
    """Some rows of 2-bit calls. A feature is the count of allele A1."""

    data: NDArray  # Read-only, so that mapped and copied bytes share compiled code.
    rows: NDArray
    n: int

    @classmethod
    def of(cls, data: NDArray, rows: NDArray, n: int) -> "Packed":
        view = data.view()
        view.flags.writeable = False
        return cls(view, np.ascontiguousarray(rows, np.intp), n)

    @staticmethod
    def layout(n: int) -> tuple[int, type]:
        """The length and type of a row."""
        return -(-n // 4), np.uint8

    def counts(self, masks: NDArray, workers: Workers) -> NDArray:
        """(masks, rows, 4): the calls of each code."""
        packed = calls.pack(masks)

        def count(span: slice) -> NDArray:
            out = np.empty((len(masks), len(self.rows[span]), 4), np.int64)
            calls.count(self.data, self.rows[span], packed, out)
            return out

        step = max(ROWS_A_TASK, 2**23 // self.data.shape[1])
        return np.concatenate(workers.map(count, spans(len(self.rows), step)), axis=1)

    def summarise(self, mask: NDArray, workers: Workers) -> Summary:
        counts = self.counts(mask[None], workers)[0][:, [3, 2, 0]]
        called = counts.sum(axis=1)
        mean = counts @ np.arange(3.0) / np.maximum(called, 1)
        distance = np.abs(np.arange(3) - mean[:, None]) * (counts > 0)
        sd = np.sqrt((counts * distance**2).sum(axis=1) / mask.sum())
        return Summary(called, mean, sd, distance.max(axis=1))

    def moments(self, mean: NDArray, scale: NDArray, probe: Probe, workers: Workers) -> NDArray:
        """(ranges, rows, probe.width), of the features as `decode` gives them."""
        values, panels = _levels(mean, scale), probe.panels(workers)
        out = np.empty((len(probe.ranges), len(self.rows), probe.width))

        def fill(span: slice) -> None:
            for k, (panel, places) in enumerate(panels):
                sums = np.zeros((len(places), span.stop - span.start, panel.shape[2]))
                products.multiply(self.data, self.rows[span], values[span], panel, places, sums)
                columns = out[:, span, 1 + k * (products.WIDTHS[-1] - 1) :][
                    :, :, : panel.shape[2] - 1
                ]
                out[:, span, 0], columns[:] = sums[:, :, 0], sums[:, :, 1 : 1 + columns.shape[2]]

        samples = sum(r.stop - r.start for r in probe.ranges)
        workers.map(fill, spans(len(self.rows), max(2**22 // max(samples, 1) // 32, 1) * 32))
        return out

    def decoder(self, mean: NDArray, scale: NDArray) -> Callable[[slice, NDArray], None]:
        """It fills an array with (feature - mean) * scale, and zero for a missing call."""
        values = _levels(mean, scale)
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
        out = np.empty((len(self.rows), -(-len(samples) // 4)), np.uint8)
        samples = np.ascontiguousarray(samples, np.intp)
        workers.map(
            lambda span: calls.take(self.data, self.rows[span], samples, out[span]),
            spans(len(out), max(32, 2**22 // self.n // 8 * 8)),
        )
        return out

    def ordered_sums(
        self, mean: NDArray, scale: NDArray, walk: Walk, out: NDArray, workers: Workers
    ) -> None:
        values = _levels(mean, scale)
        workers.map(
            lambda s: ordered.packed_sums(self.data, self.rows[s], values[s], *walk, out[s]),
            spans(len(out), max(8, 2**22 // self.n)),
        )

    def cells(self, mean: NDArray, bins: NDArray, workers: Workers) -> tuple[NDArray, ...]:
        """Group the samples by bin (-1 for none) and value.

        Returns each cell's value less the mean, its bin, and its count.
        """
        n_bins = int(bins.max()) + 1
        padded = np.full(4 * self.data.shape[1], n_bins, np.uint8)
        padded[: self.n] = np.where(bins < 0, n_bins, bins)
        counts = np.zeros((len(self.rows), n_bins + 1, 4), np.int32)
        workers.map(
            lambda span: calls.tally(self.data, self.rows[span], padded, counts[span]),
            spans(len(counts), max(8, 2**22 // self.n)),
        )
        values = np.tile(_levels(mean, np.ones(len(mean))), n_bins)
        return values, np.arange(n_bins).repeat(4), counts[:, :-1].reshape(len(counts), -1)


@dataclass(frozen=True)
class Dense:
    """Some rows of float64 features, with NaN for a missing value. The methods are `Packed`'s."""

    data: NDArray
    rows: NDArray
    n: int

    @classmethod
    def of(cls, data: NDArray, rows: NDArray, n: int) -> "Dense":
        return cls(data, np.ascontiguousarray(rows, np.intp), n)

    @staticmethod
    def layout(n: int) -> tuple[int, type]:
        return n, np.float64

    def _tasks(self, samples: int) -> list[slice]:
        return spans(len(self.rows), max(1, 2**19 // samples))

    def summarise(self, mask: NDArray, workers: Workers) -> Summary:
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

    def moments(self, mean: NDArray, scale: NDArray, probe: Probe, workers: Workers) -> NDArray:
        out = np.empty((len(probe.ranges), len(self.rows), probe.width))

        def fill(span: slice) -> None:
            decode = Dense(self.data, self.rows[span], self.n).decoder(mean[span], scale[span])
            for k, samples in enumerate(probe.ranges):
                decode(
                    samples, g := np.empty((span.stop - span.start, samples.stop - samples.start))
                )
                out[k, span, 1:] = g @ probe.columns[:, samples].T
                out[k, span, 0] = np.square(g, out=g) @ probe.weights[samples]

        workers.map(fill, self._tasks(max((r.stop - r.start for r in probe.ranges), default=1)))
        return out

    def decoder(self, mean: NDArray, scale: NDArray) -> Callable[[slice, NDArray], None]:
        mean, scale = np.ascontiguousarray(mean), np.ascontiguousarray(scale)
        return lambda samples, out: dense.standardise(
            self.data, self.rows, mean, scale, samples.start, out
        )

    def values(self) -> NDArray:
        return self.data[self.rows]

    def take(self, samples: NDArray, workers: Workers) -> NDArray:
        return self.data[np.ix_(self.rows, samples)]

    def ordered_sums(
        self, mean: NDArray, scale: NDArray, walk: Walk, out: NDArray, workers: Workers
    ) -> None:
        def fill(span: slice) -> None:
            x = np.empty((span.stop - span.start, self.n))
            Dense(self.data, self.rows[span], self.n).decoder(mean[span], scale[span])(
                slice(0, self.n), x
            )
            order = np.concatenate(
                [part.argsort() for part in np.split(x, walk[0][1:-1], axis=1)], axis=1
            )
            ordered.dense_sums(x, order, *walk, out[span])

        workers.map(fill, self._tasks(self.n))

    def cells(self, mean: NDArray, bins: NDArray, workers: Workers) -> tuple[NDArray, ...]:
        values = np.nan_to_num(self.values()[:, bins >= 0] - mean[:, None])
        return values, bins[bins >= 0], np.ones(values.shape, np.int32)


Block = Packed | Dense
