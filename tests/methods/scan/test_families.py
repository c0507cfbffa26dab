"""All seven families, and the scan's other tests."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from tests.reference import families, plain
from tests.support import chosen, column, imputed, write_table


def trait_of(study, family, folder):
    g = imputed(study.genotypes)
    eta = 0.01 * (study.covariates["AGE"] - 50) + (g[:, [2, 30]] - 1) @ [0.5, -0.5]
    y = families.draw(
        family, eta * {"logistic": 3, "linear": 4}.get(family, 1), np.random.default_rng([0, 1])
    )
    return y, study.options("Y", pheno=write_table(folder / "y", Y=y), family=family)


@pytest.mark.parametrize("family", ["logistic", "poisson", "negbin", "gamma", "beta", "weibull"])
def test_score_and_likelihood_ratio_tests(study, tmp_path, family):
    (y, options), g = trait_of(study, family, tmp_path), imputed(study.genotypes)
    z = (study.z - [0, 50, 0, 0]) / [1, 10, 1, 1]
    score = snpsel.scan(**options).table
    assert_allclose(
        column(score, "STAT"), families.score_tests(family, y, z, g), rtol=1e-4, atol=1e-4
    )
    ratio, null = snpsel.scan(**options, test="lrt").table, families.fit(family, y, z)[2]
    for j in (2, 3, 11, 30):
        beta, _, loglik = families.fit(family, y, np.column_stack([z, g[:, j]]))
        assert column(ratio, "STAT")[j] ** 2 == pytest.approx(2 * (loglik - null), abs=1e-3)
        assert column(ratio, "BETA")[j] == pytest.approx(beta[-1], abs=1e-4)
        if j in (2, 30):
            assert column(score, "BETA")[j] == pytest.approx(beta[-1], abs=1e-5)


@pytest.mark.parametrize("family", families.DISTRIBUTIONS)
def test_select_and_predict(study, tmp_path, family):
    y, options = trait_of(study, family, tmp_path)
    result = snpsel.select(**options, out=tmp_path / "o")
    assert sorted(chosen(result)) == ["v2", "v30"]
    x = np.column_stack(
        [(study.z - [0, 50, 0, 0]) / [1, 10, 1, 1], imputed(study.genotypes)[:, [2, 30]]]
    )
    beta, log_shape, _ = families.fit(family, y, x)
    expected = families.DISTRIBUTIONS[family](x @ beta, np.exp(log_shape)).mean()
    found = snpsel.predict(**options, model=tmp_path / "o.model.json").scores
    assert_allclose(column(found, "PREDICTION"), expected, rtol=1e-4, atol=1e-5)


def test_counts_without_overdispersion_fit_as_poisson(study, tmp_path):
    pheno = write_table(tmp_path / "y", Y=np.random.default_rng(0).binomial(6, 0.4, 1501))
    negbin, poisson = (
        snpsel.scan(**study.options("Y", pheno=pheno, family=f)).table
        for f in ("negbin", "poisson")
    )
    assert_allclose(column(negbin, "STAT"), column(poisson, "STAT"), atol=1e-3)


def test_pearson_and_welch(study):
    y, g = study.traits["BINARY"], study.genotypes
    pearson = snpsel.scan(**study.options(covar=None, test="pearson")).table
    r = np.array([stats.pearsonr(each, y)[0] for each in imputed(g).T])
    assert_allclose(column(pearson, "STAT"), np.arctanh(r) * np.sqrt(len(y) - 3), atol=1e-5)
    partial = snpsel.scan(**study.options(test="pearson")).table
    r = stats.pearsonr(*(sm.OLS(v, study.z).fit().resid for v in (y, imputed(g)[:, 2])))[0]
    assert column(partial, "STAT")[2] == pytest.approx(
        np.arctanh(r) * np.sqrt(len(y) - 6), abs=1e-5
    )
    welch = snpsel.scan(**study.options(covar=None, test="welch")).table
    expected = stats.ttest_ind(g[y == 1], g[y == 0], equal_var=False, nan_policy="omit")
    assert_allclose([column(welch, "STAT"), column(welch, "P")], expected, rtol=1e-8)


def test_several_traits_each_keep_their_own_samples(study, tmp_path):
    rng, quant = np.random.default_rng(0), study.traits["QUANT"]
    gaps = np.where(rng.random((2, 1501)) < 0.3, np.nan, 1)
    traits = {
        "a/b": quant,
        "same": -quant + rng.normal(size=1501),
        "few": quant * gaps[0],
        "sick": study.traits["BINARY"] * gaps[1],
    }
    options = study.options(
        ",".join(traits), pheno=write_table(tmp_path / "y", **traits), no_spa=True
    )
    tables = snpsel.scan(**options, out=tmp_path / "o").tables
    assert {path.name for path in tmp_path.glob("*.scan.tsv")} == {
        f"o.{name}.scan.tsv" for name in ("a_b", "same", "few", "sick")
    }
    for name, y in traits.items():
        known = ~np.isnan(y)
        expected = [
            plain.score_test(y[known], study.z[known], g)[0]
            for g in imputed(study.genotypes[known]).T[:9]
        ]
        assert_allclose(np.log(column(tables[name], "P")[:9]), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("command", "more", "message"),
    [
        (
            snpsel.scan,
            {"family": "poisson"},
            r"line 2: '[\d.]+' in column QUANT does not suit --family poisson",
        ),
        (snpsel.scan, {"family": "beta"}, "strictly between 0 and 1"),
        (snpsel.scan, {"family": "gamma", "pheno_name": "BINARY"}, "numbers above 0"),
        (snpsel.scan, {"family": "logistic"}, "not a case or a control"),
        (snpsel.scan, {"test": "welch"}, "QUANT is linear"),
        (snpsel.scan, {"test": "welch", "pheno_name": "BINARY"}, "cannot allow for --covar"),
        (
            snpsel.select,
            {"family": "gamma", "method": "pass"},
            "logistic or linear trait, not gamma",
        ),
        (snpsel.select, {"family": "weibull", "combine": "fisher"}, "logistic or linear"),
    ],
)
def test_what_does_not_suit_is_refused(study, command, more, message):
    with pytest.raises(snpsel.InputError, match=message):
        command(**(study.options("QUANT") | more))
