import mpmath
import numpy as np
import pytest
from scipy import stats

from snpsel.output.tsv import p_text
from snpsel.stats.families import FAMILIES
from snpsel.stats.saddlepoint import Strata
from snpsel.stats.tails import chi2_log_p, fisher_log_p, inflation, t_log_p


@pytest.mark.parametrize("statistic", [0, 0.3, 30, 1500, 1e6])
def test_chi_squared(statistic):
    expected = mpmath.log(mpmath.erfc(mpmath.sqrt(statistic / 2)))
    assert chi2_log_p(statistic) == pytest.approx(float(expected), rel=1e-12)


@pytest.mark.parametrize(
    ("t", "df"), [(0.5, 3), (16, 1408), (38, 1e5), (60, 1e5), (500, 2000), (1e9, 50)]
)
def test_student(t, df):
    def log_density(x):
        scale = mpmath.sqrt(df) * mpmath.beta(df / 2, 0.5)
        return -(df + 1) / 2 * mpmath.log1p(mpmath.mpf(x) ** 2 / df) - mpmath.log(scale)

    step = (df + t**2) / (df + 1) / t  # The length over which the density falls by e.
    area = mpmath.quad(
        lambda u: mpmath.exp(log_density(t + step * u) - log_density(t)), [0, 1, 10, mpmath.inf]
    )
    assert t_log_p(t, df) == pytest.approx(
        float(log_density(t) + mpmath.log(2 * step * area)), rel=1e-9
    )


@pytest.mark.parametrize(("statistic", "tests"), [(0, 1), (3, 1), (50, 30), (9000, 235)])
def test_fisher(statistic, tests):
    expected = mpmath.log(mpmath.gammainc(tests, statistic / 2, regularized=True))
    assert fisher_log_p(statistic, tests) == pytest.approx(float(expected), rel=1e-10)


def test_inflation():
    statistics = 1.3 * stats.chi2.ppf(np.arange(1, 1000) / 1000, 1)
    assert inflation(np.append(stats.chi2.logsf(statistics, 1), np.nan)) == pytest.approx(1.3)


def test_p_is_printed_from_its_logarithm():
    values = np.array([0, -np.log10(0.25), 5, 812 - np.log10(3.1), 7 + 1e-9, np.nan])
    assert p_text(values).to_pylist() == ["1", "0.25", "1e-5", "3.1e-812", "1e-7", None]


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_strata_of_whole_years_do_not_turn_on_the_last_digits(family):
    rng = np.random.default_rng(0)
    age = np.repeat(np.arange(3.0), 300)  # The middle one is half way between two steps.
    y = rng.integers(0, 2, len(age)).astype(float)
    x = np.ones((1, len(age)))
    noisy = 0.1 * age + rng.normal(0, 1e-12, len(age))
    labels = Strata.of(FAMILIES[family], y, x, noisy, y - 0.5, np.ones(len(y))).labels
    assert len(set(labels[(age == 1) & (y == 0)])) == 1
