import numpy as np
from numpy.testing import assert_array_equal

from snpsel.kernels.arcs import mark_arcs
from snpsel.simulate.panel import to_words


def test_arcs_wrap_round_the_circle_and_leave_out_their_ends():
    rng = np.random.default_rng(0)
    places = (4096 * rng.integers(16, size=(5, 77))).astype(np.uint16)
    start, length = (4096 * rng.integers(16, size=(2, 128))).astype(np.uint16)
    block = rng.integers(5, size=128)
    words = np.zeros((2, 77), np.uint64)
    mark_arcs(places, block, start, length, words)
    along = (places[block].astype(int) - start[:, None]) % 2**16
    assert_array_equal(words, to_words(along < length[:, None]))
