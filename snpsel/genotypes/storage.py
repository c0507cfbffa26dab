"""Where rows of features are kept: in memory, or in a mapped file whose pages are given back."""

import errno
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import IO, Protocol

import numpy as np
from numpy.typing import NDArray

from snpsel.parallel.workers import Workers


class Storage(Protocol):
    def __len__(self) -> int: ...

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        """An array that holds these rows, and where they are in it. Threads call it at once."""

    def release(self) -> None:
        """Give back the memory that reading took."""


class InMemory:
    def __init__(self, data: NDArray) -> None:
        self.data = data

    def __len__(self) -> int:
        return len(self.data)

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        return self.data, rows

    def release(self) -> None:
        pass


class Mapped:
    FETCH_AHEAD = 2**24  # Bytes. A smaller read is not worth announcing.
    CLOSE = 1.5  # Rows that span less than this many times their number are read in place.

    def __init__(self, file: IO[bytes], offset: int, shape: tuple[int, int], dtype: type) -> None:
        self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._offset = offset
        self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)
        self.data: NDArray = np.frombuffer(self._map, dtype, offset=offset).reshape(shape)

    def __len__(self) -> int:
        return len(self.data)

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        if np.ptp(rows) < self.CLOSE * len(rows):
            self._expect(int(rows.max()) + 1, len(rows))
            return self.data, rows
        # The system would map much more than a scattered row, so each run of rows is read.
        copy = np.empty((len(rows), self.data.shape[1]), self.data.dtype)
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist()
        for start, stop in pairwise([*starts, len(rows)]):
            run = copy[start:stop]
            place = self._offset + int(rows[start]) * run[0].nbytes
            if os.preadv(self._descriptor, [run.data], place) < run.nbytes:
                raise OSError(errno.EIO, "it became shorter while it was read", "A genotype file")
        return copy, np.arange(len(rows))

    def _expect(self, first: int, count: int) -> None:
        """Have the disk fetch the next rows while these are worked on."""
        start = first * self.data[0].nbytes
        size = count * self.data[0].nbytes
        if size >= self.FETCH_AHEAD and first < len(self):
            self._map.madvise(mmap.MADV_WILLNEED, start - start % mmap.PAGESIZE, size)

    def release(self) -> None:
        self._map.madvise(mmap.MADV_DONTNEED)


@contextmanager
def scratch_file(folder: Path | None) -> Iterator[IO[bytes]]:
    """It has no name, so it goes when the process does, however that ends."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            yield file
    except OSError as error:
        where = f"A scratch file in {folder or tempfile.gettempdir()} (--scratch moves it)"
        raise OSError(error.errno, error.strerror, where) from None


def store(
    pieces: Iterable[NDArray], shape: tuple[int, int], dtype: type, workers: Workers
) -> Storage:
    """Keep rows in memory if they fit a quarter of it, and otherwise in a scratch file."""
    if shape[0] * shape[1] * np.dtype(dtype).itemsize <= workers.memory // 4:
        data: NDArray = np.empty(shape, dtype)
        filled = 0
        for piece in pieces:
            if len(piece) == len(data):
                return InMemory(np.ascontiguousarray(piece))
            data[filled : filled + len(piece)] = piece
            filled += len(piece)
        return InMemory(data)
    with scratch_file(workers.scratch) as file:
        for piece in pieces:
            file.write(np.ascontiguousarray(piece).data)
        file.flush()
        return Mapped(file, 0, shape, dtype)
