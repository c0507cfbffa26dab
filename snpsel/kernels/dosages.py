"""Dosages as 16-bit integers, in the steps that a .pgen has.

`data` is (stored variants, samples), and variant j is its row rows[j].
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, kernel, summing_kernel

ONE_COPY = 2**14
NO_DOSAGE = 2**16 - 1
SLACK = 0.01  # By which rounding may have taken a dosage beyond 0 or 2.
LEVELS = 13  # From 0 to 2, that dosages are grouped at.
TILE = 1024  # Samples that are summed in float32, before they go into float64.
WHOLE_TILE = 2**15  # Samples whose 16-bit values are summed in 32 bits.
VECTORS = 4  # Multiplied together. `multiply` takes a multiple of this many.


@helper
def in_steps(value: Any, is_missing: bool) -> Any:
    """A float32 dosage, as it is stored."""
    steps = value * np.float32(ONE_COPY) + np.float32(0.5)
    steps = steps if steps > np.float32(0) else np.float32(0)
    steps = steps if steps < np.float32(2 * ONE_COPY) else np.float32(2 * ONE_COPY)
    return np.uint16(np.int32(np.float32(NO_DOSAGE) if is_missing else steps))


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
            to[i] = in_steps(value, is_missing)
        if wrong:
            return j
    return -1


@kernel
def from_chances(ploidy: NDArray, chances: NDArray, is_phased: bool, out: NDArray) -> bool:
    """Fill a row from BGEN's bytes of ploidy, and its two 8-bit or 16-bit chances for each sample.

    Those are of no copy and of one copy of the second allele or, if phased, of the first allele on
    each haplotype. Returns whether all samples are diploid, with chances that are possible.
    """
    certain = np.int32(np.iinfo(chances.dtype).max)
    times = np.int32(1 if is_phased else 2)
    most = certain * (3 - times)
    unit = np.float32(1 / certain)
    wrong: Any = False
    for i in range(len(out)):
        first, second = np.int32(chances[2 * i]), np.int32(chances[2 * i + 1])
        wrong |= (ploidy[i] & np.uint8(0x7F) != 2) | (np.int32(first + second) > most)
        copies = np.int32(2 * certain - times * first - second)
        out[i] = in_steps(np.float32(copies) * unit, ploidy[i] >= 0x80)
    return not wrong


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
def moments(data: NDArray, rows: NDArray, left_out: NDArray, out: NDArray) -> None:
    """Set out[j] to the count, sum, sum of squares, least and most of the dosages that count.

    `left_out` is NO_DOSAGE for a sample that does not, and 0 for the others. A tile's sums are
    32 bits wide, so each square is summed in two halves.
    """
    for j in range(len(rows)):
        count = total = squares = np.int64(0)
        least = np.uint16(NO_DOSAGE)
        most = np.uint16(0)
        for first in range(0, data.shape[1], WHOLE_TILE):
            row = data[rows[j], first : first + WHOLE_TILE]
            hidden = left_out[first : first + WHOLE_TILE]
            lacking = added = low = high = np.uint32(0)
            for i in range(len(row)):
                seen = np.uint16(row[i] | hidden[i])
                value = np.uint16(0) if seen == NO_DOSAGE else seen
                square = np.uint32(np.uint32(value) * np.uint32(value))
                lacking = np.uint32(lacking + np.uint32(seen == NO_DOSAGE))
                added = np.uint32(added + np.uint32(value))
                low = np.uint32(low + np.uint32(square & np.uint32(0xFFFF)))
                high = np.uint32(high + np.uint32(square >> np.uint32(16)))
                least = min(least, seen)
                most = max(most, value)
            count += len(row) - np.int64(lacking)
            total += np.int64(added)
            squares += np.int64(low) + (np.int64(high) << 16)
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


@helper
def _centre(row: NDArray, mean: float, out: NDArray) -> None:
    whole = np.int32(mean)  # Apart from the fraction, which float32 would lose.
    fraction = np.float32(mean - whole)
    for i in range(len(out)):
        centred = np.float32(np.int32(np.int32(row[i]) - whole)) - fraction
        out[i] = np.float32(0) if row[i] == NO_DOSAGE else centred


@helper
def _add(sums: NDArray, first: int, a: Any, b: Any, c: Any, d: Any) -> None:
    sums[first] += a
    sums[first + 1] += b
    sums[first + 2] += c
    sums[first + 3] += d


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
    tile = np.empty((2, TILE), np.float32)  # Two variants share each value that is loaded.
    for first in range(start, stop, TILE):
        last = min(first + TILE, stop)
        g, h = tile[0, : last - first], tile[1, : last - first]
        for j in range(0, len(rows), 2):
            k = min(j + 1, len(rows) - 1)
            _centre(data[rows[j], first:last], mean[j], g)
            _centre(data[rows[k], first:last], mean[k], h)
            for c in range(0, len(vectors), VECTORS):
                v0, v1 = vectors[c, first:last], vectors[c + 1, first:last]
                v2, v3 = vectors[c + 2, first:last], vectors[c + 3, first:last]
                s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = np.float32(0)
                for i in range(len(g)):
                    s0 += (g[i] if c else g[i] * g[i]) * v0[i]
                    t0 += (h[i] if c else h[i] * h[i]) * v0[i]
                    s1 += g[i] * v1[i]
                    t1 += h[i] * v1[i]
                    s2 += g[i] * v2[i]
                    t2 += h[i] * v2[i]
                    s3 += g[i] * v3[i]
                    t3 += h[i] * v3[i]
                _add(out[j], c, s0, s1, s2, s3)
                if k > j:
                    _add(out[k], c, t0, t1, t2, t3)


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
