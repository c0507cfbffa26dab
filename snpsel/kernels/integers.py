"""X'v, Xw and X'X in whole numbers. Their sums are exact, and so the same in any order.

A genotype is a *level* from 0 to 128. A row of `data` has a byte for each sample, or 2-bit calls
whose levels are the variant's row of `tables`, (variants, 4). `planes` is the samples in a byte, 1
or 4. Rows are padded to whole `GROUP`s of samples.

The other factor is rounded to a whole number of *units*, and split into signed bytes, its *digits*
in base 256. Each digit of each vector is a *column*, and `COLUMNS` of them make a *panel*.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, kernel
from snpsel.kernels.simd_bytes import COLUMNS, STRIP, WIDTH, combine_tile, interleave, multiply_tile

TOP_LEVEL = 128
GROUP = 256  # Samples: a whole number of registers on any CPU.
TILE = 6144  # Samples of a panel that stay in the first cache. Their sums fit in 32 bits.
DEEPEST = 512  # Variants whose interleaved bytes stay in the first cache.
CALLS, BYTES = (0,) * 4, (0,)  # `planes`, as the tiles take it.
CACHE_LINE = 64


def largest_whole(digits: int) -> int:
    return 127 * 256 ** (digits - 1)


def new_panels(columns: int, samples: int, planes: int) -> NDArray:
    """Zeros for `multiply`, (panels, registers of genotypes, planes, COLUMNS, WIDTH)."""
    shape = -(-columns // COLUMNS), samples // planes // WIDTH, planes, COLUMNS, WIDTH
    size = shape[0] * COLUMNS * samples
    space = np.zeros(size + CACHE_LINE, np.int8)
    return space[-space.ctypes.data % CACHE_LINE :][:size].reshape(shape)


@helper
def _digit(whole: int, place: int) -> np.int8:
    """Each is from -128 to 127, which the added 128s see to."""
    return np.int8(((whole + 0x808080) >> (8 * place)) - 128)


@helper
def _set_column(whole: NDArray, first: int, digits: int, group: int, panels: NDArray) -> None:
    """Put the digits of one register's samples, which are in order of planes, in their columns."""
    for place in range(digits):
        column = first + place
        for plane in range(panels.shape[2]):
            to = panels[column // COLUMNS, group, plane, column % COLUMNS]
            own = whole[plane]
            for k in range(WIDTH):
                to[k] = _digit(own[k], place)


@kernel
def lay_out(vectors: NDArray, units: NDArray, digits: int, panels: NDArray) -> NDArray:
    """Fill the panels from `vectors`, (vectors, samples). Returns each one's sum of units."""
    totals = np.zeros(len(vectors), np.int64)
    planes = panels.shape[2]
    whole = np.empty((planes, WIDTH), np.int32)
    for v in range(len(vectors)):
        scale = 1 / units[v]
        for group in range(panels.shape[1]):
            values = vectors[v, group * planes * WIDTH :]
            if planes == 1:
                for k in range(WIDTH):
                    whole[0, k] = np.rint(values[k] * scale)
            else:
                for k in range(WIDTH):
                    for plane in range(4):
                        whole[plane, k] = np.rint(values[4 * k + plane] * scale)
            _set_column(whole, v * digits, digits, group, panels)
            total = np.int32(0)
            for plane in range(planes):
                for k in range(WIDTH):
                    total = np.int32(total + whole[plane, k])
            totals[v] += total
    return totals


@kernel
def lay_out_levels(
    data: NDArray, tables: NDArray, start: int, weights: NDArray, digits: int, panels: NDArray
) -> None:
    """Fill the panels with each variant's weights * (level - 64), for `multiply` to give X'WX.

    `weights` are whole, and (registers, planes, WIDTH) like the panels.
    """
    planes = panels.shape[2]
    whole = np.empty((planes, WIDTH), np.int32)
    for j in range(len(data)):
        a, b, c, d = tables[j, 0], tables[j, 1], tables[j, 2], tables[j, 3]
        for group in range(panels.shape[1]):
            row = data[j, start // planes + group * WIDTH :]
            for plane in range(planes):
                weight = weights[group, plane]
                to = whole[plane]
                for k in range(WIDTH):
                    low = (row[k] >> (2 * plane)) & 1
                    high = (row[k] >> (2 * plane)) & 2
                    level = (d if low else c) if high else (b if low else a)
                    to[k] = weight[k] * ((level if planes > 1 else row[k]) - TOP_LEVEL // 2)
            _set_column(whole, j * digits, digits, group, panels)


@helper
def _four_from(first: int, last: int) -> tuple[int, int, int, int]:
    """The last variant stands in for any after it."""
    return first, min(first + 1, last), min(first + 2, last), min(first + 3, last)


@helper
def _starts(rows: tuple[int, ...], width: int, byte: int) -> tuple[int, int, int, int]:
    a, b, c, d = rows
    return a * width + byte, b * width + byte, c * width + byte, d * width + byte


@kernel
def multiply(
    data: NDArray,
    tables: NDArray,
    start: int,
    panels: NDArray,
    digits: int,
    is_triangle: bool,
    out: NDArray,
) -> None:
    """Add to out[j, v] the product of variant j with vector v, whose samples begin at `start`.

    With `is_triangle`, only the entries with j <= v are sure to be whole.
    """
    planes = panels.shape[2]
    step = TILE // planes // WIDTH
    sums = np.empty((4, COLUMNS), np.int32)
    vector = np.arange(len(panels) * COLUMNS) // digits
    worth = 256.0 ** (np.arange(len(panels) * COLUMNS) % digits)
    for group in range(0, panels.shape[1], step):
        byte = start // planes + group * WIDTH
        for p in range(len(panels)):
            panel = panels[p, group : group + step]
            columns = min(COLUMNS, out.shape[1] * digits - p * COLUMNS)
            last = vector[p * COLUMNS + columns - 1] if is_triangle else len(data) - 1
            for j in range(0, last + 1, 4):
                rows = _four_from(j, last)
                at = _starts(rows, data.shape[1], byte)
                if planes == 1:
                    multiply_tile(data, tables, panel, sums, at, rows, BYTES)
                else:
                    multiply_tile(data, tables, panel, sums, at, rows, CALLS)
                for r in range(min(4, last + 1 - j)):
                    for c in range(columns):
                        column = p * COLUMNS + c
                        out[j + r, vector[column]] += worth[column] * sums[r, c]


@kernel
def combine(
    data: NDArray,
    tables: NDArray,
    planes: int,
    whole: NDArray,
    units: NDArray,
    shifts: NDArray,
    digits: int,
    out: NDArray,
    samples: tuple[int, int],
) -> None:
    """Add to out[v, i] units[v] * (S - shifts[v]), where S sums whole[j, v] times i's levels.

    That is for the range of `samples`, whose ends are multiples of `GROUP`. Sums are in 32
    bits, which hold those of 130,000 variants.
    """
    columns = whole.shape[1] * digits
    count = -(-len(data) // 4)
    panels = np.zeros((-(-columns // COLUMNS), count, COLUMNS, 4), np.int8)
    padded = np.zeros((4 * count, 4), np.uint8)
    for j in range(len(data)):
        for code in range(4):
            padded[j, code] = tables[j, code]
        for v in range(whole.shape[1]):
            for place in range(digits):
                column = v * digits + place
                panels[column // COLUMNS, j // 4, column % COLUMNS, j % 4] = _digit(
                    whole[j, v], place
                )
    fours = np.empty((DEEPEST // 4, STRIP), np.uint32)
    sums = np.zeros((len(panels) * COLUMNS, STRIP * planes), np.int32)
    total = np.empty(STRIP * planes)
    for byte in range(samples[0] // planes, samples[1] // planes, STRIP):
        for first in range(0, count, DEEPEST // 4):
            for four in range(min(DEEPEST // 4, count - first)):
                rows = _four_from(4 * (first + four), len(data) - 1)
                interleave(data, fours, _starts(rows, data.shape[1], byte), four)
            for p in range(len(panels)):
                panel, own = panels[p, first : first + DEEPEST // 4], sums[p * COLUMNS :]
                for offset in range(0, STRIP, WIDTH // planes):
                    if planes == 1:
                        combine_tile(fours, padded[4 * first :], panel, own, offset, BYTES)
                    else:
                        combine_tile(fours, padded[4 * first :], panel, own, offset, CALLS)
        for v in range(whole.shape[1]):
            for place in range(digits):
                part, worth = sums[v * digits + place], float(1 << 8 * place)
                for i in range(len(total)):
                    total[i] = worth * part[i] + (total[i] if place else 0.0)
                    part[i] = 0
            to, shift, unit = out[v, byte * planes :], shifts[v], units[v]
            for i in range(len(total)):
                to[i] += (total[i] - shift) * unit
