"""Pairs of samples compared at many variants, 64 at a time.

A sample's calls are two *planes* of bits: whether each is homozygous, and the high bit of its code.
So a heterozygote has the second alone, a missing call neither, and opposite homozygotes differ in
the second. `planes` is (samples, stages, 2, WORDS), and a *stage* is a batch of variants.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, kernel
from snpsel.kernels.simd import ONE, popcount

WORDS = 32
STAGE = 64 * WORDS  # Variants.
TILE_BYTES = 256  # Of each variant's calls, that are turned at once.
# Standard deviations, by which a pair must be too unlike to be given up. A pair that is just at
# the threshold is then lost once in 50 million times, and one above it more seldom still.
SURE = 5.5


@kernel
def turn(packed: NDArray, rows: NDArray, first_byte: int, out: NDArray) -> None:
    """Fill `out`, (samples, 2, WORDS), from one stage's variants and a tile of their calls."""
    width = -(-len(out) // 4)
    low, high = np.empty((4, width), np.uint64), np.empty((4, width), np.uint64)
    for word in range(WORDS):
        count = max(min(64, len(rows) - 64 * word), 0)
        for k in range(low.size):
            low.flat[k] = high.flat[k] = 0
        for bit in range(count):
            calls = packed[rows[64 * word + bit], first_byte:]
            for place in range(4):
                to_low, to_high = low[place], high[place]
                for k in range(width):
                    code = np.uint64(calls[k]) >> np.uint64(2 * place)
                    to_low[k] |= (code & ONE) << np.uint64(bit)
                    to_high[k] |= (code >> ONE & ONE) << np.uint64(bit)
        used = ~np.uint64(0) >> np.uint64(64 - count) if count else np.uint64(0)
        for i in range(len(out)):
            out[i, 0, word] = ~(low[i & 3, i >> 2] ^ high[i & 3, i >> 2]) & used
            out[i, 1, word] = high[i & 3, i >> 2]


@helper
def _differences(one: NDArray, other: NDArray) -> tuple[int, int]:
    """The variants of a stage at which two samples differ by one allele, and by two."""
    by_one = by_two = 0
    for k in range(one.shape[1]):
        a, b, c, d = one[0, k], one[1, k], other[0, k], other[1, k]
        by_one += popcount((a ^ c) & (a | b) & (c | d))
        by_two += popcount(a & c & (b ^ d))
    return by_one, by_two


@kernel
def screen(
    planes: NDArray, most: NDArray, shares: NDArray, first: NDArray, second: NDArray, out: NDArray
) -> int:
    """List in `out` the pairs i < j of these samples that may be close. Returns their number.

    A pair is close if D, the sum of its squared differences over all variants, is at most `most` of
    either. The stages have those variants in random order, and up to stage s a share shares[s] of
    them. So a pair is given up once its sum so far is surely over that share of the bound.
    """
    count = 0
    for i in first:
        for j in second:
            if j <= i:
                continue
            bound = min(most[i], most[j])
            by_one = by_two = 0
            for stage in range(planes.shape[1]):
                ones, twos = _differences(planes[i, stage], planes[j, stage])
                by_one += ones
                by_two += twos
                excess = by_one + 4 * by_two - shares[stage] * bound
                variance = (by_one + 16 * by_two) * (1 - shares[stage])
                if excess > 0 and excess * excess > SURE * SURE * variance:
                    break
            else:
                out[count, 0], out[count, 1] = i, j
                count += 1
    return count


@kernel
def compare(planes: NDArray, pairs: NDArray, out: NDArray) -> None:
    """Add to out[p] a pair's counts at one stage, whose `planes` are (samples, 2, WORDS).

    They are of the variants where both are called; both heterozygous; opposite homozygotes; and
    where just the first, and just the second, is heterozygous.
    """
    for p in range(len(pairs)):
        one, other = planes[pairs[p, 0]], planes[pairs[p, 1]]
        called = both = opposite = first = second = 0
        for k in range(one.shape[1]):
            a, b, c, d = one[0, k], one[1, k], other[0, k], other[1, k]
            called += popcount((a | b) & (c | d))
            both += popcount(b & ~a & d & ~c)
            opposite += popcount(a & c & (b ^ d))
            first += popcount(b & ~a & c)
            second += popcount(d & ~c & a)
        for k, count in enumerate((called, both, opposite, first, second)):
            out[p, k] += count
