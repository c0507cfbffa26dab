import numpy as np
import pytest

from snpsel.stats.subsets import Quadratic


@pytest.mark.parametrize("z", [10, 1000])
def test_the_search_takes_a_slight_gain_and_ends(z):
    """With a huge chi-squared, a real gain is within the fraction that counts as a tie."""
    region = Quadratic(np.sqrt([z**2, 16.1]), np.eye(2), np.ones(2))
    assert region.best_subset((0,), cost=16, most=2) == (0, 1)
