"""Products of packed genotypes with a panel of up to 13 columns.

Calls are decoded in registers, 8 at a time or 16 with AVX-512, through a four-entry table of each
variant's own. That table centres the variant and fills its missing calls at no cost. The panel is
stored in the order in which the calls come out, and a tile of it stays in cache for many variants.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, kernel
from snpsel.kernels.simd import GROUP_BYTES, LANES, PAIRED, PLANES, multiply_tile

WIDTHS = (4, 8, 13)  # Up to as many sums as AVX2's registers hold.
# `multiply_tile` takes a width as a tuple of that length, which is known when compiling.
FOUR, EIGHT, THIRTEEN = ((0,) * width for width in WIDTHS)
GROUP = LANES * PLANES  # Samples.
TILE_FLOATS = 7168 if LANES == 16 else 5120  # Of the panel.
MOST_GROUPS = 7  # In a tile. A longer run of float32 additions loses over a millionth.
TILES = 16  # Summed in float32, before they go into float64.
ROWS = 128 if LANES == 16 else 32  # Variants that share a tile.
CACHE_LINE = 64  # Bytes. A panel starts on one.


class Panel(NamedTuple):
    """Vectors over the samples, laid out for `multiply`."""

    values: NDArray  # (groups, PLANES, width, LANES), float32.
    places: NDArray  # (ranges, 3): a range's first byte of calls, first group and count of groups.


def lay_out(vectors: list[NDArray], ranges: list[slice]) -> Panel:
    """The panel of these vectors, each (samples,), with every range padded to whole groups."""
    width = next(width for width in WIDTHS if width >= len(vectors))
    groups = np.array([-((r.start - r.stop) // GROUP) for r in ranges], int)
    first_bytes = [r.start // 4 for r in ranges]
    first_groups = groups.cumsum() - groups
    places = np.column_stack([first_bytes, first_groups, groups]).astype(np.intp)
    size = groups.sum() * GROUP * width
    space = np.zeros(size + CACHE_LINE // 4, np.float32)
    aligned = space[-space.ctypes.data % CACHE_LINE // 4 :]
    panel = aligned[:size].reshape(-1, PLANES, width, LANES)
    lengths = np.array([r.stop - r.start for r in ranges], np.intp)
    _fill(np.array(vectors, np.float32), places, lengths, panel)
    return Panel(panel, places)


@kernel
def _fill(vectors: NDArray, places: NDArray, lengths: NDArray, panel: NDArray) -> None:
    """Within a group, sample i goes to plane i % PLANES of lane i // PLANES."""
    for k in range(len(places)):
        for group in range(places[k, 2]):
            first = 4 * places[k, 0] + group * GROUP
            count = np.uint64(min(GROUP, lengths[k] - group * GROUP))
            to = panel[places[k, 1] + group]
            for c in range(len(vectors)):
                values = vectors[c, first:]
                for i in range(count):
                    to[i % np.uint64(PLANES), c, i // np.uint64(PLANES)] = values[i]


@helper
def _address(packed: NDArray, offset: int, size: int, spare: NDArray) -> np.intp:
    """Where to read `size` bytes. A last group may reach past the array, so those are copied."""
    if offset + size <= packed.size:
        return np.intp(packed.ctypes.data) + offset
    for byte in range(packed.size - offset):
        spare[byte] = packed.flat[offset + byte]
    return np.intp(spare.ctypes.data)


@helper
def _total(v: NDArray) -> float:
    total = 0.0
    for k in range(0, LANES, 4):
        total += (v[k] + v[k + 2]) + (v[k + 1] + v[k + 3])
    return total


@kernel
def multiply(
    packed: NDArray, rows: NDArray, values: NDArray, panel: NDArray, places: NDArray, out: NDArray
) -> None:
    """Add to `out`, (ranges, variants, width), the sums over each range of samples.

    With g = values[j, code], entry 0 gets the sum of g**2 * column 0, which is g'Wg, and each other
    entry c that of g * column c. `values` is (variants, 4). `panel` and `places` are a `Panel`'s.
    """
    width = panel.shape[2]
    tile = min(TILE_FLOATS // (GROUP * width), MOST_GROUPS)
    tables = np.empty((ROWS + 1, LANES), np.float32)
    sums = np.empty((ROWS + 1, width, LANES), np.float32)
    spare = np.empty((2, GROUP_BYTES * tile), np.uint8)
    for first in range(0, len(rows), ROWS):
        count = min(ROWS, len(rows) - first)
        for j in range(count + 1):
            for lane in range(LANES):
                tables[j, lane] = values[first + min(j, count - 1), lane & 3]
        for k in range(len(places)):
            for start in range(0, places[k, 2], tile * TILES):
                for i in range(sums.size):
                    sums.flat[i] = 0
                for group in range(start, min(start + tile * TILES, places[k, 2]), tile):
                    n = min(tile, places[k, 2] - group)
                    byte = places[k, 0] + GROUP_BYTES * group
                    at = (places[k, 1] + group) * GROUP * width
                    for j in range(0, count, 2 if width <= PAIRED else 1):
                        one = rows[first + j] * packed.shape[1] + byte
                        other = rows[first + min(j + 1, count - 1)] * packed.shape[1] + byte
                        a = _address(packed, one, GROUP_BYTES * n, spare[0])
                        b = _address(packed, other, GROUP_BYTES * n, spare[1])
                        if width == 4:
                            multiply_tile((a, b), n, tables, j, panel, at, FOUR, sums)
                        elif width == 8:
                            multiply_tile((a, b), n, tables, j, panel, at, EIGHT, sums)
                        else:
                            multiply_tile((a, b), n, tables, j, panel, at, THIRTEEN, sums)
                for j in range(count):
                    for c in range(width):
                        out[k, first + j, c] += _total(sums[j, c])
