"""Sums over missing calls, and filling them in from a variant in LD."""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, kernel
from snpsel.kernels.simd import ONE, load_word, popcount

LOW_BITS = np.uint64(0x5555555555555555)
TERMS = 4  # Summed together. A table has a multiple of this many.


@helper
def list_missing(word: np.uint64, first: int, samples: NDArray, listed: int) -> int:
    """Append the samples whose code is 01 in a word of calls, and return the new length."""
    missing = word & ~(word >> ONE) & LOW_BITS
    while missing:
        samples[listed] = first + (popcount(~missing & (missing - ONE)) >> 1)
        missing &= missing - ONE
        listed += 1
    return listed


@kernel
def sum_missing(packed: NDArray, rows: NDArray, table: NDArray, out: NDArray) -> None:
    """Set out[j] to the sum of `table` over the samples whose call is missing in row rows[j].

    `table` is (samples, terms), from `pad_terms`, and `out` is (variants, terms).
    """
    width = packed.shape[1]
    samples = np.empty(4 * width, np.intp)
    for j in range(len(rows)):
        listed = 0
        for k in range(width // 8):
            word = load_word(packed, rows[j] * width + 8 * k)
            listed = list_missing(word, 32 * k, samples, listed)
        for byte in range(width - width % 8, width):
            listed = list_missing(np.uint64(packed[rows[j], byte]), 4 * byte, samples, listed)
        while listed and samples[listed - 1] >= len(table):  # The padding.
            listed -= 1
        for first in range(0, table.shape[1], TERMS):
            term = np.uint64(first)  # Unsigned indices are not checked for a minus.
            a = b = c = d = 0.0
            for k in range(listed):
                sample = np.uint64(samples[k])
                a += table[sample, term]
                b += table[sample, term + ONE]
                c += table[sample, term + np.uint64(2)]
                d += table[sample, term + np.uint64(3)]
            out[j, first] = a
            out[j, first + 1] = b
            out[j, first + 2] = c
            out[j, first + 3] = d


def pad_terms(table: NDArray) -> NDArray:
    """`table` as contiguous float32, padded to a multiple of TERMS; copied only if need be."""
    if spare := -table.shape[1] % TERMS:
        table = np.vstack([table.T, np.zeros((spare, len(table)), table.dtype)]).T
    return np.ascontiguousarray(table, np.float32)


@kernel
def fill_from_leads(
    g: NDArray, leads: NDArray, lead: NDArray, intercept: NDArray, slope: NDArray
) -> None:
    """Where a variant or its lead lacks a call, set the variant to what the lead predicts.

    `g` is (variants, samples) and `leads` is (leads, samples), with NaN for a missing call. The
    prediction for g[j] is intercept[j] + slope[j] * leads[lead[j]]. A lead that is NaN counts as 0,
    its mean.
    """
    for j in range(len(g)):
        row = g[j]
        source = leads[lead[j]]
        constant = intercept[j]
        factor = slope[j]
        for i in range(len(row)):
            lacks_lead = source[i] != source[i]
            fitted = constant + factor * (0.0 if lacks_lead else source[i])
            row[i] = fitted if lacks_lead | (row[i] != row[i]) else row[i]
