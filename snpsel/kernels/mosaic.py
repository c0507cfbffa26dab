"""Haplotypes as mosaics of a panel (Li and Stephens 2003), written straight to packed bytes.

Sites go in windows of 64, a word for each haplotype. Every haplotype has its own random stream in
every window, so any part of a cohort can be made alone and comes out the same.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, kernel
from snpsel.kernels.simd import ONE, store_word

WINDOW = 64
ALL = np.uint64(2**64 - 1)
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@helper
def _mix(x: np.uint64) -> np.uint64:
    """The output function of SplitMix64."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@helper
def _uniform(state: np.uint64) -> float:
    return (np.int64(_mix(state) >> np.uint64(11)) + 0.5) / 2.0**53


@helper
def _stream(seed: np.uint64, window: int, purpose: int) -> np.uint64:
    return _mix(seed + np.uint64(4 * window + purpose + 1) * GOLDEN)


@helper
def _copy(
    seed: np.uint64, window: int, hazard: NDArray, stay: float, panel: NDArray, template: int
) -> tuple[np.uint64, int]:
    """One haplotype's word in a window, and its template at the end. `stay`: P(no switch)."""
    state, first = _stream(seed, window, 0), window * WINDOW
    word, u = panel[template], _uniform(state)
    if u < stay:
        return word, template
    reach = hazard[first] - np.log(u)
    while reach < hazard[first + WINDOW]:
        low, step = first, WINDOW // 2  # Find the first site whose hazard passes `reach`.
        while step:
            low += step * (hazard[np.uint64(low + step)] <= reach)
            step //= 2
        template = int(_uniform(state + GOLDEN) * len(panel))
        after = ALL << np.uint64(low - first)
        word = (word & ~after) | (panel[template] & after)
        state += GOLDEN + GOLDEN
        reach = hazard[low + 1] - np.log(_uniform(state))
    return word, template


@helper
def _rare_bits(state: np.uint64, log_miss: float, none: float) -> np.uint64:
    """A word whose bits are each set with probability 1 - exp(log_miss). `none`: P(no bit)."""
    word, u = np.uint64(0), _uniform(state)
    if u < none:
        return word
    place = np.floor(np.log(u) / log_miss)
    while place < WINDOW:
        word |= ONE << np.uint64(place)
        state += GOLDEN
        place += 1 + np.floor(np.log(_uniform(state)) / log_miss)
    return word


@helper
def _swap_blocks(words: NDArray, size: int, mask: int) -> None:
    shift = np.uint64(size)
    for block in range(32 // size):
        for i in range(size):
            a, b = np.uint64(2 * size * block + i), np.uint64(2 * size * block + i + size)
            swap = ((words[a] >> shift) ^ words[b]) & np.uint64(mask)
            words[a] ^= swap << shift
            words[b] ^= swap


@helper
def _transpose(words: NDArray) -> None:
    """A 64 x 64 bit matrix, in place. The sizes are spelt out so that each loop is unrolled."""
    _swap_blocks(words, 32, 0x00000000FFFFFFFF)
    _swap_blocks(words, 16, 0x0000FFFF0000FFFF)
    _swap_blocks(words, 8, 0x00FF00FF00FF00FF)
    _swap_blocks(words, 4, 0x0F0F0F0F0F0F0F0F)
    _swap_blocks(words, 2, 0x3333333333333333)
    _swap_blocks(words, 1, 0x5555555555555555)


@kernel
def mosaic(
    panel: NDArray,
    first_window: int,
    hazard: NDArray,
    seeds: NDArray,
    templates: NDArray,
    flip_rate: float,
    missing_rate: float,
    out: NDArray,
    first_byte: int,
) -> None:
    """Write the calls of len(seeds) / 2 samples, a multiple of 32, into out[site, first_byte:].

    `panel` is (windows, haplotypes), with a set bit for A1. hazard[s + 1] - hazard[s] is the
    expected number of switches just before site s of the chromosome. `templates` carries each
    haplotype's template from one call to the next; -1 has it looked up in earlier windows.
    """
    for h in range(len(seeds)):
        window = first_window - 1
        while templates[h] < 0 and window >= 0:
            templates[h] = _copy(seeds[h], window, hazard, 0.0, panel[0], -1)[1]
            window -= 1
        if templates[h] < 0:
            templates[h] = int(_uniform(_stream(seeds[h], 0, 3)) * panel.shape[1])
    log_keep, log_call = np.log1p(-flip_rate), np.log1p(-missing_rate)
    no_flip, no_gap = np.exp(WINDOW * log_keep), np.exp(WINDOW * log_call)
    words = np.empty(64, np.uint64)
    for w in range(len(panel)):
        window, haplotypes = first_window + w, panel[w]
        stay = np.exp(hazard[window * WINDOW] - hazard[(window + 1) * WINDOW])
        for first in range(0, len(seeds), 64):
            for i in range(64):
                h = first + i
                word, templates[h] = _copy(seeds[h], window, hazard, stay, haplotypes, templates[h])
                words[i] = word ^ _rare_bits(_stream(seeds[h], window, 1), log_keep, no_flip)
            for i in range(0, 64, 2):
                gaps = _rare_bits(_stream(seeds[first + i], window, 2), log_call, no_gap)
                a, b = words[i], words[i + 1]
                words[i], words[i + 1] = ~(a | b) | gaps, ~(a & b) & ~gaps
            _transpose(words)
            for site in range(WINDOW):
                store_word(
                    out, (w * WINDOW + site) * out.shape[1] + first_byte + first // 8, words[site]
                )
