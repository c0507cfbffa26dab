"""Where rows of features are kept: in memory, or in a mapped file whose pages are given back."""

import errno
import mmap
import os
import resource
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import IO, Protocol

import numpy as np
from numpy.typing import NDArray

from snpsel.parallel.workers import Workers, spans

COPIED_BYTES = 2**22  # By one thread at a time. New memory is slow to touch.
MOST_OPEN = 256  # Files of genotypes, in one process.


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
        count = shape[0] * shape[1]
        self._skipped = offset % mmap.ALLOCATIONGRANULARITY  # A map starts at a page.
        size = self._skipped + count * np.dtype(dtype).itemsize
        start = offset - self._skipped
        self._map = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ, offset=start)
        self._offset = offset
        self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)
        self.data: NDArray = np.frombuffer(self._map, dtype, count, self._skipped).reshape(shape)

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
        start = self._skipped + first * self.data[0].nbytes
        size = count * self.data[0].nbytes
        if size >= self.FETCH_AHEAD and first < len(self):
            self._map.madvise(mmap.MADV_WILLNEED, start - start % mmap.PAGESIZE, size)

    def release(self) -> None:
        self._map.madvise(mmap.MADV_DONTNEED)


@dataclass(frozen=True)
class SomeRows:
    storage: Storage
    rows: NDArray

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        return self.storage.read(self.rows[rows])

    def release(self) -> None:
        self.storage.release()


def most_open_files() -> int:
    """A mapped file takes two descriptors, and most must be left for other uses."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return MOST_OPEN if limit == resource.RLIM_INFINITY else max(1, min(limit // 8, MOST_OPEN))


class OpenMaps:
    """The maps that were opened last. A cohort may have more files than can be open at once."""

    def __init__(self) -> None:
        self.held: dict[Callable[[], Mapped], Mapped] = {}  # By what opens each.
        self._most = most_open_files()
        self._lock = threading.Lock()

    def get(self, open_map: Callable[[], Mapped]) -> Mapped:
        with self._lock:
            if open_map not in self.held:
                if len(self.held) == self._most:  # It closes when its last block is dropped.
                    self.held.pop(next(iter(self.held))).release()
                self.held[open_map] = open_map()
            return self.held[open_map]


class Remapped:
    """A mapped file that gives way to others, and is opened again when it is next read."""

    def __init__(self, open_map: Callable[[], Mapped], maps: OpenMaps) -> None:
        self._open_map = open_map
        self._maps = maps
        self._length = len(maps.get(open_map))

    def __len__(self) -> int:
        return self._length

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        return self._maps.get(self._open_map).read(rows)

    def release(self) -> None:
        if (mapped := self._maps.held.get(self._open_map)) is not None:
            mapped.release()


@contextmanager
def _naming_scratch(folder: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        where = f"A scratch file in {folder or tempfile.gettempdir()} (--scratch moves it)"
        raise OSError(error.errno, error.strerror, where) from None


@contextmanager
def scratch_file(folder: Path | None) -> Iterator[IO[bytes]]:
    """It has no name, so it goes when the process does, however that ends."""
    with _naming_scratch(folder), tempfile.TemporaryFile(dir=folder) as file:
        yield file


class Scratch:
    """One scratch file that many storages add rows to. It goes with the last of them."""

    def __init__(self, folder: Path | None) -> None:
        self.size = 0
        self._folder = folder
        self._lock = threading.Lock()

    @cached_property
    def file(self) -> IO[bytes]:
        with _naming_scratch(self._folder):
            file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def append(self, rows: NDArray) -> int:
        """Returns their offset."""
        rest = np.ascontiguousarray(rows).reshape(-1).view(np.uint8)
        with self._lock, _naming_scratch(self._folder):
            start = self.size
            while len(rest):
                written = os.pwrite(self.file.fileno(), rest.data, self.size)
                self.size += written
                rest = rest[written:]
        return start

    def fill(self, out: NDArray, offset: int) -> None:
        os.preadv(self.file.fileno(), [out.data], offset)

    def cut(self, size: int) -> None:
        if size < self.size:
            self.size = self.file.truncate(size)


def store(
    pieces: Iterable[NDArray], shape: tuple[int, int], dtype: type, workers: Workers
) -> Storage:
    """Keep rows in memory if they fit a quarter of it, and otherwise in a scratch file.

    Rows that are too short get zeros at the end.
    """
    if shape[0] * shape[1] * np.dtype(dtype).itemsize <= workers.memory // 4:
        data: NDArray = np.zeros(shape, dtype)

        def copy(piece: NDArray, first: int, span: slice) -> None:
            data[first:][span, : piece.shape[1]] = piece[span]

        filled = 0
        for piece in pieces:
            if piece.shape == shape:
                return InMemory(np.ascontiguousarray(piece, dtype))
            step = max(1, COPIED_BYTES // max(piece[:1].nbytes, 1))
            workers.map(partial(copy, piece, filled), spans(len(piece), step))
            filled += len(piece)
        return InMemory(data)
    with scratch_file(workers.scratch) as file:
        for piece in pieces:
            lacking = shape[1] - piece.shape[1]
            rows = np.pad(piece, ((0, 0), (0, lacking))) if lacking else piece
            file.write(np.ascontiguousarray(rows, dtype).data)
        file.flush()
        return Mapped(file, 0, shape, dtype)


def stored_rows(storage: Storage, rows: slice) -> NDArray:
    """Consecutive rows of what `store` gave, in place."""
    data, at = storage.read(np.arange(rows.start, rows.stop))
    view = data[at[0] : at[-1] + 1]
    view.flags.writeable = False  # So that mapped and copied rows share compiled code.
    return view
