import numpy as np
import pytest

from snpsel.stats.subsets import Quadratic


@pytest.mark.parametrize("z", [10, 1000])
def test_the_search_ends_with_the_better_of_two_near_copies(z):
    """With a huge chi-squared, a real gain is within the fraction that counts as a tie."""
    gram = np.array([[1, 0.99], [0.99, 1]])
    region = Quadratic(np.sqrt([z**2, z**2 + 0.1]), gram, np.ones(2))
    assert region.best_subset((0,), cost=16, most=1) == (1,)
