"""--coding, --interaction and --perm."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from snpsel.methods.mixed import exact
from tests.formats import write_vcf
from tests.reference.mixed import standardised
from tests.support import cli, column, imputed, read_tsv, write_fileset, write_table

N, M = 3000, 24
CODINGS = {"dominant": lambda g: np.minimum(g, 1), "recessive": lambda g: np.maximum(g - 1, 0)}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Additive, dominant, recessive and interacting effects, and unequal variances."""
    rng = np.random.default_rng(0)
    folder = tmp_path_factory.mktemp("models")
    g = rng.binomial(2, rng.uniform(0.25, 0.7, M), (N, M)).astype(float)
    z = {"AGE": rng.normal(50, 10, N).round(2), "SEX": rng.choice(["m", "f"], N)}
    e = (z["AGE"] - 50) / 10
    signal = 0.15 * g[:, 0] + 0.3 * (g[:, 1] > 0) + 0.3 * (g[:, 2] > 1) + 0.25 * (g[:, 3] == 1)
    signal += 0.2 * (g[:, 4] - 1) * e + 0.3 * e + 0.2 * g[:, 4]
    y = {"Q": (signal + rng.normal(size=N) * np.exp(e / 6)).round(6)}
    y["B"] = (1.5 * (signal - signal.mean()) + rng.logistic(size=N) > 0.5) * 1
    g[rng.random(g.shape) < 0.01] = np.nan
    options = {
        "bfile": write_fileset(folder / "x", g),
        "pheno": write_table(folder / "y", **y),
        "covar": write_table(folder / "z", **z),
    }
    return options, g, y, np.column_stack([np.ones(N), z["AGE"], z["SEX"] == "m"])


def fitted(name, y, *columns, **how):
    x = np.column_stack(columns)
    return sm.OLS(y, x).fit(**how) if name == "Q" else sm.Logit(y, x).fit(disp=0)


def nested_p(name, y, z, x):
    full, null = fitted(name, y, z, x), fitted(name, y, z)
    if name == "Q":
        return full.compare_f_test(null)[1]
    return stats.chi2.sf(2 * (full.llf - null.llf), full.df_model - null.df_model)


def assert_log_p(found, expected):
    assert_allclose(np.log(found), np.log(expected), rtol=0.03, atol=0.01)


@pytest.mark.parametrize("name", "QB")
@pytest.mark.parametrize("coding", [*CODINGS, "genotypic"])
def test_codings_match_statsmodels(data, name, coding):
    options, g, y, z = data
    table = snpsel.scan(**options, pheno_name=name, coding=coding).table
    terms = [imputed(code(g)) for key, code in CODINGS.items() if coding in (key, "genotypic")]
    expected = [
        nested_p(name, y[name], z, np.column_stack([t[:, j] for t in terms])) for j in range(M)
    ]
    assert_log_p(column(table, "P"), expected)
    assert min(expected) < 1e-5
    assert_allclose(column(table, "A1_FREQ"), np.nanmean(g, axis=0) / 2)
    if coding != "genotypic":
        best = np.argmin(expected)
        beta = fitted(name, y[name], z, terms[0][:, best]).params[-1]
        assert column(table, "BETA")[best] == pytest.approx(beta, rel=1e-3)


@pytest.mark.parametrize("name", "QB")
@pytest.mark.parametrize(("covariate", "place"), [("AGE", 1), ("sex", 2)])
def test_interactions_match_statsmodels(data, tmp_path, name, covariate, place):
    options, g, y, z = data
    cli("scan", **options, pheno_name=name, interaction=covariate, out=tmp_path / "o")
    table = read_tsv(tmp_path / "o.scan.tsv")
    assert list(table)[-4:] == ["BETA_INT", "SE_INT", "P_INT", "P_JOINT"]
    fits = [fitted(name, y[name], z, x, x * z[:, place], cov_type="HC3") for x in imputed(g).T]
    both = np.eye(5)[3:]
    errors = np.array([each.bse[-1] for each in fits])
    assert_allclose(table.BETA_INT / errors, [each.tvalues[-1] for each in fits], atol=0.02)
    assert_allclose(table.SE_INT, errors, rtol=0.01)
    assert_log_p(table.P_INT, [each.pvalues[-1] for each in fits])
    assert_log_p(table.P_JOINT, [each.wald_test(both, scalar=True).pvalue for each in fits])


def test_codings_of_dosages_and_their_filters(data, tmp_path):
    options, g, y, z = data
    dosages = (0.9 * g[:, :4] + 0.1).round(2)
    dosages[:, 3] = np.minimum(dosages[:, 3], 1)
    dosages[:2, 3] = 2
    write_vcf(tmp_path / "x.vcf", dosages)
    source = options | {"bfile": None, "vcf": tmp_path / "x.vcf", "pheno_name": "Q"}
    for coding, code in CODINGS.items():
        table = snpsel.scan(**source, coding=coding).table
        expected = [nested_p("Q", y["Q"], z, x) for x in imputed(code(dosages)).T[:3]]
        assert_log_p(column(table, "P")[:3], expected)
    for coding in ("recessive", "genotypic"):
        assert snpsel.scan(**source, coding=coding).table["NOTE"][3].as_py() == "under_mac"


@pytest.mark.parametrize("how", [{"interaction": "AGE"}, {"coding": "genotypic"}])
def test_a_variant_that_one_array_lacks_is_tested_on_its_called_samples(data, tmp_path, how):
    options, g, y, _ = data
    g = g[:, :6].copy()
    lacks = (y["B"] == 1) & (np.arange(N) % 4 > 0)
    g[lacks, 4] = np.nan
    source = options | {"bfile": write_fileset(tmp_path / "x", g), "pheno_name": "B"} | how
    gone = tmp_path / "gone"
    gone.write_text("".join(f"f{i} i{i}\n" for i in np.flatnonzero(np.isnan(g[:, 4]))))
    name = "P_JOINT" if "interaction" in how else "P"
    found, expected = (snpsel.scan(**source, remove=each).table[name][4] for each in (None, gone))
    assert np.log(found.as_py()) == pytest.approx(np.log(expected.as_py()), rel=1e-3)


@pytest.mark.parametrize("coding", [*CODINGS, "genotypic"])
def test_a_scan_of_another_coding_is_no_summary_statistics(data, tmp_path, coding):
    snpsel.scan(**data[0], pheno_name="Q", coding=coding, out=tmp_path / "o")
    with pytest.raises(snpsel.InputError, match="Selection needs additive tests"):
        snpsel.select(bfile=data[0]["bfile"], sumstats=tmp_path / "o.scan.tsv")


def test_an_interaction_is_named_in_the_log_and_the_report(data, tmp_path):
    cli("scan", **data[0], pheno_name="Q", interaction="AGE", alpha=1e-4, out=tmp_path / "o")
    said = "P_INT reaches 0.0001 at 1 variant. The strongest is v4,"
    assert said in (tmp_path / "o.log").read_text()
    cli("report", tmp_path / "o")
    page = (tmp_path / "o.report.html").read_text().split("P = 0.0001 at 1 variant")[1]
    assert re.search(r">(v\d+)<", page)[1] == "v4"


def test_what_is_refused(data):
    options = data[0] | {"pheno_name": "Q"}
    for more, words in (
        ({"interaction": "AGES"}, "not among the covariates of Q.*Did you mean 'AGE'"),
        ({"interaction": "AGE", "coding": "genotypic"}, "neither --interaction"),
        ({"interaction": "AGE", "pheno_name": "B", "family": "poisson"}, "not poisson"),
        ({"perm": 100, "chr_index": 1}, "--perm needs all chromosomes"),
        ({"perm": 100, "mixed": True, "null_only": True}, "--perm needs all chromosomes"),
        ({"perm": 5}, "--perm must be at least 20"),
    ):
        with pytest.raises(snpsel.InputError, match=words):
            snpsel.scan(**options | more)


def gls_p(families, y, h2, variants, terms):
    """By generalised least squares, with the first chromosome left out of K."""
    x = standardised(families.genotypes[:, families.chromosomes != "1"])
    white = np.linalg.inv(np.linalg.cholesky(h2 * x @ x.T / x.shape[1] + (1 - h2) * np.eye(len(y))))
    z = white @ families.z
    return [nested_p("Q", white @ y, z, white @ terms(families.genotypes[:, j])) for j in variants]


@pytest.mark.parametrize("solver", ["exact", "iterative"])
def test_codings_among_relatives(families, tmp_path, monkeypatch, solver):
    monkeypatch.setattr(exact, "MOST_SAMPLES", 3000 * (solver == "exact"))
    y = families.background + 0.6 * (families.genotypes[:, 7] == 2)
    for coding, terms in (
        ("recessive", lambda g: (g == 2) * 1.0),
        ("genotypic", lambda g: np.column_stack([g, g == 1])),
    ):
        result = snpsel.scan(**families.options(tmp_path, y), coding=coding, chr=1, no_spa=True)
        p = column(result.table, "P")
        tested = np.flatnonzero(~np.isnan(p[:60]))
        expected = np.log(gls_p(families, y, result.record["mixed"]["Y"]["h2"], tested, terms))
        assert expected.min() < np.log(1e-5)
        loose = (solver == "iterative") * (expected > np.log(1e-4))
        assert (np.abs(np.log(p[tested]) - expected) < (0.03 + 0.12 * loose) * (1 - expected)).all()


@pytest.mark.parametrize("solver", ["exact", "iterative"])
@pytest.mark.parametrize("is_binary", [False, True])
def test_null_interactions_among_relatives(families, tmp_path, monkeypatch, solver, is_binary):
    """The covariate is shared within sibships, and a linear trait's noise grows with it."""
    monkeypatch.setattr(exact, "MOST_SAMPLES", 3000 * (solver == "exact"))
    rng = np.random.default_rng(1)
    e = rng.integers(2, size=200).repeat(4)
    y = families.background + 0.3 * e + 1.5 * e * rng.normal(size=800) * (not is_binary)
    y = (y > np.median(y)) * 1 if is_binary else y
    options = families.options(tmp_path, y, covar=write_table(tmp_path / "z", E=e), interaction="E")
    table = snpsel.scan(**options).table
    assert 0.85 < np.nanmean((column(table, "BETA_INT") / column(table, "SE_INT")) ** 2) < 1.15


def test_the_threshold_of_independent_variants_is_sidaks(tmp_path):
    """Copies of the variants must not move it."""
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.3, (1500, 100)).astype(float).repeat(3, axis=1)
    traits = {"Q": rng.normal(size=1500), "B": rng.integers(2, size=1500)}
    files = {
        "bfile": write_fileset(tmp_path / "x", g),
        "pheno": write_table(tmp_path / "y", **traits),
    }
    record = snpsel.scan(**files, pheno_name="Q,B", perm=4000, out=tmp_path / "o").record
    for name in traits:
        assert record["scan"][name]["threshold"] == pytest.approx(1 - 0.95**0.01, rel=0.22)
    assert record["threshold"] == record["scan"]["Q"]["threshold"]
    cli("report", tmp_path / "o")
    line = f"P = {record['threshold']:.3g}, the dashed line, which 5% of null scans reach"
    assert line in (tmp_path / "o.report.html").read_text()
    cli("report", tmp_path / "o", alpha=0.01)
    assert "P = 0.01, the dashed line." in (tmp_path / "o.report.html").read_text()


def test_both_solvers_give_much_the_same_threshold(families, tmp_path, monkeypatch):
    options = families.options(tmp_path, families.background, perm=1000)
    by_solves = snpsel.scan(**options).record["threshold"]
    monkeypatch.setattr(exact, "MOST_SAMPLES", 0)
    approximate = snpsel.scan(**options).record["threshold"]
    assert np.log(approximate) == pytest.approx(np.log(by_solves), rel=0.06)
    assert by_solves < 0.05 / 2400 / 10  # Far under Bonferroni's, for the polygenic background.
