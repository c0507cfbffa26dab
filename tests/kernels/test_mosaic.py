"""The mosaic kernel against a twin that goes one haplotype and one site at a time."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from snpsel.kernels.calls import pack
from snpsel.kernels.mosaic import mosaic
from snpsel.simulate.panel import to_words

GOLDEN, WORD = 0x9E3779B97F4A7C15, 2**64


def mix(x):
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % WORD
    x = (x ^ x >> 27) * 0x94D049BB133111EB % WORD
    return x ^ x >> 31


def uniforms(seed, window, purpose):
    state = mix((seed + (4 * window + purpose + 1) * GOLDEN) % WORD)
    while True:
        yield ((mix(state) >> 11) + 0.5) / 2**53
        state = (state + GOLDEN) % WORD


def rare(seed, windows, purpose, rate):
    marks = np.zeros((windows, 64), bool)
    for window in range(windows if rate else 0):
        place, draws = -1, uniforms(seed, window, purpose)
        while (place := place + 1 + math.floor(math.log(next(draws)) / math.log1p(-rate))) < 64:
            marks[window, place] = True
    return marks.ravel()


def haplotype(seed, alleles, hazard, flip_rate):
    sites, k = alleles.shape
    template, copied = int(next(uniforms(seed, 0, 3)) * k), []
    for site in range(sites):
        if site % 64 == 0:
            draws = uniforms(seed, site // 64, 0)
            next_switch = hazard[site] - math.log(next(draws))
        if hazard[site + 1] > next_switch:
            template = int(next(draws) * k)
            next_switch = hazard[site + 1] - math.log(next(draws))
        copied.append(alleles[site, template])
    return np.array(copied) ^ rare(seed, sites // 64, 1, flip_rate)


@given(
    st.integers(0, 2**32),
    st.sampled_from([0, 0.002, 0.5]),
    st.sampled_from([0, 0.05]),
    st.integers(0, 2),
)
def test_mosaic_from_any_window_on(seed, switches, rate, first):
    rng = np.random.default_rng(seed)
    alleles, seeds = rng.random((192, 7)) < 0.4, rng.integers(WORD, size=64, dtype=np.uint64)
    hazard = np.append(0, rng.exponential(switches, 192).cumsum())
    out = np.empty((192 - 64 * first, 8), np.uint8)
    mosaic(
        to_words(alleles)[first:],
        first,
        hazard,
        seeds,
        np.full(64, -1),
        rate / 2,
        rate * 1.0,
        out,
        0,
    )

    haplotypes = np.array([haplotype(int(s), alleles, hazard, rate / 2) for s in seeds], int)
    codes = np.array([3, 2, 0], np.uint8)[haplotypes[::2] + haplotypes[1::2]]
    codes[np.array([rare(int(s), 3, 2, rate) for s in seeds[::2]])] = 1
    assert_array_equal(out, pack(codes.T)[64 * first :])
