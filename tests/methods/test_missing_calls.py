"""Where the mean cannot stand in for a missing call, tests equal those on the called samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from tests.reference import families, plain
from tests.support import chosen, column, imputed, write_fileset, write_matrix, write_table

SEARCHES = {
    "pooled": {},
    "plain": {"no_early_drop": True, "no_early_stop": True, "no_early_return": True},
    "fisher": {"combine": "fisher", "max_vars": 10},
    "pass": {"method": "pass", "particles": 16, "iterations": 12},
}
SELECTIONS = [(f, s) for f in ("linear", "logistic") for s in SEARCHES] + [
    (family, "pooled") for family in ("poisson", "negbin", "gamma", "beta", "weibull")
]


def without(rng, g, share):
    return np.where(rng.random(g.shape) < share, np.nan, g)


def locus(folder, family, second_effect, n=12_000):
    """v0, v1 and v2 are copies of a causal SNP that each lack other calls. v3 is in LD with it."""
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.35, (n, 8)) * 1.0
    g[:, 3] = np.where(rng.random(n) < 0.6, g[:, 0], g[:, 3])
    eta = (g[:, [0, 3]] - 0.7) @ [0.7, second_effect]
    y = families.draw(family, eta * {"logistic": 2, "linear": 2}.get(family, 1), rng)
    g[:, :3] = without(rng, g[:, [0, 0, 0]], 0.06)
    bfile = write_fileset(folder / "x", g, chromosome=["1"] * 8)
    return g, y, {"bfile": bfile, "pheno": write_table(folder / "y", Y=y), "family": family}


@pytest.mark.parametrize(("family", "search"), SELECTIONS)
@pytest.mark.parametrize("second_effect", [0, 0.3])
def test_copies_of_a_lead_are_its_proxies(tmp_path, family, search, second_effect):
    options = locus(tmp_path, family, second_effect)[2]
    result = snpsel.select(**options, **SEARCHES[search])
    lead, *others = sorted(chosen(result))
    assert others == (["v3"] if second_effect else [])
    proxies = result.proxies.to_pandas().query(f"LEAD == {lead!r}")
    assert sorted(proxies["SNP"]) == ["v0", "v1", "v2"]
    assert_allclose(proxies["R2"], 1, atol=1e-4)
    assert_allclose(proxies["PROBABILITY"], 1 / 3, atol=0.01)


@pytest.mark.parametrize("family", ["linear", "logistic"])
@pytest.mark.parametrize("test", ["score", "lrt"])
def test_a_conditional_p_is_that_of_the_called_samples(tmp_path, family, test):
    g, y, options = locus(tmp_path, family, 0.1)
    (tmp_path / "held").write_text("v0")
    table = snpsel.scan(**options, condition=tmp_path / "held", test=test, no_spa=True).table
    assert table["NOTE"].to_pylist()[:5] == ["collinear"] * 3 + ["called_only", None]
    called = ~np.isnan(g[:, 0])
    x = np.column_stack([np.ones(len(y)), g[:, 0]])[called]
    reference = plain.score_test if test == "score" else plain.exact_test
    assert np.log(column(table, "P")[3]) == pytest.approx(
        reference(y[called], x, g[called, 3])[0], abs=1e-3
    )
    assert column(table, "N")[3] == called.sum()


@pytest.mark.parametrize("search", SEARCHES)
def test_a_held_variant_does_not_let_its_copies_in(tmp_path, search):
    options = locus(tmp_path, "linear", 0.3)[2]
    (tmp_path / "held").write_text("v0")
    assert chosen(snpsel.select(**options, condition=tmp_path / "held", **SEARCHES[search])) == [
        "v3"
    ]


def test_a_lead_that_lacks_its_carriers_calls_leaks_too(tmp_path):
    """Under 0.3% of its calls are missing, but they are a third of its carriers'."""
    rng = np.random.default_rng(0)
    g = np.tile(rng.random((30_000, 1)) < 0.008, 2) * 1.0
    y = 1.5 * g[:, 0] + rng.normal(size=30_000)
    g[(g[:, 0] == 1) & (rng.random(30_000) < 1 / 3), 0] = np.nan
    (tmp_path / "held").write_text("v0")
    files = {"bfile": write_fileset(tmp_path / "x", g), "pheno": write_table(tmp_path / "y", Y=y)}
    table = snpsel.scan(**files, condition=tmp_path / "held").table
    assert table["NOTE"].to_pylist() == ["collinear", "collinear"]


def test_a_cause_with_missing_calls_beats_a_complete_tag(tmp_path):
    rng = np.random.default_rng(0)
    cause = rng.binomial(2, 0.4, 20_000) * 1.0
    tag = np.where(rng.random(20_000) < 0.02, rng.permutation(cause), cause)
    g = np.column_stack([tag, without(rng, cause, 0.15)])
    result = snpsel.select(
        bfile=write_fileset(tmp_path / "x", g, chromosome=["1", "1"]),
        pheno=write_table(tmp_path / "y", Y=0.4 * cause + rng.normal(size=20_000)),
    )
    assert result.path["SNP"][0].as_py() == "v0"
    assert chosen(result) == result.proxies["SNP"].to_pylist() == ["v1"]


def two_arrays(rng, kind, n=3000, m=400):
    """Null SNPs typed in the first third of the samples only, and a trait that differs there."""
    typed = np.arange(n) < n // 3
    g = rng.binomial(2, 0.3, (n, m)) * 1.0
    g[~typed] = np.nan
    y = {
        "risk": lambda: 1 * (rng.random(n) < np.where(typed, 0.5, 0.02)),
        "wider": lambda: rng.normal(0, np.where(typed, 3, 1)),
        "narrower": lambda: rng.normal(0, np.where(typed, 0.3, 1)),
        "mean": lambda: rng.normal(size=n) + 2 * typed,
    }[kind]()
    return g, y, typed


@pytest.mark.parametrize("kind", ["risk", "wider", "narrower", "mean"])
@pytest.mark.parametrize("test", ["score", "lrt"])
def test_variants_of_one_array_are_tested_on_its_samples(tmp_path, kind, test):
    rng = np.random.default_rng(0)
    g, y, typed = two_arrays(rng, kind, m=12)
    g[:, :6] = without(rng, g[:, :6], 0.02)  # So that no two share their samples.
    g[:, 11] = rng.binomial(2, 0.3, len(y))
    age = rng.normal(size=len(y))
    table = snpsel.scan(
        bfile=write_fileset(tmp_path / "x", g),
        pheno=write_table(tmp_path / "y", Y=y),
        covar=write_table(tmp_path / "z", AGE=age, SITE=~typed & (age > 0)),
        test=test,
        no_spa=True,
    ).table
    assert table["NOTE"].to_pylist() == ["called_only"] * 11 + [None]
    reference = plain.score_test if test == "score" else plain.exact_test
    for j, called in enumerate(~np.isnan(g.T[:11])):
        x = np.column_stack([np.ones(len(y)), age])[called]
        expected = reference(y[called], x, g[called, j])[0]
        assert np.log(column(table, "P")[j]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("test", ["pearson", "welch"])
def test_the_other_tests_and_a_matrix_take_the_called_samples(tmp_path, test):
    g, y, typed = two_arrays(np.random.default_rng(0), "risk", m=5)
    table = snpsel.scan(**write_matrix(tmp_path / "x", g, y), test=test).table
    g, y = g[typed], y[typed]
    expected = {
        "pearson": np.arctanh(np.corrcoef(y, g.T)[0, 1:]) * np.sqrt(len(y) - 3),
        "welch": stats.ttest_ind(g[y == 1], g[y == 0], equal_var=False)[0],
    }
    assert_allclose(column(table, "STAT"), expected[test], atol=1e-6)


def test_a_small_shift_between_arrays_confounds_through_ancestry(tmp_path):
    """The variance hardly changes, but residuals follow the covariate among the called samples."""
    rng, n = np.random.default_rng(0), 60_000
    ancestry = rng.random(n)
    typed = rng.random(n) < ancestry**2
    g = np.where(typed[:, None], rng.binomial(2, 0.1 + 0.8 * ancestry[:, None], (n, 60)), np.nan)
    table = snpsel.scan(
        bfile=write_fileset(tmp_path / "x", g),
        pheno=write_table(tmp_path / "y", Y=0.2 * typed + rng.normal(size=n)),
        covar=write_table(tmp_path / "z", ANCESTRY=ancestry),
    ).table
    assert stats.chi2.sf(np.square(column(table, "STAT")).sum(), 60) > 1e-3


def test_calls_missing_at_random_keep_the_mean(tmp_path):
    rng = np.random.default_rng(0)
    g = without(rng, rng.binomial(2, 0.3, (2000, 1500)) * 1.0, rng.uniform(0, 0.3, 1500))
    y = rng.normal(size=2000)
    pheno = write_table(tmp_path / "y", A=y, B=1 * (y > 0.5))
    tables = snpsel.scan(
        bfile=write_fileset(tmp_path / "x", g), pheno=pheno, pheno_name="A,B", no_spa=True
    ).tables
    assert all(table["NOTE"].null_count == 1500 for table in tables.values())
    expected = np.corrcoef(y > 0.5, imputed(g).T)[0, 1:] * np.sqrt(2000)
    assert_allclose(column(tables["B"], "STAT"), expected, atol=1e-4)


def test_a_variant_called_only_in_controls_is_not_tested(tmp_path):
    g, _, typed = two_arrays(np.random.default_rng(0), "risk", m=3)
    options = {"bfile": write_fileset(tmp_path / "x", g), "pheno": tmp_path / "y"}
    write_table(tmp_path / "y", Y=~typed & (np.arange(len(g)) % 2 == 0))
    table = snpsel.scan(**options).table
    assert (table["NOTE"].to_pylist(), table["P"].null_count) == (["constant_trait"] * 3, 3)
    assert chosen(snpsel.select(**options)) == []


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("kind", ["risk", "wider", "narrower"])
def test_selection_among_two_arrays_finds_the_true_variant_alone(tmp_path, kind, search):
    rng = np.random.default_rng(0)
    g, y, typed = two_arrays(rng, kind, n=6000)
    if kind == "risk":
        y[typed] = rng.random(2000) < 0.3 + 0.25 * g[typed, 7]
    else:
        y[typed] += 0.35 * y[typed].std() * (g[typed, 7] - 0.6)
    files = {"bfile": write_fileset(tmp_path / "x", g), "pheno": write_table(tmp_path / "y", Y=y)}
    result = snpsel.select(**files, alpha=1e-5, **SEARCHES[search])
    assert chosen(result) == ["v7"]
    expected = plain.exact_test(y[typed], np.ones((2000, 1)), g[typed, 7])[0]
    assert np.log(column(result.selected, "P")[0]) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("missing", [0.05, 0.3])
def test_a_second_signal_is_not_diluted_by_its_own_missing_calls(tmp_path, missing):
    rng, n = np.random.default_rng(0), 20_000
    lead = rng.binomial(2, 0.3, n) * 1.0
    second = np.where(rng.random(n) < 0.92, lead, rng.permutation(lead))
    y = 0.6 * lead + 0.3 * second + rng.normal(size=n)
    g = np.column_stack([lead, without(rng, second, missing)])
    files = {"bfile": write_fileset(tmp_path / "x", g), "pheno": write_table(tmp_path / "y", Y=y)}
    assert chosen(snpsel.select(**files)) == ["v0", "v1"]
    (tmp_path / "held").write_text("v0")
    called = ~np.isnan(g[:, 1])
    expected = plain.fit(y[called], np.column_stack([np.ones(n), g])[called]).params[-1]
    table = snpsel.scan(**files, condition=tmp_path / "held").table
    assert column(table, "BETA")[1] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("missing", [0.05, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_two_causes_with_missing_calls_beat_their_complete_tag(tmp_path, missing, seed):
    rng, n = np.random.default_rng(seed), 20_000
    haplotypes = rng.choice(3, (2, n), p=[0.15, 0.15, 0.7])
    causes = np.column_stack([(haplotypes == k).sum(axis=0) for k in (0, 1)]) * 1.0
    tag = ((haplotypes < 2) ^ (rng.random((2, n)) < 0.01)).sum(axis=0)
    g = np.column_stack([without(rng, causes, missing), tag])
    result = snpsel.select(
        bfile=write_fileset(tmp_path / "x", g, chromosome=["1"] * 3),
        pheno=write_table(tmp_path / "y", Y=0.6 * causes.sum(axis=1) + rng.normal(size=n)),
    )
    assert sorted(chosen(result)) == sorted(result.proxies["SNP"].to_pylist()) == ["v0", "v1"]
