import numpy as np
import pytest
from numpy.testing import assert_array_equal

from snpsel.kernels.shuffles import shuffled


@pytest.mark.parametrize("length", [1, 2, 513, 1000])
def test_shuffles_and_later_draws_are_numpys(length):
    row = np.arange(length, dtype=np.uint16)
    for seed in range(8):
        ours, theirs = np.random.default_rng(seed), np.random.default_rng(seed)
        assert_array_equal(shuffled(row, 70, ours), theirs.permuted(np.tile(row, (70, 1)), axis=1))
        assert_array_equal(ours.integers(7, size=20), theirs.integers(7, size=20))
