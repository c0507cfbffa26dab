"""The records of a .pgen that have one ALT, as `Dosages`. The terms are its specification's.

Every place is checked against the record's end. A step that meets anything wrong returns BAD, and
the record is left to Pgenlib.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.dosages import NO_DOSAGE, ONE_COPY
from snpsel.kernels.jit import helper, kernel
from snpsel.kernels.simd import ONE, load_word, popcount, store_word, trailing_zeros

BAD = -1
PADDING = 8  # Bytes after the last record, as bit arrays are read a word at a time.
GROUP = 64  # Entries of a difflist, of which only the first gives its sample in full.
# A record's type. Its lowest three bits say how the calls are stored,
PLAIN, ONE_BIT, LD, LD_INVERTED, RESERVED = 0, 1, 2, 3, 5
# and the rest which tracks follow.
MULTIALLELIC, PHASED, LISTED, DENSE, PHASED_DOSAGE = 0x08, 0x10, 0x20, 0x40, 0x80
BY_CODE = np.array([0, ONE_COPY, 2 * ONE_COPY, NO_DOSAGE], np.uint16)
BY_BYTE = BY_CODE[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3].view(np.uint64).ravel()
U = np.uint64


@helper
def _varint(data: NDArray, at: int, stop: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 35, 7):
        if at >= stop:
            break
        value |= (data[U(at)] & 0x7F) << shift
        at += 1
        if data[U(at - 1)] < 0x80:
            return value, at
    return BAD, stop


@kernel
def _difflist(
    data: NDArray, at: int, stop: int, has_codes: bool, samples: NDArray
) -> tuple[int, int, int]:
    """Fill `samples`. Returns their number, the place of their 2-bit codes, and the list's end."""
    n = len(samples)
    count, firsts = _varint(data, at, stop)
    if count == 0:
        return 0, firsts, firsts
    width = 1 + (n >= 2**8) + (n >= 2**16) + (n >= 2**24)
    groups = -(-count // GROUP)
    codes = firsts + groups * (width + 1) - 1
    at = codes + has_codes * -(-count // 4)
    if not 0 < count <= n or at > stop:
        return 0, 0, BAD
    sample = -1
    for k in range(count):
        if k % GROUP:
            step, at = _varint(data, at, stop)
        else:
            word = load_word(data, firsts + k // GROUP * width)
            first: Any = np.int64(word & (ONE << U(8 * width)) - ONE)
            step = first - sample
        sample += step
        if step <= 0 or sample >= n:
            return 0, 0, BAD
        samples[k] = sample
    return count, codes, at


@kernel
def _calls(data: NDArray, at: int, stop: int, storage: int, samples: NDArray, out: NDArray) -> int:
    """The main track, into `out`, which for an LD record holds its base. Returns the end."""
    n = len(out)
    if storage == PLAIN:
        end = at - (-n // 4)
        if end > stop:
            return BAD
        for k in range(n // 4):
            store_word(out, 4 * k, BY_BYTE[data[U(at + k)]])
        for i in range(n - n % 4, n):
            out[i] = BY_CODE[data[end - 1] >> 2 * (i % 4) & 3]
        return end
    if storage == ONE_BIT:
        end = at + 1 - (-n // 8)
        if end > stop:
            return BAD
        low, step = data[at] >> 2, data[at] & 3
        if not step or low + step > 3:
            return BAD
        clear = U(BY_CODE[low]) * U(0x0001000100010001)
        change = U(BY_CODE[low] ^ BY_CODE[low + step])
        for k in range(n // 4):  # The product moves each of four bits to a lane of its own.
            four = U(data[U(at + 1 + (k >> 1))] >> 4 * (k & 1) & 15)
            lanes = four * U(0x0000200040008001) & U(0x0001000100010001)
            store_word(out, 4 * k, clear ^ lanes * change)
        for i in range(n - n % 4, n):
            out[i] = BY_CODE[low + step * (data[at + 1 + i // 8] >> i % 8 & 1)]
        at = end
    elif storage == RESERVED:
        return BAD
    elif storage > LD_INVERTED:
        usual = BY_CODE[storage & 3]
        for i in range(n):
            out[i] = usual
    count, codes, end = _difflist(data, at, stop, True, samples)
    for k in range(count):
        out[U(samples[k])] = BY_CODE[data[U(codes + (k >> 2))] >> 2 * (k & 3) & 3]
    if storage == LD_INVERTED:
        for i in range(n):
            out[i] = NO_DOSAGE if out[i] == NO_DOSAGE else 2 * ONE_COPY - out[i]
    return end


@helper
def _word_of_bits(data: NDArray, at: int, first: int, bits: int) -> np.uint64:
    """Up to 64 of a bit array of this length, from bit `first` on."""
    return load_word(data, at + (first >> 3)) & ~U(0) >> U(max(first + 64 - bits, 0))


@helper
def _set_bits(data: NDArray, at: int, bits: int) -> int:
    count = 0
    for first in range(0, bits, 64):
        count += popcount(_word_of_bits(data, at, first, bits))
    return count


@helper
def _past_phases(data: NDArray, at: int, stop: int, calls: NDArray) -> int:
    bits = 1
    for i in range(len(calls)):
        bits += calls[i] == ONE_COPY
    end = at - (-bits // 8)
    if end > stop:
        return BAD
    if data[at] & 1:  # Those bits only said which calls have a phase.
        end -= -(_set_bits(data, at, bits) - 1) // 8
    return end if end <= stop else BAD


@helper
def _value(data: NDArray, at: int) -> np.uint16:
    return np.uint16(data[U(at)] | data[U(at + 1)] << 8)


@helper
def _dosages(data: NDArray, at: int, stop: int, kind: int, samples: NDArray, out: NDArray) -> int:
    """Write them over the calls. Returns their end."""
    n = len(out)
    if kind == LISTED:
        count, _, at = _difflist(data, at, stop, False, samples)
        if at == BAD or at + 2 * count > stop:
            return BAD
        for k in range(count):
            out[U(samples[k])] = _value(data, at + 2 * k)
        return at + 2 * count
    if kind == DENSE:
        if at + 2 * n > stop:
            return BAD
        for i in range(n):
            out[i] = _value(data, at + 2 * i)
        return at + 2 * n
    bits, at = at, at - (-n // 8)
    if at > stop or at + 2 * _set_bits(data, bits, n) > stop:
        return BAD
    for first in range(0, n, 64):
        word = _word_of_bits(data, bits, first, n)
        while word:
            out[U(first + trailing_zeros(word))] = _value(data, at)
            at += 2
            word &= word - ONE
    return at


@kernel
def read_records(
    data: NDArray, own: NDArray, base: NDArray, out: NDArray, is_read: NDArray
) -> None:
    """Fill out[j], and mark it if its record is sound.

    own[j] is that record's start and end in `data`, and its type. base[j] is the same for the last
    record up to it that is not LD-compressed.
    """
    samples = np.empty(out.shape[1], np.int32)
    for j in range(len(out)):
        row = out[j]
        stop, kind = own[j, 1], own[j, 2]
        if base[j, 2] & 6 == LD or kind & MULTIALLELIC:
            continue
        at = _calls(data, base[j, 0], base[j, 1], base[j, 2] & 7, samples, row)
        if at != BAD and kind & 6 == LD:
            at = _calls(data, own[j, 0], stop, kind & 7, samples, row)
        if at != BAD and kind & PHASED:
            at = _past_phases(data, at, stop, row)
        if at != BAD and kind & (LISTED | DENSE):
            at = _dosages(data, at, stop, kind & (LISTED | DENSE), samples, row)
        most = np.uint16(0)
        for i in range(len(row)):
            most = max(most, np.uint16(row[i] + np.uint16(1)))  # NO_DOSAGE wraps round to 0.
        is_whole = at == stop or (at != BAD and kind & PHASED_DOSAGE != 0)
        is_read[j] = is_whole and most <= 2 * ONE_COPY + 1
