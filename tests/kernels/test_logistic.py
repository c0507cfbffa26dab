import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, log_expit

from snpsel.stats.families import LOGISTIC


@given(st.integers(0, 2000), st.sampled_from([0.1, 3, 30, 1000]), st.integers(0, 2**32))
def test_likelihood_residuals_and_weights(n, spread, seed):
    rng = np.random.default_rng(seed)
    y, eta = rng.integers(2, size=n).astype(float), rng.normal(0, spread, (3, n))
    loglik, residual = LOGISTIC.evaluate(y, eta, None)
    sign = 2 * y - 1
    assert_allclose(loglik, log_expit(sign * eta).sum(axis=1), rtol=1e-12, atol=1e-12)
    assert_allclose(residual, sign * expit(-sign * eta), rtol=1e-11, atol=1e-25)
    assert_allclose(
        LOGISTIC.weight(y, eta[0], None), expit(eta[0]) * expit(-eta[0]), rtol=1e-11, atol=1e-25
    )
