"""Products of packed genotypes with up to 16 columns, by table look-up.

A byte holds four samples, so it has 256 possible sums. For a tile of bytes these are tabulated
once and shared by all variants, which then pay one vector addition for four genotypes.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, kernel
from snpsel.kernels.simd import (
    LOW_BITS,
    ONE,
    load,
    load_word,
    prefetch,
    splat,
    store,
    trailing_zeros,
)

WIDTHS = (8, 16)
TILE = 32  # Bytes of a row that share one set of tables.
STRIPE = 1024  # Bytes of a row that are summed in float32.
ENTRIES = 256 + 7  # Padded, or every table's busiest entries would share a cache set.
WORDS = TILE // 8
BYTE = np.uint64(255)


@helper
def _minor_counts(word: np.uint64, a1_major: np.uint64) -> np.uint64:
    """Recode 32 calls as counts of the minor allele, with 3 for missing.

    `a1_major` is all ones or zero. Most bytes become 0, which keeps the tables' busy part in cache
    and spares a rare allele's sums from cancellation.
    """
    high = (word >> ONE) & LOW_BITS
    odd = (word ^ high) & LOW_BITS
    return odd | ((((high & ~odd) ^ (~a1_major & LOW_BITS & ~odd)) | (odd & ~high)) << ONE)


@helper
def _stage(
    packed: NDArray, rows: NDArray, a1_major: NDArray, start: int, stop: int, staged: NDArray
) -> None:
    """Recode bytes start:stop of each row into `staged`: (tiles, rows, WORDS)."""
    whole = (stop - start) // 8
    for j in range(len(rows)):
        at = rows[j] * packed.shape[1] + start
        ahead = rows[min(j + 2, len(rows) - 1)] * packed.shape[1] + start
        flip = ~np.uint64(0) if a1_major[j] else np.uint64(0)
        for tile in range(whole // WORDS):
            prefetch(packed, ahead + tile * TILE)
            a, b = load_word(packed, at + tile * TILE), load_word(packed, at + tile * TILE + 8)
            c, d = (
                load_word(packed, at + tile * TILE + 16),
                load_word(packed, at + tile * TILE + 24),
            )
            to = (tile * staged.shape[1] + j) * WORDS
            store(staged, to, _minor_counts(a, flip))
            store(staged, to + 1, _minor_counts(b, flip))
            store(staged, to + 2, _minor_counts(c, flip))
            store(staged, to + 3, _minor_counts(d, flip))
        if (stop - start) % TILE:
            tile = whole // WORDS
            for k in range(WORDS):
                word, first = np.uint64(0), start + tile * TILE + 8 * k
                for byte in range(first, min(first + 8, stop)):
                    word |= np.uint64(packed[rows[j], byte]) << np.uint64(8 * (byte - first))
                staged[tile, j, k] = _minor_counts(word, flip)


@helper
def _tabulate(columns: NDArray, levels: NDArray, lanes: tuple, tables: NDArray) -> None:
    """Fill `tables` with the sum that each value of each byte of a tile stands for."""
    width = len(lanes)
    zero, one, two = splat(0, lanes), splat(1, lanes), load(levels, 0, lanes)
    for byte in range(TILE):
        a, b = load(columns, 4 * byte * width, lanes), load(columns, (4 * byte + 1) * width, lanes)
        c = load(columns, (4 * byte + 2) * width, lanes)
        d = load(columns, (4 * byte + 3) * width, lanes)
        a2, at = a * two, byte * ENTRIES * width
        for gd in (zero, one, two, zero):
            for gc in (zero, one, two, zero):
                for gb in (zero, one, two, zero):
                    rest = d * gd + c * gc + b * gb
                    store(tables, at, rest)
                    store(tables, at + width, rest + a)
                    store(tables, at + 2 * width, rest + a2)
                    store(tables, at + 3 * width, rest)
                    at += 4 * width


@helper
def _look_up(
    words: NDArray, tables: NDArray, columns: NDArray, fill: NDArray, lanes: tuple, sums: NDArray
) -> None:
    """Add one tile to each variant's sums. Missing calls are a sparse correction."""
    width = len(lanes)
    for j in range(len(fill)):
        even, odd = splat(0, lanes), splat(0, lanes)
        for k in range(WORDS):
            word = words[j, k]
            for byte in range(0, 8, 2):
                first = np.int64((word >> np.uint64(8 * byte)) & BYTE)
                second = np.int64((word >> np.uint64(8 * byte + 8)) & BYTE)
                even = even + load(tables, ((8 * k + byte) * ENTRIES + first) * width, lanes)
                odd = odd + load(tables, ((8 * k + byte + 1) * ENTRIES + second) * width, lanes)
        for k in range(0, WORDS, 2):
            a, b = words[j, k], words[j, k + 1]
            missing = (a & (a >> ONE) & LOW_BITS) | (b & (b << ONE) & ~LOW_BITS)
            while missing:
                bit = trailing_zeros(missing)
                sample = 32 * (k + (bit & 1)) + (bit >> 1)
                odd = odd + load(columns, sample * width, lanes) * load(fill, j * width, lanes)
                missing &= missing - ONE
        store(sums, j * width, load(sums, j * width, lanes) + (even + odd))


@helper
def _to_cache_line(buffer: NDArray) -> int:
    """The index of the first float32 that starts a cache line."""
    return int(64 - np.int64(buffer.ctypes.data) % 64) // 4


@kernel
def multiply(
    packed: NDArray,
    rows: NDArray,
    a1_major: NDArray,
    start: int,
    stop: int,
    columns: NDArray,
    levels: NDArray,
    fill: NDArray,
    lanes: tuple,
    out: NDArray,
) -> None:
    """Set out[j, c] to the sum over bytes start:stop of value(j, sample, c) * columns[sample, c].

    The value is 0, 1 or levels[c] for 0, 1 or 2 minor alleles, and fill[j, c] for a missing call.
    `columns` is float32, (samples, len(lanes)), and starts at the first sample of byte `start`.
    Sums are float32, so give it at most STRIPE bytes at a time.
    """
    width, tiles = len(lanes), (stop - start + TILE - 1) // TILE
    staged = np.empty((tiles, len(rows) | 1, WORDS), np.uint64)  # Odd, to spread over cache sets.
    space = np.empty((TILE * ENTRIES + len(rows)) * width + 16, np.float32)
    tables = space[_to_cache_line(space) :]
    sums = tables[TILE * ENTRIES * width :]
    near = np.empty(4 * TILE * width, np.float32)
    for j in range(len(rows)):
        store(sums, j * width, splat(0, lanes))
    _stage(packed, rows, a1_major, start, stop, staged)
    present = min(len(columns), 4 * (stop - start))
    for tile in range(tiles):
        for i in range(4 * TILE):
            sample = 4 * TILE * tile + i
            row = load(columns, sample * width, lanes) if sample < present else splat(0, lanes)
            store(near, i * width, row)
        _tabulate(near, levels, lanes, tables)
        _look_up(staged[tile], tables, near, fill, lanes, sums)
    for j in range(len(rows)):
        for c in range(width):
            out[j, c] = sums[j * width + c]
