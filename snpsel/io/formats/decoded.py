"""The storage of a .pgen or BGEN file. All threads decode the rows that are asked for."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.genotypes.block import Block
from snpsel.genotypes.dosages import packed_counts
from snpsel.genotypes.packed import Packed
from snpsel.io.formats.decoders.pool import Decoder, Decoders
from snpsel.io.samples import Samples
from snpsel.io.text.lines import reading
from snpsel.kernels import dosages
from snpsel.parallel.workers import spans

TASK_BYTES = 2**22  # That a thread decodes in one go. They stay in the cache.


@dataclass(frozen=True)
class Decoded:
    path: Path
    reader: str  # A module of `decoders`.
    keys: NDArray  # For each row, what that reader finds it by.
    kind: type[Block]
    samples: Samples
    variants: pa.Table
    decoders: Decoders
    no_call: float = np.nan  # The reader's number for a missing dosage.
    prepare: Callable[[Decoder], None] = lambda decoder: None
    settings: tuple[Any, ...] = ()  # The reader's further arguments.
    # Fills the usual ones of some `Dosages` rows in this process, and marks them.
    directly: Callable[[NDArray, NDArray], NDArray] | None = None

    def __len__(self) -> int:
        return len(self.keys)

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        length, dtype = self.kind.layout(len(self.samples))
        out: NDArray = np.empty((len(rows), length), dtype)
        step = max(1, TASK_BYTES // (4 * length))  # Four counts, or one float32.
        self.decoders.workers.map(lambda s: self._fill(rows[s], out[s]), spans(len(rows), step))
        return out, np.arange(len(rows))

    def _fill(self, rows: NDArray, out: NDArray) -> None:
        if not self.directly:
            self._by_library(rows, out)
        elif (left := ~self.directly(rows, out)).any():
            self._by_library(rows[left], others := out[left])
            out[left] = others

    def _by_library(self, rows: NDArray, out: NDArray) -> None:
        n = len(self.samples)
        width, dtype = (4 * out.shape[1], np.int8) if self.kind is Packed else (n, np.float32)

        def where(k: int) -> str:
            return variant_place(self.path, self.variants, int(rows[k]))

        with self.decoders.one() as decoder:
            self.prepare(decoder)
            arguments = str(self.path.absolute()), self.keys[rows], width, dtype
            decoder.call(self.reader, "read", *arguments, *self.settings, where=where)
            values = decoder.shared.array((len(rows), width), dtype)
            if self.kind is Packed:
                values[:, n:] = 2  # So that the padding packs to zeros.
                out[:] = packed_counts(values)
            else:
                quantise(values, self.no_call, out, self.samples, where)

    def release(self) -> None:
        pass


def read_spans(
    path: Path, starts: NDArray, ends: NDArray, padding: int = 0
) -> tuple[NDArray, NDArray]:
    """These ranges of a file's bytes, one after the other; and where each starts among them."""
    places = np.append(0, np.cumsum(ends - starts))
    data = np.empty(places[-1] + padding, np.uint8)
    runs = np.flatnonzero(np.append(True, starts[1:] != ends[:-1])).tolist()
    with reading(path), path.open("rb", buffering=0) as file:
        for first, last in pairwise([*runs, len(starts)]):
            run = data[places[first] : places[last]]
            if os.preadv(file.fileno(), [run.data], starts[first]) < len(run):
                raise EOFError("it became shorter while it was read")
    return data, places[:-1]


def variant_place(path: Path, variants: pa.Table, row: int) -> str:
    variant = variants.slice(row, 1).to_pylist()[0]
    return f"{path}, variant {some([variant['SNP']])} at {variant['CHR']}:{variant['BP']},"


def quantise(
    values: NDArray, no_call: float, out: NDArray, samples: Samples, where: Callable[[int], str]
) -> None:
    """Fill `out` with `Dosages` rows. `where` names the file and the place of a row."""
    if (row := dosages.quantise(values, float(no_call), out)) >= 0:
        sample = int(np.nanargmax(np.abs(values[row] - 1) * (values[row] != no_call)))
        raise InputError(
            f"{where(row)} gives sample {some([samples.iid[sample]])} a dosage of "
            f"{values[row, sample]:g}, which is outside 0 to 2. Correct it, or give --hard-calls. "
            "A polyploid's dosage needs a call beside it, to show its ploidy."
        )
