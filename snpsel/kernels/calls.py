"""Counting, decoding and regrouping the calls of chosen rows.

`packed` is (stored variants, bytes), and variant j is its row rows[j].
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import kernel
from snpsel.kernels.missing import LOW_BITS
from snpsel.kernels.simd import ONE, load_word, popcount, trailing_zeros


@kernel
def count(packed: NDArray, rows: NDArray, mask: NDArray, out: NDArray) -> None:
    """Set out[j], of (variants, 3), to the numbers of samples with 0, 1 and 2 copies of A1.

    `mask` is a row with 01 for each sample that counts, and 00 for the rest and the padding.
    The counts follow from those of codes with the low bit, the high bit and both bits set.
    """
    width = packed.shape[1]
    total = 0
    for byte in range(width):
        total += popcount(np.uint64(mask[byte]))
    for j in range(len(rows)):
        at = rows[j] * width
        low = high = both = 0
        for k in range(width // 8):
            word = load_word(packed, at + 8 * k)
            counted = load_word(mask, 8 * k)
            low += popcount(word & counted)
            high += popcount((word >> ONE) & counted)
            both += popcount(word & (word >> ONE) & counted)
        for byte in range(width - width % 8, width):
            word = np.uint64(packed[rows[j], byte])
            counted = np.uint64(mask[byte])
            low += popcount(word & counted)
            high += popcount((word >> ONE) & counted)
            both += popcount(word & (word >> ONE) & counted)
        out[j, 0] = both
        out[j, 1] = high - both
        out[j, 2] = total - (low + high - both)


@kernel
def decode(packed: NDArray, rows: NDArray, values: NDArray, first_byte: int, out: NDArray) -> None:
    """Fill out[j] with values[j, code], for the samples from those of `first_byte` on.

    `values` is (variants, 4), and `out` is (variants, samples).
    """
    pairs = np.empty(16, np.complex128)  # Two values that move as one.
    whole = out.shape[1] // 4
    for j in range(len(rows)):
        for nibble in range(16):
            pairs[nibble] = complex(values[j, nibble & 3], values[j, nibble >> 2])
        row = packed[rows[j], first_byte:]
        to = out[j]
        for k in range(whole):
            low, high = pairs[row[k] & np.uint8(15)], pairs[row[k] >> np.uint8(4)]
            to[4 * k], to[4 * k + 1] = low.real, low.imag
            to[4 * k + 2], to[4 * k + 3] = high.real, high.imag
        for i in range(4 * whole, len(to)):
            to[i] = values[j, (row[whole] >> (2 * (i & 3))) & 3]


@kernel
def take(packed: NDArray, rows: NDArray, samples: NDArray, out: NDArray) -> None:
    """Pack the calls of `samples`, in that order, into out[j].

    Eight rows go at once, one in each byte of a word, so a sample is looked up once for all eight.
    """
    width = packed.shape[1]
    lowest_call = np.uint64(0x0303030303030303)  # Of each byte.
    across = np.zeros(width, np.uint64)
    gathered = np.empty(out.shape[1], np.uint64)
    for first in range(0, len(rows), 8):
        lanes = min(8, len(rows) - first)
        for lane in range(lanes):
            row = packed[rows[first + lane]]
            shift = np.uint64(8 * lane)
            keep = ~np.uint64(0) if lane else np.uint64(0)
            for byte in range(width):
                across[byte] = (across[byte] & keep) | (np.uint64(row[byte]) << shift)
        for byte in range(len(gathered)):
            word = np.uint64(0)
            for i in range(min(4, len(samples) - 4 * byte)):
                sample = np.uint64(samples[4 * byte + i])
                calls = across[sample >> np.uint64(2)] >> ((sample & np.uint64(3)) << ONE)
                word |= (calls & lowest_call) << np.uint64(2 * i)
            gathered[byte] = word
        for lane in range(lanes):
            row = out[first + lane]
            shift = np.uint64(8 * lane)
            for byte in range(len(gathered)):
                row[byte] = gathered[byte] >> shift


@kernel
def tally(packed: NDArray, rows: NDArray, bins: NDArray, usual: NDArray, out: NDArray) -> None:
    """Count genotypes within bins of samples: add to `out`, (variants, bins, 4 codes).

    `bins` has each sample's bin, and covers the padding too. Only the calls that differ from a
    variant's `usual` code are visited, and that code gets no count.
    """
    width = packed.shape[1]
    for j in range(len(rows)):
        row = packed[rows[j]]
        counts = out[j]
        repeated = LOW_BITS * np.uint64(usual[j])
        for k in range(width // 8):
            word = load_word(row, 8 * k)
            others = ((word ^ repeated) | (word ^ repeated) >> ONE) & LOW_BITS
            while others:
                bit = np.uint64(trailing_zeros(others))
                counts[bins[np.uint64(32 * k) + (bit >> ONE)], word >> bit & np.uint64(3)] += 1
                others &= others - ONE
        for i in range(32 * (width // 8), 4 * width):
            code = row[i >> 2] >> 2 * (i & 3) & 3
            counts[bins[i], code] += code != usual[j]


def pack(codes: NDArray) -> NDArray:
    """Pack 2-bit codes along the last axis, padded with zeros."""
    padded = np.zeros((*codes.shape[:-1], -(-codes.shape[-1] // 4) * 4), np.uint8)
    padded[..., : codes.shape[-1]] = codes
    return (
        padded[..., ::4] | padded[..., 1::4] << 2 | padded[..., 2::4] << 4 | padded[..., 3::4] << 6
    )
