"""Many subsets of a model's columns, fitted together."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from snpsel.stats.design import Arrays
from snpsel.stats.expansion import extend
from snpsel.stats.families import LINEAR, LOGISTIC
from snpsel.stats.fit import first_guess, fit
from tests.reference import plain


@pytest.mark.parametrize("family", [LINEAR, LOGISTIC], ids=lambda family: family.name)
def test_subsets_match_statsmodels_far_from_the_expansion(family):
    """One column is a rare allele with a large effect, and two are copies, never kept together."""
    rng, n = np.random.default_rng(0), 3000
    x = np.vstack([np.ones(n), rng.normal(size=(7, n))])
    x[4] = rng.random(n) < 0.02
    x[7] = x[6]
    y = np.array([-2, 0.5, 0, 1.5, 4, -1, 1, 0]) @ x + rng.logistic(size=n)
    y = 1e6 + y if family is LINEAR else (y > 0) * 1.0
    null = fit(family, Arrays(y, x[:3], x[:0]), first_guess(family, y, 3))
    expansion = extend(null, Arrays(y, x[:3], x[3:])).expansion
    kept = rng.random((20, 8)) < 0.6
    kept[:, 0] = True
    kept[:, 7] &= ~kept[:, 6]
    found = expansion.fit_subsets(Arrays(y, x, x[:0]), kept)
    for own, loglik, parameters in zip(kept, *found, strict=True):
        expected = plain.fit(y, x[own].T)
        value = -expected.ssr / 2 if family is LINEAR else expected.llf
        assert loglik == pytest.approx(value, abs=1e-4)
        assert np.abs((parameters[own] - expected.params) / expected.bse).max() < 0.01
        assert_allclose(parameters[~own], 0)
