"""Variants as small whole numbers, for methods that multiply by them many times over.

Every sum over samples or variants is exact. So ranks and threads may divide it in any way, and the
result has the same bits. Each rank keeps a copy of all the variants, for its own samples.

An allele is 64 levels. So a dosage, and the mean that stands in for a missing call, are rounded to
1/64. A feature of a matrix has 4,096 levels to a standard deviation, and goes through BLAS.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import COPIED_ROWS, Columns
from snpsel.genotypes.packed import A1_COUNTS, MISSING_CODE
from snpsel.genotypes.storage import InMemory, Storage, store, stored_rows
from snpsel.kernels import integers
from snpsel.kernels.integers import GROUP, TILE, TOP_LEVEL
from snpsel.kernels.simd_bytes import COLUMNS, WIDTH
from snpsel.parallel.workers import Workers, spans

ALLELE = TOP_LEVEL // 2
FEATURE_SD = 4096
HEAVIEST = 500  # Of the weights of `grams`. Times a level less 64, it fits in two digits.
FINEST = 3  # Digits. With more, a sum would not be exact in a float64.
CHUNK = 512  # Variants. Up to MOST_CHUNKS of them are read, and their weights rounded, together.
MOST_CHUNKS = 8
CHUNK_BYTES = 2**26
LEAST_TASK = 2**26  # Products of bytes that are worth handing to another thread.
DECODED = 2**20  # Dosages that a thread rounds at once.


@dataclass(frozen=True)
class Levels:
    """X, (samples, variants), whose standardised values are (level - centre) * scale.

    Vectors over the samples are *own*: they have this rank's samples, and then padding.
    """

    storage: Storage
    tables: NDArray  # (variants, 4): the level of each 2-bit code.
    planes: int  # Samples in a stored byte: 4 or 1; or 0 for the float64 of a matrix.
    centre: NDArray  # (variants,)
    scale: NDArray  # (variants,)
    n: int  # The samples of all ranks.
    part: slice  # This rank's, with padding up to a whole group.
    workers: Workers

    @classmethod
    def of(cls, columns: Columns, samples: NDArray) -> "Levels":
        """`samples` are places in the columns' source."""
        source = columns.features
        workers = source.workers
        groups = workers.comm.own_part(-(-len(samples) // GROUP))
        part = slice(groups.start * GROUP, groups.stop * GROUP)
        own = samples[part]
        mean = columns.summary.mean
        per_unit = (
            np.full(len(mean), ALLELE) if source.are_genotypes else FEATURE_SD * columns.scale
        )
        centre = mean * ALLELE * source.are_genotypes
        tables = np.tile(np.nan_to_num(A1_COUNTS) * ALLELE, (len(mean), 1)).astype(np.uint8)
        tables[:, MISSING_CODE] = np.rint(centre)
        planes = 4 if source.kind.is_discrete else int(source.are_genotypes)
        width = (part.stop - part.start) // max(planes, 1)
        dtype: type = np.uint8 if planes else np.float64

        def rounded(data: NDArray, first: int, span: slice) -> NDArray:
            at = slice(first + span.start, first + span.stop)
            middle = tables[at, MISSING_CODE, None]
            origin = middle[:, 0] / ALLELE if planes else mean[at]
            block = source.kind.of(data, np.arange(span.start, span.stop), len(own))
            values = np.empty((len(middle), len(own)), np.float32)
            block.decoder(origin, per_unit[at].astype(float))(slice(0, len(own)), values)
            return (np.rint(values, out=values) + middle).astype(dtype)

        def pieces() -> Iterator[NDArray]:
            for span, block in source.blocks(columns.rows, COPIED_ROWS):
                data = block.take(own, workers)
                if planes < 4:
                    tasks = spans(len(data), max(1, DECODED // len(own)))
                    data = np.vstack(workers.map(partial(rounded, data, span.start), tasks))
                yield data

        shape = len(columns), width
        storage = (
            store(pieces(), shape, dtype, workers) if width else InMemory(np.empty(shape, dtype))
        )
        scale = np.divide(columns.scale, per_unit, out=np.zeros(len(mean)), where=per_unit > 0)
        return cls(storage, tables, planes, centre, scale, len(samples), part, workers)

    def __len__(self) -> int:
        return len(self.centre)

    @property
    def width(self) -> int:
        """The length of an own vector."""
        return self.part.stop - self.part.start

    def own(self, vectors: NDArray) -> NDArray:
        """From (..., all samples), padded with zeros."""
        out = np.zeros((*vectors.shape[:-1], self.width), vectors.dtype)
        kept = vectors[..., self.part]
        out[..., : kept.shape[-1]] = kept
        return out

    def joined(self, own: NDArray) -> NDArray:
        """The reverse of `own`, for (vectors, samples)."""
        whole = own if self.workers.comm.size == 1 else self.workers.comm.join(own, axis=1)
        return whole[:, : self.n]

    def _chunks(self, variants: slice | None) -> Iterator[tuple[slice, slice]]:
        """Each one's variants, and their places among the given ones. None stands for all."""
        variants = variants or slice(0, len(self))
        row_bytes = self.n // self.planes + 1 if self.planes else 8 * self.n
        step = CHUNK * int(np.clip(CHUNK_BYTES // (CHUNK * row_bytes), 1, MOST_CHUNKS))
        for span in spans(variants.stop - variants.start, step):
            yield slice(variants.start + span.start, variants.start + span.stop), span
            self.storage.release()

    def _tasks(self, count: int, work_each: int, multiple: int) -> list[slice]:
        """`count` items in a part for each thread, where that is worth it."""
        parts = min(self.workers.threads, count * work_each // LEAST_TASK + 1)
        return spans(count, max(-(-count // parts // multiple), 1) * multiple)

    def products(
        self,
        vectors: NDArray,
        digits: int,
        variants: slice | None = None,
        most: NDArray | None = None,
    ) -> NDArray:
        """X'v over all ranks, (variants, vectors), for own vectors whose padding is zero.

        Each is first rounded to `digits` bytes. `most`, (vectors,), is this rank's max |v|, if that
        is known.
        """
        comm = self.workers.comm
        variants = variants or slice(0, len(self))
        most = _most(vectors) if most is None else most
        units = _units(np.max(comm.gather(most), axis=0), digits)
        sums = np.zeros((variants.stop - variants.start, len(vectors)))
        if self.planes:
            panels = integers.new_panels(len(vectors) * digits, self.width, self.planes)

            def lay_out(span: slice) -> NDArray:
                own = panels[span.start * digits // COLUMNS :]
                return integers.lay_out(vectors[span], units[span], digits, own)

            def multiply(data: NDArray, tables: NDArray, out: NDArray, task: slice) -> None:
                for span in spans(task.stop - task.start, CHUNK):
                    rows, own = data[task][span], out[task][span]
                    integers.multiply(rows, tables[task][span], 0, panels, digits, False, own)

            tasks = self._tasks(len(vectors), CHUNK * self.width // COLUMNS, COLUMNS)
            totals = np.concatenate(self.workers.map(lay_out, tasks))
            for at, span in self._chunks(variants):
                work = partial(multiply, stored_rows(self.storage, at), self.tables[at], sums[span])
                self.workers.map(work, self._tasks(at.stop - at.start, panels.size, 4))
        else:
            whole = np.rint(vectors / units[:, None])
            totals = whole.sum(axis=1)
            for at, span in self._chunks(variants):
                sums[span] = stored_rows(self.storage, at) @ whole.T
        sums, totals = comm.sum((sums, totals))
        return (sums - self.centre[variants, None] * totals) * self.scale[variants, None] * units

    def rounded(self, weights: NDArray, digits: int, variants: slice | None = None) -> NDArray:
        """Weights, (variants, vectors), as `combinations` takes them."""
        out = np.zeros(weights.shape)
        for at, span in self._chunks(variants):
            scale = self.scale[at, None]
            whole, units = _whole(weights[span] * scale, digits)
            np.divide(whole * units, scale, out=out[span], where=scale > 0)
        return out

    def combinations(self, weights: NDArray, digits: int, variants: slice | None = None) -> NDArray:
        """Xw as own vectors, for `weights`, (variants, vectors), rounded to `digits` bytes."""
        out = np.zeros((weights.shape[1], self.width))
        for at, span in self._chunks(variants):
            data = stored_rows(self.storage, at)
            whole, units = _whole(weights[span] * self.scale[at, None], digits)
            shifts = (self.centre[at, None] * whole).sum(axis=0)
            if self.planes:
                factors = data, self.tables[at], self.planes, whole, units, shifts, digits
                work_each = len(data) * max(len(units) * digits, COLUMNS)
                ranges = [(r.start, r.stop) for r in self._tasks(self.width, work_each, GROUP)]
                self.workers.map(partial(integers.combine, *factors, out), ranges)
            else:
                out += (whole.T @ data - shifts[:, None]) * units[:, None]
        return out

    def grams(
        self, blocks: list[slice], weights: NDArray, then: Callable[[slice, NDArray], NDArray]
    ) -> Iterator[NDArray]:
        """What `then` makes of each block of variants and its X'WX, which is over all ranks.

        W is an own vector of whole numbers, up to `HEAVIEST`. Groups of samples with 0 cost
        nothing.

        With levels L, the kernel gives A = L'W(L - 64). Then for centres c and T = L'W1,

            (L - 1c')'W(L - 1c') = A + T(64 - c)' - c(T - c sum(W))'.
        """
        comm = self.workers.comm
        (total,) = comm.sum((weights.sum(),))
        digits = 1 if weights.max(initial=0) <= 1 else 2
        unscaled = replace(self, centre=np.zeros(len(self)), scale=np.ones(len(self)))
        exactly = np.array([float(integers.largest_whole(2))])
        sums = unscaled.products(weights[None] * 1.0, 2, most=exactly)[:, 0]

        has_weight = weights.reshape(-1, GROUP).any(axis=1)
        edges = GROUP * np.flatnonzero(np.diff(has_weight, prepend=False, append=False))
        tiles = [
            slice(start + span.start, start + span.stop)
            for start, stop in edges.reshape(-1, 2).tolist()
            for span in spans(stop - start, TILE)
        ]

        def own_sums(block: slice) -> NDArray:
            data, tables = stored_rows(self.storage, block), self.tables[block]
            if not self.planes:
                return data @ ((data - ALLELE) * weights).T
            out = np.zeros((len(data), len(data)))
            for tile in tiles:
                panels = integers.new_panels(
                    len(data) * digits, tile.stop - tile.start, self.planes
                )
                by_plane = weights[tile].reshape(-1, WIDTH, self.planes).swapaxes(1, 2)
                by_plane = np.ascontiguousarray(by_plane, np.int32)
                integers.lay_out_levels(data, tables, tile.start, by_plane, digits, panels)
                integers.multiply(data, tables, tile.start, panels, digits, True, out)
            return out

        def finished(task: tuple[slice, NDArray]) -> NDArray:
            block, gram = task
            c, t, scale = self.centre[block], sums[block], self.scale[block]
            gram = np.triu(gram + np.outer(t, ALLELE - c) - np.outer(c, t - c * total))
            return then(block, (gram + np.triu(gram, 1).T) * np.outer(scale, scale))

        for span in spans(len(blocks), max(comm.gather(self.workers.threads))):
            grams = comm.sum(tuple(self.workers.map(own_sums, blocks[span])))
            self.storage.release()
            yield from self.workers.map(finished, zip(blocks[span], grams, strict=True))


def _most(vectors: NDArray) -> NDArray:
    return np.maximum(vectors.max(axis=1, initial=0), -vectors.min(axis=1, initial=0))


def _units(most: NDArray, digits: int) -> NDArray:
    return np.where(most > 0, most, 1) / integers.largest_whole(digits)


def _whole(weights: NDArray, digits: int) -> tuple[NDArray, NDArray]:
    """Each vector of (variants, vectors) in its own units, and those."""
    units = _units(np.abs(weights).max(axis=0), digits)
    return np.ascontiguousarray(np.rint(weights / units), np.int32), units
