"""Where a .pgen's records are, from its header; and their dosages, read as whole numbers."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.io.formats.decoded import read_spans
from snpsel.io.formats.foreign import not_found
from snpsel.io.text.lines import reading
from snpsel.kernels import pgen_records
from snpsel.kernels.pgen_records import DENSE, LD, LISTED, PADDING
from snpsel.parallel.workers import spans

# From the specification of the .pgen's header.
MAGIC = b"\x6c\x1b"
BED, FIXED_CALLS = 0x01, 0x02  # Storage modes.
VARIABLE_WIDTH = (0x10, 0x11)
HEADER_BYTES = 12
BLOCK = 2**16  # Records.


class Records(NamedTuple):
    path: Path
    has_dosage: NDArray  # (records,). Pgenlib does not tell.
    # (records, 3): each one's start, end and type. None unless the file can have dosages, in
    # records of variable width that all lie within it.
    places: NDArray | None = None

    def read(self, records: NDArray, out: NDArray) -> NDArray:
        """Fill `out` with `Dosages` rows, and mark those that need no other reader."""
        assert self.places is not None
        is_read = np.zeros(len(records), bool)
        bases = records.copy()
        while (is_relative := (self.places[bases, 2] & 6 == LD) & (bases % BLOCK > 0)).any():
            bases -= is_relative
        needed, which = np.unique([records, bases], return_inverse=True)
        found = self.places[needed]
        data, starts = read_spans(self.path, found[:, 0], found[:, 1], PADDING)
        found[:, :2] += (starts - found[:, 0])[:, None]
        own, base = found[which.reshape(2, -1)]
        pgen_records.read_records(data, own, base, out, is_read)
        return is_read


def find_records(path: Path, psam: Path, n: int, pvar: Path, m: int) -> Records:
    """The other two files list n samples and m records, which the header must bear out."""
    with reading(path), path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        if not header.startswith(MAGIC) or len(header) < HEADER_BYTES:
            raise not_found(path, "--pfile", ".pgen", "the prefix of a .pgen, .pvar and .psam")
        mode, layout = header[2], header[11]
        records, samples = np.frombuffer(header[3:11], "<u4") if mode != BED else (m, n)
        for listing, listed, stored, what in (
            (psam, n, samples, "samples"),
            (pvar, m, records, "variants"),
        ):
            if listed != stored:
                raise InputError(
                    f"{listing} lists {listed:,} {what}, and {path} has {stored:,}. One is cut "
                    "short, or they do not belong together."
                )
        if mode not in VARIABLE_WIDTH:
            return Records(path, np.full(m, mode not in (BED, FIXED_CALLS)))
        if layout & 0b1100 != 0b0100:  # Types then lack the eight bits that dosages need.
            return Records(path, np.zeros(m, bool))

        def take(count: int, width: int) -> NDArray:
            if len(data := file.read(count * width)) < count * width:
                raise EOFError("its header ends early")
            return np.frombuffer(data, np.uint8).reshape(count, width) @ 256 ** np.arange(width)

        places = np.empty((m, 3), np.int64)
        blocks = spans(m, BLOCK)
        for block, first in zip(blocks, take(len(blocks), 8), strict=True):
            count = block.stop - block.start
            types, lengths = take(count, 1), take(count, (layout & 0b11) + 1)
            ends = first + lengths.cumsum()
            places[block] = np.column_stack([ends - lengths, ends, types])
            file.seek(count * (layout >> 4 & 0b11) + (-(-count // 8) if layout >> 6 == 3 else 0), 1)
        edges = np.concatenate([[file.tell()], places[:, :2].ravel(), [path.stat().st_size]])
        is_sound = (edges[1:] >= edges[:-1]).all()
        return Records(path, places[:, 2] & (LISTED | DENSE) > 0, places if is_sound else None)
