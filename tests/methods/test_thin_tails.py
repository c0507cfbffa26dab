"""Rare alleles, skewed traits and families that fit badly."""

import re

import numpy as np
import pytest
from scipy import special, stats

import snpsel
from tests.methods.test_missing_calls import SEARCHES
from tests.support import chosen, column, write_fileset, write_matrix, write_table

N, M = 3000, 12_000
SKEWED = {
    "linear": lambda rng: rng.lognormal(0, 1, N),
    "logistic": lambda rng: 1 * (rng.random(N) < 0.01),
    "poisson": lambda rng: rng.poisson(0.03, N),
    "negbin": lambda rng: rng.negative_binomial(0.2, 0.7, N),
    "gamma": lambda rng: rng.lognormal(0, 1.2, N),
    "beta": lambda rng: special.expit(rng.standard_t(3, N).clip(-25, 25) - 2),
    "weibull": lambda rng: rng.lognormal(0, 1, N),
}


@pytest.fixture(scope="module")
def rare(tmp_path_factory):
    """Null SNPs with about 15 carriers."""
    g = np.random.default_rng(0).binomial(2, 0.0025, (N, M)).astype(np.int8)
    return write_fileset(tmp_path_factory.mktemp("rare") / "x", g)


def is_calibrated(table):
    p = column(table, "P")
    tests = np.isfinite(p).sum()
    return all((p < a).sum() <= stats.binom.isf(1e-4, tests, a) for a in (1e-3, 1e-4, 5e-8))


@pytest.mark.parametrize(
    ("family", "test"),
    [(family, "score") for family in SKEWED]
    + [("linear", "lrt"), ("linear", "pearson"), ("logistic", "pearson"), ("logistic", "welch")],
)
def test_far_tails_are_calibrated_and_noted(rare, tmp_path, family, test):
    pheno = write_table(tmp_path / "y", Y=SKEWED[family](np.random.default_rng(1)))
    options = {"bfile": rare, "pheno": pheno, "family": family, "test": test}
    if test == "welch":  # Uncorrected, most of its tests are hits, and each is refitted.
        (tmp_path / "some").write_text(" ".join(f"v{j}" for j in range(500)))
        options["extract"] = tmp_path / "some"
    table, uncorrected = (snpsel.scan(**options, no_spa=off).table for off in (False, True))
    assert is_calibrated(table)
    assert not is_calibrated(uncorrected)
    assert table["STAT"] == uncorrected["STAT"]
    changed = np.nan_to_num(column(table, "P") - column(uncorrected, "P")) != 0
    assert list(changed) == ["SPA" in (note or "") for note in table["NOTE"].to_pylist()]


@pytest.mark.parametrize(
    ("family", "search"),
    [("linear", search) for search in SEARCHES]
    + [(family, "pooled") for family in SKEWED if family != "linear"],
)
def test_a_skewed_null_trait_selects_nothing(rare, tmp_path, family, search):
    pheno = write_table(tmp_path / "y", Y=SKEWED[family](np.random.default_rng(1)))
    assert chosen(snpsel.select(bfile=rare, pheno=pheno, family=family, **SEARCHES[search])) == []


@pytest.mark.parametrize("search", SEARCHES)
def test_true_signals_of_a_skewed_trait_survive(tmp_path, search):
    rng = np.random.default_rng(0)
    g = rng.binomial(2, [0.3, 0.005] + [0.003] * 2000, (N, 2002)).astype(np.int8)
    y = rng.lognormal(0, 1, N) + g[:, :2] @ [1.0, 9.0]
    files = {"bfile": write_fileset(tmp_path / "x", g), "pheno": write_table(tmp_path / "y", Y=y)}
    assert sorted(chosen(snpsel.select(**files, **SEARCHES[search]))) == ["v0", "v1"]


@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_skewed_traits_p_is_that_of_permutations(tmp_path, as_matrix):
    rng = np.random.default_rng(0)
    y = rng.gamma(0.7, size=N)
    sums = y[rng.integers(N, size=(2_000_000, 12))].sum(axis=1) - 12 * y.mean()
    g = np.zeros((N, 3))
    for j, quantile in enumerate((0.85, 0.89, 0.92)):
        g[np.argsort(y)[int(quantile * N) :][:12], j] = 1
    options = write_matrix(tmp_path / "x", g, y)
    if not as_matrix:
        options |= {"matrix": None, "bfile": write_fileset(tmp_path / "x", g)}
    expected = [np.mean(np.abs(sums) >= score) for score in (y - y.mean()) @ g]
    assert min(expected) > 2e-5
    assert column(snpsel.scan(**options).table, "P") == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("major_in_group", [True, False])
def test_the_saddlepoint_takes_the_genotype_less_its_projection(tmp_path, major_in_group):
    """Within each group the allele is rare, and the exact tail is a sum over four binomials."""
    sizes, risk = [40, 5960, 20, 1980], 0.01
    g = np.repeat([1.0, 0, 1, 2 * major_in_group], sizes)
    cases = [4, 56, 2 * (not major_in_group), 20 - 2 * (not major_in_group)]
    y = np.concatenate([np.arange(size) < k for size, k in zip(sizes, cases, strict=True)])
    group = np.repeat([0, 0, 1, 1], sizes)
    table = snpsel.scan(
        bfile=write_fileset(tmp_path / "x", g[:, None]),
        pheno=write_table(tmp_path / "y", Y=y),
        covar=write_table(tmp_path / "z", GROUP=group),
    ).table
    adjusted = (g - np.where(group, g[6000:].mean(), g[:6000].mean()))[np.cumsum(sizes) - 1]
    counts = np.ix_(*(np.arange(min(size, 120) + 1) for size in sizes))
    score, chance = 0, 1
    for x, count, size in zip(adjusted, counts, sizes, strict=True):
        score = score + x * (count - size * risk)
        chance = chance * stats.binom.pmf(count, size, risk)
    observed = abs(adjusted @ (cases - risk * np.array(sizes)))
    # Scores cluster by the number of carriers who are cases. A smooth tail cuts each one in half.
    low, high = (chance[np.abs(score) >= observed + step].sum() for step in (0.5, -0.5))
    assert column(table, "P")[0] == pytest.approx((low + high) / 2, rel=0.45)
    assert table["NOTE"][0].as_py() == "SPA"


MISFITS = {
    "poisson": (lambda rng: rng.negative_binomial(1, 0.3, N), "--family negbin"),
    "negbin": (lambda rng: rng.poisson(rng.lognormal(1, 1.3, N)), "--family linear"),
    "gamma": (lambda rng: rng.lognormal(0, 1, N), "logarithm"),
    "weibull": (lambda rng: rng.lognormal(0, 1, N), "logarithm"),
}


@pytest.mark.parametrize("family", MISFITS)
@pytest.mark.parametrize("test", ["score", "lrt"])
def test_a_family_that_fits_badly_is_named_and_allowed_for(tmp_path, family, test):
    rng, (draw, advice), m = np.random.default_rng(0), MISFITS[family], 250
    options = {
        "bfile": write_fileset(tmp_path / "x", rng.binomial(2, 0.3, (N, m)).astype(np.int8)),
        "pheno": write_table(tmp_path / "y", Y=draw(rng)),
        "family": family,
    }
    result = snpsel.scan(**options, test=test)
    (warning,) = result.record["warnings"]
    assert f"--family {family}" in warning
    assert advice in warning
    low, high = stats.chi2.interval(0.999, m)
    assert low < stats.chi2.isf(column(result.table, "P"), 1).sum() < high
    assert low < np.square(column(result.table, "BETA") / column(result.table, "SE")).sum() < high
    assert np.square(column(result.table, "STAT")).sum() > high
    assert all("dispersion" in note for note in result.table["NOTE"].to_pylist())
    assert chosen(snpsel.select(**options, alpha=1e-4)) == []


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({}, "about 12 of the 1,200 variants .* --alpha 4e-05"),
        ({"combine": "fisher"}, "about 12 of the 1,200 variants .* --alpha 4e-05"),
        ({"method": "pass", "criterion": "bic", "iterations": 4}, "about 17 .* --criterion ebic"),
        ({"alpha": 1e-4}, None),
    ],
)
def test_selections_expected_by_chance_are_told(tmp_path, more, words):
    rng = np.random.default_rng(0)
    options = write_matrix(tmp_path / "x", rng.normal(size=(400, 1200)), rng.normal(size=400))
    warnings = snpsel.select(**options, **more).record["warnings"]
    about_chance = [warning for warning in warnings if "chance" in warning]
    assert len(about_chance) == bool(words)
    assert all(re.search(words, warning) for warning in about_chance)


@pytest.mark.parametrize(("size", "skewed"), [(300, False), (60, True)])
def test_rare_alleles_of_a_group_whose_trait_varies_more(tmp_path, size, skewed):
    rng, group = np.random.default_rng(0), np.arange(N) < size
    age = rng.normal(size=N)
    noise = rng.lognormal(0, 1, N) if skewed else rng.normal(size=N)
    g = rng.binomial(2, np.where(group, 5 / size, 0.0002)[:, None], (N, 500)).astype(np.int8)
    options = {
        "bfile": write_fileset(tmp_path / "x", g),
        "pheno": write_table(tmp_path / "y", Y=2 * age + noise * np.where(group, 4, 1)),
        "covar": write_table(tmp_path / "z", GROUP=group, AGE=age),
    }
    assert is_calibrated(snpsel.scan(**options).table)
    assert not is_calibrated(snpsel.scan(**options, no_spa=True).table)
    assert chosen(snpsel.select(**options)) == []
