"""Haplotypes as mosaics of a panel (Li and Stephens 2003), written straight to packed bytes.

Sites go in windows of 64, a word for each haplotype. Every haplotype has its own random stream in
every window, so any part of a cohort can be made alone and comes out the same.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, kernel
from snpsel.kernels.simd import ONE, popcount, store_word

WINDOW = 64
ALL = np.uint64(2**64 - 1)
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's step from one state to the next.
PURPOSES = 4  # Random streams for each haplotype and window:
SWITCHES, FLIPS, GAPS, FIRST_TEMPLATE = range(PURPOSES)


@helper
def _mix(x: np.uint64) -> np.uint64:
    """The output function of SplitMix64."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@helper
def _uniform(state: np.uint64) -> float:
    """A draw from (0, 1), made of 53 random bits: as many as a float64 holds."""
    return (np.int64(_mix(state) >> np.uint64(11)) + 0.5) / 2.0**53


@helper
def _stream(seed: np.uint64, window: int, purpose: int) -> np.uint64:
    return _mix(seed + np.uint64(PURPOSES * window + purpose + 1) * GOLDEN)


@helper
def _eventful(seeds: NDArray, window: int, purpose: int, quiet: float, who: NDArray) -> int:
    """Count, and list in `who`, those of 64 streams with an event. `quiet`: P(no event).

    Most have none, and this loop finds that out in vector registers, with no branch to mispredict.
    """
    marks = np.uint64(0)
    count = 0
    for i in range(64):
        marks |= np.uint64(_uniform(_stream(seeds[i], window, purpose)) >= quiet) << np.uint64(i)
    while marks:
        who[count] = popcount((marks - ONE) & ~marks)  # The lowest set bit.
        marks &= marks - ONE
        count += 1
    return count


@helper
def _copy(
    seed: np.uint64, window: int, hazard: NDArray, panel: NDArray, template: int
) -> tuple[np.uint64, int]:
    """One haplotype's alleles in a window, as a word, and its template at the end.

    Switches are a Poisson process along the cumulative `hazard`: each comes an Exp(1) draw further
    on, and takes a template at random from `panel`, (haplotypes,).
    """
    state = _stream(seed, window, SWITCHES)
    first = window * WINDOW
    word = panel[template]
    next_switch = hazard[first] - np.log(_uniform(state))
    while next_switch < hazard[first + WINDOW]:
        # Find the first site whose hazard passes `next_switch`.
        low = first
        step = WINDOW // 2
        while step:
            low += step * (hazard[np.uint64(low + step)] <= next_switch)
            step //= 2
        template = int(_uniform(state + GOLDEN) * len(panel))
        after = ALL << np.uint64(low - first)
        word = (word & ~after) | (panel[template] & after)
        state += GOLDEN + GOLDEN
        next_switch = hazard[low + 1] - np.log(_uniform(state))
    return word, template


@helper
def _rare_bits(state: np.uint64, log_miss: float) -> np.uint64:
    """A word whose bits are each set with probability 1 - exp(log_miss), by geometric skips."""
    word = np.uint64(0)
    place = np.floor(np.log(_uniform(state)) / log_miss)
    while place < WINDOW:
        word |= ONE << np.uint64(place)
        state += GOLDEN
        place += 1 + np.floor(np.log(_uniform(state)) / log_miss)
    return word


@helper
def _transpose(tile: NDArray) -> None:
    """Each column is a 64 x 64 bit matrix. All are turned at once, in place, by swapping blocks."""
    size = np.uint64(32)
    mask = ALL >> np.uint64(32)
    while size:
        for a in range(np.uint64(64)):
            if not a & size:
                low, high = tile[a], tile[a + size]
                for k in range(len(low)):
                    swap = ((low[k] >> size) ^ high[k]) & mask
                    low[k] ^= swap << size
                    high[k] ^= swap
        size >>= ONE
        mask ^= mask << size


@kernel
def seed_haplotypes(seed: np.uint64, first: NDArray, out: NDArray) -> None:
    """Set out[i, k] to the seed of haplotype first[i] + k. They lie far apart, as streams must."""
    half = np.uint64(32)
    for k in range(out.shape[1]):
        for i in range(len(first)):
            x = seed + np.uint64(first[i] + k) * GOLDEN
            x = (x ^ (x >> half)) * GOLDEN
            x = (x ^ (x >> half)) * GOLDEN
            out[i, k] = x ^ (x >> half)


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
    An allele flips with probability `flip_rate`, and a call is missing with `missing_rate`.
    """
    for h in range(len(seeds)):
        window = first_window - 1
        while templates[h] < 0 and window >= 0:
            templates[h] = _copy(seeds[h], window, hazard, panel[0], -1)[1]
            window -= 1
        if templates[h] < 0:
            templates[h] = int(_uniform(_stream(seeds[h], 0, FIRST_TEMPLATE)) * panel.shape[1])
    log_keep = np.log1p(-flip_rate)
    log_call = np.log1p(-missing_rate)
    no_flip = np.exp(WINDOW * log_keep)
    no_gap = np.exp(WINDOW * log_call)
    words = np.empty(64, np.uint64)
    who = np.empty(64, np.intp)
    tile = np.empty((64, len(seeds) // 64), np.uint64)
    for w in range(len(panel)):
        window = first_window + w
        haplotypes = panel[w]
        stay = np.exp(hazard[window * WINDOW] - hazard[(window + 1) * WINDOW])
        for first in range(0, len(seeds), 64):
            own = seeds[first:]
            copied = templates[first:]
            for i in range(64):
                words[i] = haplotypes[np.uint64(copied[i])]
            for i in who[: _eventful(own, window, SWITCHES, stay, who)]:
                words[i], copied[i] = _copy(own[i], window, hazard, haplotypes, copied[i])
            for i in who[: _eventful(own, window, FLIPS, no_flip, who)]:
                words[i] ^= _rare_bits(_stream(own[i], window, FLIPS), log_keep)
            calls = tile[:, first // 64]  # The low and the high bits of each sample's codes.
            for i in range(0, 64, 2):
                calls[i], calls[i + 1] = ~(words[i] | words[i + 1]), ~(words[i] & words[i + 1])
            for i in who[: _eventful(own, window, GAPS, no_gap, who)]:
                if i % 2 == 0:  # A sample's gaps come from its first haplotype's stream.
                    gaps = _rare_bits(_stream(own[i], window, GAPS), log_call)
                    calls[i] |= gaps
                    calls[i + 1] &= ~gaps
        _transpose(tile)
        for site in range(WINDOW):
            row = (w * WINDOW + site) * out.shape[1] + first_byte
            for k in range(tile.shape[1]):
                store_word(out, row + 8 * k, tile[site, k])
