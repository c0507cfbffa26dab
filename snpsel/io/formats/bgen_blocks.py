"""The usual variants of a BGEN file, read as whole numbers.

Those have layout 2, two alleles, diploid samples, and chances of 8 or 16 bits.
"""

import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import deflate
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.io.formats.decoded import read_spans
from snpsel.io.text.lines import reading
from snpsel.kernels import dosages

LAYOUT = 2
SHORT, LONG = struct.Struct("<H"), struct.Struct("<I")
COUNTS = struct.Struct("<IHBB")  # Samples, alleles, and the least and the most ploidy.
CHANCES = {8: np.uint8, 16: np.uint16}
INFLATE: dict[int, Callable[[memoryview, int], Any]] = {
    1: deflate.zlib_decompress,
    2: lambda data, size: pa.decompress(data, size, "zstd", asbytes=True),
}


class Blocks(NamedTuple):
    path: Path
    starts: NDArray  # Of each variant.
    ends: NDArray
    flags: int  # The header's.

    @classmethod
    def of(cls, path: Path, starts: NDArray, ends: NDArray) -> "Blocks":
        with reading(path), path.open("rb") as file:
            file.seek(LONG.unpack_from(file.read(8), 4)[0])  # The header's length.
            return cls(path, starts, ends, *LONG.unpack(file.read(4)))

    def read(self, rows: NDArray, out: NDArray) -> NDArray:
        """Fill `out` with `Dosages` rows, and mark those that need no other reader."""
        is_read = np.zeros(len(rows), bool)
        if self.flags >> 2 & 15 != LAYOUT:
            return is_read
        starts, ends = self.starts[rows], self.ends[rows]
        data, places = read_spans(self.path, starts, ends)
        for k, (place, size) in enumerate(np.column_stack([places, ends - starts]).tolist()):
            try:
                is_read[k] = _read_variant(data.data[place : place + size], self.flags & 3, out[k])
            except (struct.error, deflate.DeflateError, ValueError, LookupError, OSError):
                continue  # The library will say what is wrong.
        return is_read


def _read_variant(data: memoryview, compression: int, out: NDArray) -> bool:
    at = 0
    for _ in ("its ID", "its rsID", "its chromosome"):
        at += 2 + SHORT.unpack_from(data, at)[0]
    if SHORT.unpack_from(data, at + 4)[0] != 2:  # After the position: the alleles.
        return False
    at += 6
    for _ in range(2):
        at += 4 + LONG.unpack_from(data, at)[0]
    n = len(out)
    block = data[at + 4 :]
    if compression:
        (size,) = LONG.unpack_from(block)
        if size not in (10 + 3 * n, 10 + 5 * n):
            return False
        block = memoryview(INFLATE[compression](block[4:], size))
    is_phased, bits = block[8 + n], block[9 + n]
    if COUNTS.unpack_from(block) != (n, 2, 2, 2) or len(block) != 10 + n + n * bits // 4:
        return False
    ploidy = np.frombuffer(block.toreadonly(), np.uint8, n, 8)
    chances = np.frombuffer(block.toreadonly(), CHANCES[bits], offset=10 + n)
    aligned = np.require(chances, requirements="A")
    return is_phased < 2 and dosages.from_chances(ploidy, aligned, bool(is_phased), out)
