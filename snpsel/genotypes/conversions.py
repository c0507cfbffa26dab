"""Storages that hand out another storage's rows as another kind of block."""

import os
import threading
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.block import Block
from snpsel.genotypes.dosages import Dosages, dosages_of_calls
from snpsel.genotypes.features import Features
from snpsel.genotypes.packed import Packed
from snpsel.genotypes.storage import Mapped, Storage, scratch_file
from snpsel.parallel.workers import Workers, spans

AT_ONCE = 2**24  # Dosages.


@dataclass(frozen=True)
class AsDosages:
    """Hard calls, where another of the cohort's files has dosages."""

    calls: Storage
    n: int

    def __len__(self) -> int:
        return len(self.calls)

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        data, at = self.calls.read(rows)
        return dosages_of_calls(data[at], self.n), np.arange(len(rows))

    def release(self) -> None:
        self.calls.release()


class NearestCalls:
    """Dosages as their nearest hard calls. Each row is decoded once, and kept in a scratch file."""

    def __init__(self, dosages: Storage, n: int, workers: Workers) -> None:
        self._dosages = dosages
        self._n = n
        self._workers = workers
        self._slots: dict[int, int] = {}  # By row: its place in the file.
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._dosages)

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        out = np.empty((len(rows), Packed.layout(self._n)[0]), np.uint8)
        new = np.array(sorted(set(rows.tolist()) - self._slots.keys()), int)
        for span in spans(len(new), max(1, AT_ONCE // self._n)):
            block = Dosages.of(*self._dosages.read(new[span]), self._n)
            self._keep(new[span], block.nearest_calls()[0])
            self._dosages.release()
        for row, to in zip(rows.tolist(), out, strict=True):
            assert self._file
            os.preadv(self._file.fileno(), [to.data], self._slots[row] * len(to))
        return out, np.arange(len(rows))

    def _keep(self, rows: NDArray, packed: NDArray) -> None:
        with self._lock:
            if self._file is None:
                self._file = self._workers.at_end.enter_context(scratch_file(self._workers.scratch))
            first = self._file.tell() // packed.shape[1]
            self._file.write(packed.data)
            self._file.flush()
            self._slots.update(zip(rows.tolist(), range(first, first + len(rows)), strict=True))

    def release(self) -> None:
        pass


def as_hard_calls(features: Features) -> Features:
    """The same source, with any dosages rounded."""
    if features.kind is not Dosages:
        return features
    storages = [NearestCalls(each, features.n, features.workers) for each in features.storages]
    return replace(features, kind=Packed, storages=[*storages])


def spool(pieces: Iterable[NDArray], n: int, workers: Workers) -> tuple[Storage, type[Block]]:
    """Keep some `Dosages` rows in a scratch file: as hard calls, if that loses nothing."""
    width = Packed.layout(n)[0]
    with scratch_file(workers.scratch) as calls, scratch_file(workers.scratch) as dosages:
        rows = 0
        are_whole = True
        for piece in pieces:
            if are_whole:
                packed, are_whole = Dosages.of(piece, np.arange(len(piece)), n).nearest_calls()
            if are_whole:
                calls.write(packed.data)
            else:
                if not dosages.tell():  # The first fraction. The calls so far become dosages.
                    calls.seek(0)
                    while earlier := calls.read(width * max(1, AT_ONCE // n)):
                        packed = np.frombuffer(earlier, np.uint8).reshape(-1, width)
                        dosages.write(dosages_of_calls(packed, n).data)
                dosages.write(piece.data)
            rows += len(piece)
        file, kind = (calls, Packed) if are_whole else (dosages, Dosages)
        file.flush()
        length, dtype = kind.layout(n)
        return Mapped(file, 0, (rows, length), dtype), kind
