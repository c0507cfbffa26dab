"""Counting, decoding and regrouping the calls of chosen rows."""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import kernel
from snpsel.kernels.simd import ONE, load_word, popcount


@kernel
def count(packed: NDArray, rows: NDArray, mask: NDArray, out: NDArray) -> None:
    """Set out[j] to the numbers of samples with 0, 1 and 2 copies of A1.

    `mask` is a row with 01 for each sample that counts, and 00 for the rest and the padding.
    """
    width, total = packed.shape[1], 0
    for byte in range(width):
        total += popcount(np.uint64(mask[byte]))
    for j in range(len(rows)):
        at = rows[j] * width
        low = high = both = 0
        for k in range(width // 8):
            word, counted = load_word(packed, at + 8 * k), load_word(mask, 8 * k)
            low += popcount(word & counted)
            high += popcount((word >> ONE) & counted)
            both += popcount(word & (word >> ONE) & counted)
        for byte in range(width - width % 8, width):
            word, counted = np.uint64(packed[rows[j], byte]), np.uint64(mask[byte])
            low += popcount(word & counted)
            high += popcount((word >> ONE) & counted)
            both += popcount(word & (word >> ONE) & counted)
        out[j, 0], out[j, 1], out[j, 2] = both, high - both, total - (low + high - both)


@kernel
def decode(packed: NDArray, rows: NDArray, values: NDArray, first_byte: int, out: NDArray) -> None:
    """Fill out[j] with values[j, code], for the samples from those of `first_byte` on."""
    pairs = np.empty(16, np.complex128)  # Two values that move as one.
    whole = out.shape[1] // 4
    for j in range(len(rows)):
        for nibble in range(16):
            pairs[nibble] = complex(values[j, nibble & 3], values[j, nibble >> 2])
        row, to = packed[rows[j], first_byte:], out[j]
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
    width, threes = packed.shape[1], np.uint64(0x0303030303030303)
    across = np.zeros(width, np.uint64)
    gathered = np.empty(out.shape[1], np.uint64)
    for first in range(0, len(rows), 8):
        lanes = min(8, len(rows) - first)
        for lane in range(lanes):
            row, shift = packed[rows[first + lane]], np.uint64(8 * lane)
            keep = ~np.uint64(0) if lane else np.uint64(0)
            for byte in range(width):
                across[byte] = (across[byte] & keep) | (np.uint64(row[byte]) << shift)
        for byte in range(len(gathered)):
            word = np.uint64(0)
            for i in range(min(4, len(samples) - 4 * byte)):
                sample = np.uint64(samples[4 * byte + i])
                calls = across[sample >> np.uint64(2)] >> ((sample & np.uint64(3)) << ONE)
                word |= (calls & threes) << np.uint64(2 * i)
            gathered[byte] = word
        for lane in range(lanes):
            row, shift = out[first + lane], np.uint64(8 * lane)
            for byte in range(len(gathered)):
                row[byte] = gathered[byte] >> shift


@kernel
def tally(packed: NDArray, rows: NDArray, bins: NDArray, out: NDArray) -> None:
    """Add to out[j, bin, code] the samples of each bin. `bins` covers the padding too."""
    for j in range(len(rows)):
        row, counts = packed[rows[j]], out[j]
        for byte in range(len(row)):
            calls = np.uint64(row[byte])
            for i in range(4):
                counts[bins[4 * byte + i], (calls >> np.uint64(2 * i)) & np.uint64(3)] += 1


def pack(codes: NDArray) -> NDArray:
    """Pack 2-bit codes along the last axis, padded with zeros."""
    padded = np.zeros((*codes.shape[:-1], -(-codes.shape[-1] // 4) * 4), np.uint8)
    padded[..., : codes.shape[-1]] = codes
    return (
        padded[..., ::4] | padded[..., 1::4] << 2 | padded[..., 2::4] << 4 | padded[..., 3::4] << 6
    )
