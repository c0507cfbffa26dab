"""Storages that hand out another storage's rows as another kind of block."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.block import Block
from snpsel.genotypes.dosages import Dosages, dosages_of_calls
from snpsel.genotypes.features import Features
from snpsel.genotypes.packed import Packed
from snpsel.genotypes.storage import Mapped, OpenMaps, Remapped, Scratch, Storage
from snpsel.parallel.workers import spans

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

    def __init__(self, dosages: Storage, n: int, scratch: Scratch) -> None:
        self._dosages = dosages
        self._n = n
        self._scratch = scratch
        self._offsets: dict[int, int] = {}  # By row: its place in the file.

    def __len__(self) -> int:
        return len(self._dosages)

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        out = np.empty((len(rows), Packed.layout(self._n)[0]), np.uint8)
        width = out.shape[1]
        new = np.array(sorted(set(rows.tolist()) - self._offsets.keys()), int)
        for span in spans(len(new), max(1, AT_ONCE // self._n)):
            packed = Dosages.of(*self._dosages.read(new[span]), self._n).nearest_calls()[0]
            start = self._scratch.append(packed)
            offsets = range(start, start + packed.nbytes, width)
            self._offsets.update(zip(new[span].tolist(), offsets, strict=True))
            self._dosages.release()
        for row, to in zip(rows.tolist(), out, strict=True):
            self._scratch.fill(to, self._offsets[row])
        return out, np.arange(len(rows))

    def release(self) -> None:
        pass


def as_hard_calls(features: Features) -> Features:
    """The same source, with any dosages rounded."""
    if features.kind is not Dosages:
        return features
    scratch = Scratch(features.workers.scratch)
    storages = [NearestCalls(each, features.n, scratch) for each in features.storages]
    return replace(features, kind=Packed, storages=[*storages])


class Spool:
    """Where the files that are decoded once are kept: all of them in two scratch files."""

    def __init__(self, folder: Path | None, maps: OpenMaps) -> None:
        self.calls = Scratch(folder)
        self._dosages = Scratch(folder)
        self._maps = maps

    def keep(self, pieces: Iterable[NDArray], n: int) -> tuple[Storage, type[Block]]:
        """Keep one file's `Dosages` rows: as hard calls, if that loses nothing."""
        first_call, first_dosage = self.calls.size, self._dosages.size
        rows = 0
        are_whole = True
        for piece in pieces:
            if are_whole:
                packed, are_whole = Dosages.of(piece, np.arange(len(piece)), n).nearest_calls()
            if are_whole:
                self.calls.append(packed)
            else:
                self._calls_to_dosages(first_call, n)
                self._dosages.append(piece)
            rows += len(piece)
        kind = Packed if are_whole else Dosages
        scratch, start = (self.calls, first_call) if are_whole else (self._dosages, first_dosage)
        length, dtype = kind.layout(n)
        return Remapped(
            lambda: Mapped(scratch.file, start, (rows, length), dtype), self._maps
        ), kind

    def _calls_to_dosages(self, start: int, n: int) -> None:
        """Move those from this offset on."""
        width = Packed.layout(n)[0]
        for span in spans((self.calls.size - start) // width, max(1, AT_ONCE // n)):
            packed = np.empty((span.stop - span.start, width), np.uint8)
            self.calls.fill(packed, start + span.start * width)
            self._dosages.append(dosages_of_calls(packed, n))
        self.calls.cut(start)
