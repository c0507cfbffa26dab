"""Dosages as 16-bit integers, in the steps that a .pgen has.

`data` is (stored variants, samples), and variant j is its row rows[j].
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import kernel, summing_kernel

ONE_COPY = 2**14
NO_DOSAGE = 2**16 - 1
SLACK = 0.01  # By which rounding may have taken a dosage beyond 0 or 2.
LEVELS = 13  # From 0 to 2, that dosages are grouped at.
TILE = 1024  # Samples that are summed in float32, before they go into float64.
VECTORS = 4  # Multiplied together. `multiply` takes a multiple of this many.


@kernel
def quantise(values: NDArray, no_call: float, out: NDArray) -> int:
    """Fill `out` from float32 `values`, where NaN and `no_call` are missing.

    Returns the first row that has a value outside 0 to 2, or -1.
    """
    for j in range(len(out)):
        row = values[j]
        to = out[j]
        wrong: Any = False
        for i in range(len(to)):
            is_missing = (row[i] != row[i]) | (row[i] == np.float32(no_call))
            value = np.float32(0) if is_missing else row[i]
            wrong |= abs(value - np.float32(1)) > np.float32(1 + SLACK)
            steps = np.int32(value * np.float32(ONE_COPY) + np.float32(0.5))
            to[i] = (
                NO_DOSAGE if is_missing else min(max(steps, np.int32(0)), np.int32(2 * ONE_COPY))
            )
        if wrong:
            return j
    return -1


@kernel
def nearest_counts(data: NDArray, rows: NDArray, out: NDArray) -> bool:
    """Set out[j] to the nearest whole counts, 3 if missing. Returns whether all were whole."""
    fractions = 0
    for j in range(len(rows)):
        row = data[rows[j]]
        to = out[j]
        for i in range(len(row)):
            to[i] = min((row[i] + ONE_COPY // 2) // ONE_COPY, 3)
            fractions |= 0 if row[i] == NO_DOSAGE else row[i] % ONE_COPY
    return fractions == 0


@kernel
def pack_counts(counts: NDArray, out: NDArray) -> None:
    """Pack A1 counts as a .bed does. `counts` has four in each uint32, a byte each.

    A byte's lowest two bits are its count, or 3 if it is missing, as those of -9 are too.
    """
    for j in range(len(out)):
        row = counts[j]
        to = out[j]
        for k in range(len(to)):
            four = row[k]
            codes = (~four & np.uint32(0x02020202)) | (
                ~(four ^ (four >> 1)) & np.uint32(0x01010101)
            )
            to[k] = np.uint32(np.uint32(codes) * np.uint32(0x01041040)) >> 24


@kernel
def moments(data: NDArray, rows: NDArray, mask: NDArray, out: NDArray) -> None:
    """Set out[j] to the count, sum, sum of squares, least and most of the marked dosages."""
    for j in range(len(rows)):
        row = data[rows[j]]
        count = total = squares = np.int64(0)
        least = np.uint16(NO_DOSAGE)
        most = np.uint16(0)
        for i in range(len(row)):
            counts = mask[i] & (row[i] != NO_DOSAGE)
            value = row[i] if counts else np.uint16(0)
            count += counts
            total += np.int64(value)
            squares += np.int64(value) * np.int64(value)
            least = min(least, row[i] if counts else np.uint16(NO_DOSAGE))
            most = max(most, value)
        out[j, 0], out[j, 1], out[j, 2], out[j, 3], out[j, 4] = count, total, squares, least, most


@kernel
def standardise(
    data: NDArray,
    rows: NDArray,
    mean: NDArray,
    scale: NDArray,
    no_call: float,
    first: int,
    out: NDArray,
) -> None:
    """Fill out[j] with (dosage - mean[j]) * scale[j] or `no_call`, from sample `first` on."""
    for j in range(len(rows)):
        row = data[rows[j], first:]
        to = out[j]
        centre = mean[j]
        factor = scale[j]
        for i in range(len(to)):
            to[i] = no_call if row[i] == NO_DOSAGE else (row[i] * (1 / ONE_COPY) - centre) * factor


@summing_kernel
def multiply(
    data: NDArray,
    rows: NDArray,
    mean: NDArray,
    vectors: NDArray,
    start: int,
    stop: int,
    out: NDArray,
) -> None:
    """Add to out[j] the sums over some samples of g**2 * vectors[0], and then of g * vectors[c].

    g is the dosage less mean[j], in steps, and 0 where missing. `vectors` is float32.
    """
    tile = np.empty(TILE, np.float32)
    for first in range(start, stop, TILE):
        last = min(first + TILE, stop)
        g = tile[: last - first]
        for j in range(len(rows)):
            row = data[rows[j], first:last]
            whole = np.int32(mean[j])  # Apart from the fraction, which float32 would lose.
            fraction = np.float32(mean[j] - whole)
            for i in range(len(g)):
                centred = np.float32(np.int32(np.int32(row[i]) - whole)) - fraction
                g[i] = np.float32(0) if row[i] == NO_DOSAGE else centred
            for c in range(0, len(vectors), VECTORS):
                v0, v1 = vectors[c, first:last], vectors[c + 1, first:last]
                v2, v3 = vectors[c + 2, first:last], vectors[c + 3, first:last]
                s0 = s1 = s2 = s3 = np.float32(0)
                for i in range(len(g)):
                    s0 += (g[i] if c else g[i] * g[i]) * v0[i]
                    s1 += g[i] * v1[i]
                    s2 += g[i] * v2[i]
                    s3 += g[i] * v3[i]
                out[j, c] += s0
                out[j, c + 1] += s1
                out[j, c + 2] += s2
                out[j, c + 3] += s3


@kernel
def sum_missing(data: NDArray, rows: NDArray, table: NDArray, out: NDArray) -> None:
    """Add to out[j] the rows of `table`, (samples, terms), whose samples lack a dosage."""
    for j in range(len(rows)):
        row = data[rows[j]]
        for i in range(len(row)):
            if row[i] == NO_DOSAGE:
                for term in range(table.shape[1]):
                    out[j, term] += table[i, term]


@kernel
def tally(data: NDArray, rows: NDArray, bins: NDArray, out: NDArray) -> None:
    """Count and sum the dosages in cells: add to `out`, (variants, bins, LEVELS + 1, 2).

    A dosage goes to the nearest level, and a missing one comes after the last.
    """
    for j in range(len(rows)):
        row = data[rows[j]]
        cells = out[j]
        for i in range(len(row)):
            level = min((row[i] * (LEVELS - 1) + ONE_COPY) // (2 * ONE_COPY), LEVELS)
            cells[bins[i], np.uint64(level), 0] += 1
            cells[bins[i], np.uint64(level), 1] += row[i]


@kernel
def take(data: NDArray, rows: NDArray, samples: NDArray, out: NDArray) -> None:
    for j in range(len(rows)):
        row = data[rows[j]]
        to = out[j]
        for i in range(len(samples)):
            to[i] = row[np.uint64(samples[i])]
