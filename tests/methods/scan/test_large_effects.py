"""A hit's effect is the full fit's, or is penalised and says so."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import snpsel
from snpsel.stats import fit as fitting
from tests.reference import families, plain
from tests.support import chosen, column, write_fileset, write_table


@pytest.mark.parametrize(
    ("intercept", "covariate_effect", "confounding"),
    [(-1, 1.5, 0), (0, 0.4, 0), (-1, 1, 0.3), (-5, 1, 0.1), (-7, 0.5, 0)],
)
@pytest.mark.parametrize("effects", [(2, 0.1, 1, 3), (0.6, 0.25, -0.5, 1), (0.2, -0.15, 0.4, 0.8)])
def test_hits_in_a_large_cohort(tmp_path, intercept, covariate_effect, confounding, effects):
    rng, n = np.random.default_rng(0), 40_000
    z = rng.normal(size=(n, 4))
    frequency = special.expit(special.logit([0.3, 0.5, 0.05, 0.005]) + confounding * z[:, :1])
    g = rng.binomial(2, frequency) * 1.0
    y = families.draw("logistic", intercept + covariate_effect * z[:, 0] + g @ effects, rng)
    table = snpsel.scan(
        bfile=write_fileset(tmp_path / "x", g),
        pheno=write_table(tmp_path / "y", Y=y),
        covar=write_table(tmp_path / "z", **dict(zip("ABCD", z.T, strict=True))),
    ).table
    hits = np.flatnonzero(column(table, "P") < 1e-4)
    assert len(hits) or intercept == -7  # That leaves some 50 cases.
    for j in hits:
        full = plain.fit(y, np.column_stack([np.ones(n), z, g[:, j]]))
        assert column(table, "BETA")[j] == pytest.approx(full.params[-1], abs=0.1 * full.bse[-1])
        assert column(table, "SE")[j] == pytest.approx(full.bse[-1], rel=0.02)


def firth(family, y, x):
    """The coefficients that maximise the penalised likelihood, by general-purpose search."""

    def loss(beta):
        distribution = families.DISTRIBUTIONS[family](x @ beta, None)
        penalty = np.linalg.slogdet(x.T * distribution.var() @ x)[1] / 2
        return -(distribution.logpmf(y).sum() + penalty) / len(y)

    return optimize.minimize(loss, np.zeros(x.shape[1]), method="BFGS", jac="3-point", tol=1e-9).x


def separated(folder, family, n, missing=0):
    """The carriers are most of one small group. They are all cases, or have no events."""
    rng = np.random.default_rng(0)
    g, group = 1.0 * (np.arange(n) < 30), 1 * (np.arange(n) < 50)
    y = families.draw(family, np.full(n, -2 if family == "logistic" else 1.5), rng)
    y[:30] = family == "logistic"
    g[rng.random(n) < missing] = np.nan
    options = {
        "bfile": write_fileset(folder / "x", g[:, None]),
        "pheno": write_table(folder / "y", Y=y),
        "covar": write_table(folder / "z", GROUP=group),
        "family": family,
    }
    called = ~np.isnan(g)
    return y[called], np.column_stack([np.ones(n), group, g])[called], options


@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize(("n", "missing"), [(2000, 0), (24_000, 0), (2000, 0.1)])
@pytest.mark.parametrize("test", ["score", "lrt"])
def test_separation_gets_firths_estimate(tmp_path, family, n, missing, test):
    y, x, options = separated(tmp_path, family, n, missing)
    table = snpsel.scan(**options, test=test).table
    assert column(table, "BETA")[0] == pytest.approx(firth(family, y, x)[-1], abs=1e-3)
    assert "Firth" in table["NOTE"][0].as_py()


@pytest.mark.parametrize("family", ["logistic", "poisson", "negbin"])
def test_the_joint_fit_is_penalised_too(tmp_path, family):
    y, x, options = separated(tmp_path, family, 2000)
    result = snpsel.select(**options, alpha=1e-5)
    assert chosen(result) == ["v0"]
    assert any("Firth" in warning for warning in result.record["warnings"])
    # In a saturated model of counts, the penalty adds about half an event to each cell.
    halves = np.log(0.5 / 30) - np.log((y[30:50].sum() + 0.5) / 20)
    expected = firth(family, y, x)[-1] if family == "logistic" else halves
    for table in (result.selected, result.scan):
        assert column(table, "BETA")[0] == pytest.approx(expected, abs=0.03)


def test_the_likelihood_ratio_test_penalises_a_separation_that_is_no_hit(tmp_path):
    g, y = 1.0 * (np.arange(500) < 6), stats.poisson.ppf(np.linspace(0.01, 0.99, 500), 0.5)
    files = {"bfile": write_fileset(tmp_path / "x", g[:, None]), "pheno": tmp_path / "y"}
    write_table(tmp_path / "y", Y=y)
    (row,) = snpsel.scan(**files, family="poisson", test="lrt").table.to_pylist()
    assert (row["P"] > 1e-3, "Firth" in row["NOTE"]) == (True, True)


def test_a_fit_that_runs_out_of_steps_says_so(study, monkeypatch):
    monkeypatch.setattr(fitting, "MOST_STEPS", 1)
    result = snpsel.scan(**study.options())
    assert any("did not converge" in warning for warning in result.record["warnings"])
    hits = result.table.to_pandas().query("P < 1e-8")
    assert len(hits)
    assert hits["BETA"].isna().all()
    assert hits["NOTE"].str.contains("not_converged").all()


def test_a_large_effect_is_not_taken_for_dispersion_in_its_standard_error(tmp_path):
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.3, (5000, 1)) * 1.0
    y = rng.poisson(np.exp(0.5 + g[:, 0]))
    files = {"bfile": write_fileset(tmp_path / "x", g), "pheno": write_table(tmp_path / "y", Y=y)}
    expected = sm.Poisson(y, sm.add_constant(g)).fit(disp=0).bse[-1]
    table = snpsel.scan(**files, family="poisson").table
    assert column(table, "SE")[0] == pytest.approx(expected, rel=1e-4)
