"""A block of features in memory, packed or dense, and the sums that methods ask of it."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels import calls, products
from snpsel.parallel.workers import Workers, spans

A1_COUNTS = np.array([2.0, np.nan, 1.0, 0.0])  # By 2-bit code.
ROWS_A_TASK = 128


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
        self.ranges = [slice(0, len(weights))] if ranges is None else ranges
        self.width = 1 + len(columns)
        lanes = [weights, weights, *columns]  # For g**2, for the g in (g - mean)**2, and the rest.
        widest = products.WIDTHS[-1]
        self.panels = [_panel(lanes[span]) for span in spans(len(lanes), widest)]
        self.weights, self.columns = weights, columns
        self.totals = np.array(
            [
                np.concatenate([p[r].sum(axis=0, dtype=float) for p in self.panels])
                for r in self.ranges
            ]
        )

    def over(self, ranges: slice) -> "Probe":
        """The same sums, for some of the ranges."""
        probe = copy.copy(self)
        probe.ranges, probe.totals = self.ranges[ranges], self.totals[ranges]
        return probe


def _panel(lanes: list[NDArray]) -> NDArray:
    width = next(width for width in products.WIDTHS if width >= len(lanes))
    panel = np.zeros((width, len(lanes[0])), np.float32)
    panel[: len(lanes)] = lanes
    return np.ascontiguousarray(panel.T)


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

    def moments(self, mean: NDArray, probe: Probe, workers: Workers) -> NDArray:
        """(ranges, rows, probe.width), of the features less their means."""
        a1_major = mean > 1
        minor = np.where(a1_major, 2 - mean, mean)
        sums = np.concatenate(
            [self._sums(a1_major, minor, probe, p, workers) for p in range(len(probe.panels))],
            axis=2,
        )[:, :, : probe.width + 1]
        totals = probe.totals[:, None, : probe.width + 1]
        squares = sums[:, :, 0] - 2 * minor * sums[:, :, 1] + minor**2 * totals[:, :, 0]
        centred = (sums - minor[:, None] * totals)[:, :, 1:] * np.where(a1_major, -1, 1)[:, None]
        centred[:, :, 0] = squares
        return centred

    def _sums(
        self, a1_major: NDArray, minor: NDArray, probe: Probe, index: int, workers: Workers
    ) -> NDArray:
        panel = probe.panels[index]
        powers = np.ones(panel.shape[1], np.float32)
        powers[0] = 1 if index else 2
        fill = np.repeat(minor.astype(np.float32)[:, None], len(powers), axis=1)
        fill[:, 0] **= powers[0]

        def stripe(task: tuple[int, int, int]) -> NDArray:
            _, start, stop = task
            out = np.empty(fill.shape, np.float32)
            lanes, bytes_ = (0,) * len(powers), (start // 4, -(-stop // 4))
            products.multiply(
                self.data,
                self.rows,
                a1_major,
                *bytes_,
                panel[start:stop],
                2**powers,
                fill,
                lanes,
                out,
            )
            return out

        step = 4 * products.STRIPE
        tasks = [
            (k, start, min(start + step, span.stop))
            for k, span in enumerate(probe.ranges)
            for start in range(span.start, span.stop, step)
        ]
        sums = np.zeros((len(probe.ranges), *fill.shape))
        for task, part in zip(tasks, workers.stream(stripe, tasks), strict=True):
            sums[task[0]] += part
        return sums

    def decode(self, mean: NDArray, scale: NDArray, samples: slice, out: NDArray) -> None:
        """Fill `out` with (feature - mean) * scale, and zero for a missing call."""
        values = (A1_COUNTS - mean[:, None]) * scale[:, None]
        values[:, 1] = 0
        calls.decode(self.data, self.rows, values, samples.start // 4, out)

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
        values = np.tile(np.nan_to_num(A1_COUNTS - mean[:, None]), n_bins)
        return values, np.arange(n_bins).repeat(4), counts[:, :-1].reshape(len(counts), -1)


@dataclass(frozen=True)
class Dense:
    """Some rows of float64 features, with NaN for a missing value. The methods are `Packed`'s."""

    data: NDArray
    rows: NDArray
    n: int

    @classmethod
    def of(cls, data: NDArray, rows: NDArray, n: int) -> "Dense":
        return cls(data, rows, n)

    @staticmethod
    def layout(n: int) -> tuple[int, type]:
        return n, np.float64

    def _centred(self, mean: NDArray, rows: slice, samples: slice) -> NDArray:
        values = self.data[self.rows[rows], samples] - mean[rows, None]
        values[np.isnan(values)] = 0
        return values

    def _tasks(self) -> list[slice]:
        return spans(len(self.rows), max(1, 2**19 // self.n))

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

        return Summary(*np.concatenate(workers.map(summary, self._tasks()), axis=1))

    def moments(self, mean: NDArray, probe: Probe, workers: Workers) -> NDArray:
        out = np.empty((len(probe.ranges), len(self.rows), probe.width))

        def fill(span: slice) -> None:
            for k, samples in enumerate(probe.ranges):
                g = self._centred(mean, span, samples)
                out[k, span, 0] = np.square(g) @ probe.weights[samples]
                out[k, span, 1:] = g @ probe.columns[:, samples].T

        workers.map(fill, self._tasks())
        return out

    def decode(self, mean: NDArray, scale: NDArray, samples: slice, out: NDArray) -> None:
        np.multiply(self._centred(mean, slice(None), samples), scale[:, None], out=out)

    def values(self) -> NDArray:
        return self.data[self.rows]

    def take(self, samples: NDArray, workers: Workers) -> NDArray:
        return self.data[np.ix_(self.rows, samples)]

    def cells(self, mean: NDArray, bins: NDArray, workers: Workers) -> tuple[NDArray, ...]:
        values = self._centred(mean, slice(None), slice(None))[:, bins >= 0]
        return values, bins[bins >= 0], np.ones(values.shape, np.int32)


Block = Packed | Dense
