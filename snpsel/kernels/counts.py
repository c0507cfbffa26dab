"""Exact products of 2-bit calls with many columns of signed bytes.

A count is at most 2, so a tile's products add up in 16 bits, which takes a third fewer instructions
than the levels of `integers` do. The calls of a few variants are unpacked once for all columns.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.integers import BYTES, new_panels
from snpsel.kernels.jit import helper, kernel
from snpsel.kernels.missing import list_missing
from snpsel.kernels.simd import load_word
from snpsel.kernels.simd_bytes import COLUMNS, WIDTH, multiply_counts

TILE_BYTES = 448  # Of calls. A 16-bit lane then takes at most 112 products, each up to 256.
TILE = 4 * TILE_BYTES
ROWS = 12  # Variants whose counts stay in the first cache, beside a panel.


def lay_out(digits: NDArray) -> NDArray:
    """From (columns, samples) to (tiles, panels, registers, 1, COLUMNS, WIDTH).

    Within a tile, the samples that come first in their bytes go first.
    """
    tiles, panels = -(-digits.shape[1] // TILE), -(-len(digits) // COLUMNS)
    padded = np.zeros((panels * COLUMNS, tiles * TILE), np.int8)
    padded[: len(digits), : digits.shape[1]] = digits
    parts = padded.reshape(panels, COLUMNS, tiles, TILE_BYTES // WIDTH, WIDTH, 4)
    out = new_panels(tiles * panels * COLUMNS, TILE, 1)
    out.reshape(tiles, panels, 4, -1, COLUMNS, WIDTH)[:] = parts.transpose(2, 0, 5, 3, 1, 4)
    return out.reshape(tiles, panels, *out.shape[1:])


@helper
def _unpack(calls: NDArray, counts: NDArray, twos: NDArray) -> None:
    """The copies of A1, which are 0 if missing; and 1 where there are two."""
    for plane in range(4):
        to, to_twos = counts[plane * TILE_BYTES :], twos[plane * TILE_BYTES :]
        low, high = np.uint8(1 << 2 * plane), np.uint8(2 << 2 * plane)
        for k in range(len(calls)):
            has_any = np.uint8(calls[k] & low == 0)
            has_two = np.uint8(calls[k] & (low | high) == 0)
            to[k], to_twos[k] = has_any + has_two, has_two


@helper
def _add_products(counts: NDArray, rows: int, panels: NDArray, sums: NDArray, out: NDArray) -> None:
    for p in range(len(panels)):
        for j in range(0, rows, 4):
            starts = j * TILE, (j + 1) * TILE, (j + 2) * TILE, (j + 3) * TILE
            multiply_counts(counts, counts, panels[p], sums, starts, (0, 0, 0, 0), BYTES)
            for r in range(min(4, rows - j)):
                for c in range(COLUMNS):
                    out[j + r, p * COLUMNS + c] += sums[r, c]


@kernel
def multiply(
    packed: NDArray,
    rows: NDArray,
    panels: NDArray,
    first_panels: int,
    by_sample: NDArray,
    out: NDArray,
) -> None:
    """Add to `out`, (3, variants, columns), each column's sum over three things.

    Those are the copies of A1; the samples with two copies, for the `first_panels` alone; and the
    missing calls. `by_sample` has the columns again, as (samples, columns).
    """
    width = packed.shape[1]
    counts, twos = np.zeros((ROWS, TILE), np.uint8), np.zeros((ROWS, TILE), np.uint8)
    sums = np.empty((4, COLUMNS), np.int32)
    lacking = np.empty(TILE, np.intp)
    for tile in range(len(panels)):
        start, stop = tile * TILE_BYTES, min((tile + 1) * TILE_BYTES, width)
        for first in range(0, len(rows), ROWS):
            some = min(ROWS, len(rows) - first)
            for j in range(some):
                row = packed[rows[first + j]]
                _unpack(row[start:stop], counts[j], twos[j])
                listed = 0
                for byte in range(start, stop - 7, 8):
                    listed = list_missing(load_word(row, byte), 4 * byte, lacking, listed)
                for byte in range(stop - (stop - start) % 8, stop):
                    listed = list_missing(np.uint64(row[byte]), 4 * byte, lacking, listed)
                total = out[2, first + j]
                for k in range(listed):
                    if lacking[k] < len(by_sample):
                        digits = by_sample[lacking[k]]
                        for c in range(len(digits)):
                            total[c] += digits[c]
            _add_products(counts, some, panels[tile], sums, out[0, first:])
            _add_products(twos, some, panels[tile, :first_panels], sums, out[1, first:])
