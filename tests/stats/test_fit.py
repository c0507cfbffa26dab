import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.stats import mannwhitneyu

from snpsel.stats import accuracy, bootstrap
from snpsel.stats.candidates import ceiling, likelihood_ratio_test, removal_test, score_test
from snpsel.stats.design import Arrays
from snpsel.stats.families import LINEAR, LOGISTIC
from snpsel.stats.fit import fit, fit_firth
from snpsel.stats.saddlepoint import Strata
from tests.reference import plain


def problem(family, effect=1.0):
    rng = np.random.default_rng(1)
    x = np.vstack([np.ones(400), rng.normal(size=(3, 400))])
    g = rng.normal(size=(6, 400)) + 0.5 * x[1]
    y = effect * (x[1] - 0.5 * x[2] + g[0] + 0.3 * g[1]) + rng.logistic(size=400)
    return Arrays((y > 0) * 1.0 if family is LOGISTIC else y, x, g)


@pytest.mark.parametrize("effect", [0.3, 1, 4])
@pytest.mark.parametrize("family", [LOGISTIC, LINEAR])
def test_fit_and_tests_match_statsmodels(family, effect):
    data = problem(family, effect)
    y, x = data.y, data.x.T
    null, expected = fit(family, data, np.full(4, 3.0)), plain.fit(y, x)
    assert_allclose(null.coefficients, expected.params, rtol=1e-7)
    assert_allclose(null.standard_errors, expected.bse, rtol=1e-5)
    scores = score_test(null, data)
    chi2 = scores.score**2 / scores.variance
    assert_allclose(null.log_p(chi2), [plain.score_test(y, x, g)[0] for g in data.g], rtol=1e-5)
    exact = likelihood_ratio_test(null, data, scores).chi2
    assert_allclose(null.log_p(exact), [plain.exact_test(y, x, g)[0] for g in data.g], atol=1e-4)
    assert (
        exact <= chi2 * ceiling(null, scores.score, scores.variance, np.abs(data.g).max(axis=1))
    ).all()
    gains = [plain.exact_test(y, np.delete(x, j, axis=1), x[:, j])[1] for j in (1, 2, 3)]
    assert_allclose(family.gain(removal_test(null, data, np.arange(1, 4)), 400), gains, atol=1e-4)


def test_a_singular_hessian_falls_back_to_gradient_steps():
    data = problem(LINEAR)
    padded = Arrays(data.y, np.vstack([data.x, np.zeros(400)]), data.g)
    assert_allclose(
        fit(LINEAR, padded, np.zeros(5)).coefficients[:4],
        plain.fit(data.y, data.x.T).params,
        atol=1e-4,
    )


def test_a_collinear_candidate_is_not_tested():
    data = problem(LOGISTIC)
    data.g[2] = data.x[1] + 0.02 * data.x[2] ** 2 / 2
    assert np.flatnonzero(
        np.isnan(score_test(fit(LOGISTIC, data, np.zeros(4)), data).variance)
    ) == [2]


def test_firth_under_separation():
    g, y = np.repeat([1.0, 0, 0], [8, 40, 60]), np.repeat([1.0, 1, 0], [8, 40, 60])
    x = np.array([np.ones(108), g])

    def penalised(beta):
        p = special.expit(beta @ x)
        return -stats.bernoulli.logpmf(y, p).sum() - np.linalg.slogdet(x * p * (1 - p) @ x.T)[1] / 2

    expected = optimize.minimize(penalised, [0, 0], method="Nelder-Mead", tol=1e-10).x
    assert expected[1] == pytest.approx(np.log(8.5 / 0.5 * 60.5 / 40.5))  # Half added to each cell.
    data = Arrays(y, x, x[:0])
    unpenalised = fit(LOGISTIC, data, np.zeros(2))
    assert list(unpenalised.is_unbounded(np.ones(2))) == [False, True]
    assert_allclose(fit_firth(data, unpenalised).coefficients, expected, atol=1e-4)


def test_saddlepoint_follows_the_exact_tail():
    carriers, others, risk = 300, 60000, 0.01
    x = np.array([[1.0, 0.0]]) - carriers / (carriers + others)
    sd = np.sqrt((x**2 @ [carriers, others])[0] * risk * (1 - risk))
    a, b = np.arange(carriers + 1)[:, None], np.arange(1500)
    score = x[0, 0] * (a - carriers * risk) + x[0, 1] * (b - others * risk)
    chance = stats.binom.pmf(a, carriers, risk) * stats.binom.pmf(b, others, risk)
    strata = Strata.of(LOGISTIC, np.zeros(1), None, special.logit([risk]), None, None)
    for cases in (10, 15, 25):
        z = score[cases, 600] / sd
        exact = np.log(chance[np.abs(score) >= z * sd].sum())
        found = strata.tails(
            np.array([z]), x, np.zeros(2, int), np.array([[carriers, others]])
        ).both
        assert found[0] == pytest.approx(exact, rel=0.03)
        assert np.log(2) + stats.norm.logsf(z) < 1.3 * exact


def test_looking_ahead_allows_for_the_doubt_in_the_seen_mean():
    seen = np.random.default_rng(0).normal(size=200)
    totals = bootstrap.looking_ahead(200, 800, 4000, 1) @ seen
    assert totals[0] == pytest.approx(4 * seen.sum())
    assert totals[1:].std() == pytest.approx(seen.std() * np.sqrt(600 + 600**2 / 200), rel=0.05)


def test_auc_with_ties():
    rng = np.random.default_rng(0)
    y, score = rng.integers(2, size=200), rng.integers(8, size=200)
    pairs = (y == 1).sum() * (y == 0).sum()
    assert accuracy.auc(y, score) == pytest.approx(
        mannwhitneyu(score[y == 1], score[y == 0])[0] / pairs
    )
