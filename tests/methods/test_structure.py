"""The structure test, and the warning that it decides."""

import json

import numpy as np
import pandas as pd
import pytest

import snpsel
from snpsel.jobs import structure
from tests.support import (
    EXAMPLE,
    cli,
    imputed,
    populations_of,
    run_simulator,
    simulated,
    write_fileset,
    write_matrix,
    write_table,
)


def outcome(command=snpsel.scan, **options):
    """The first trait's test, and the warnings."""
    record = command(**options).record
    return next(iter(record["structure"].values())), " ".join(record["warnings"])


def cohort(prefix, **shape):
    run_simulator("genotypes", samples=1200, variants=3000, **shape, out=prefix)
    run_simulator("phenotype", bfile=prefix, causal=0, out=prefix)
    return {"bfile": prefix, "pheno": f"{prefix}.pheno", "pheno_name": "QUANT"}


def written(folder, g, z, y, **properties):
    return {
        "bfile": write_fileset(folder / "x", g, **properties),
        "pheno": write_table(folder / "y", Y=y),
        "covar": write_table(folder / "z", **{f"Z{k}": values for k, values in enumerate(z.T)}),
    }


def test_the_figure_is_that_of_brute_force(tmp_path):
    rng = np.random.default_rng(0)
    n, m = 2503, 120
    g = rng.binomial(2, 0.4 + 0.06 * rng.normal(size=(2, m))[np.arange(n) % 2]).astype(float)
    g[rng.random(g.shape) < 0.03] = np.nan
    z = rng.normal(size=(n, 14))
    y = np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n))
    chromosome = np.arange(m) % 5
    options = written(tmp_path, g, z, y, chromosome=(chromosome + 1).astype(str))
    (tmp_path / "condition").write_text("v7\n")
    found, _ = outcome(**options, condition=tmp_path / "condition", threads=1)
    assert outcome(**options, condition=tmp_path / "condition", threads=3)[0] == found

    calls = np.isfinite(np.delete(g, 7, axis=1)).sum(axis=1)[~np.isnan(y)]
    g = imputed(g[~np.isnan(y)])
    q = np.linalg.qr(np.column_stack([np.ones(len(g)), z[~np.isnan(y)], g[:, 7]]))[0]
    x = np.delete(g - q @ (q.T @ g), 7, axis=1)
    x /= np.linalg.norm(x, axis=0)
    apart = np.not_equal.outer(*[np.delete(chromosome, 7)] * 2)
    df = len(q) - q.shape[1]
    covariance = np.diag(calls) - q @ (q.T * calls)
    covariance -= covariance @ q @ q.T
    covariance /= np.trace(covariance)
    expected = (x.T**2 @ x**2)[apart].mean() + 2 * (np.triu(covariance, 1) ** 2).sum()
    r2 = ((x.T @ x) ** 2)[apart].mean()
    assert found["variants"] == m - 1
    assert found["ratio"] == pytest.approx(r2 / expected, rel=1e-5)
    assert found["ratio"] == pytest.approx(df * r2, rel=0.01)
    assert found["ratio"] > 1.2


@pytest.mark.parametrize(("n", "covariates", "uncalled"), [(30, 1, 0), (80, 40, 0), (300, 10, 0.5)])
def test_it_averages_one_with_the_stated_error(tmp_path, n, covariates, uncalled):
    """With few samples, many covariates, or samples that lack most calls; and with LD."""
    rng = np.random.default_rng(0)
    found = []
    for _ in range(40):
        g = rng.binomial(2, rng.uniform(0.2, 0.8, 100), (n, 100)).repeat(2, axis=1).astype(float)
        g[(np.arange(n) < uncalled * n)[:, None] & (rng.random(g.shape) < 0.9)] = np.nan
        options = written(tmp_path, g, rng.normal(size=(n, covariates)), rng.normal(size=n))
        found.append(outcome(**options)[0])
    ratios, errors = pd.DataFrame(found)[["ratio", "standard_error"]].to_numpy().T
    assert ratios.mean() == pytest.approx(1, abs=4 * errors.mean() / np.sqrt(len(found)))
    assert 0.6 < ratios.std() / errors.mean() < 1.4


def test_the_demo_has_no_warning(tmp_path):
    cli("demo", out=tmp_path)
    assert json.loads((tmp_path / "demo.run.json").read_text())["warnings"] == []
    assert not outcome(bfile=EXAMPLE, pheno=f"{EXAMPLE}.pheno", pheno_name="QUANT")[1]


def test_a_polygenic_trait_raises_lambda_alone(tmp_path):
    options = simulated(tmp_path / "o", 4000, 3000, causal=1000, h2=0.8)
    record = snpsel.scan(**options).record
    assert record["scan"]["BINARY"]["lambda_gc"] > 2
    assert record["structure"]["BINARY"]["ratio"] == pytest.approx(1, abs=0.03)
    assert not record["warnings"]


def test_the_mice_draw_the_warning(mouse):
    found, warning = outcome(bfile=mouse, chr=19)
    assert found["ratio"] > 5
    assert "--mixed" in warning


def test_sibs_draw_it_unless_the_model_is_mixed(tmp_path):
    options = cohort(tmp_path / "o", sibs=4)
    found, warning = outcome(**options, out=tmp_path / "o")
    assert found["ratio"] == pytest.approx(1 + 3 * 0.5**2, abs=0.06)  # Three sibs, related by 0.5.
    assert "Add --mixed" in warning
    assert outcome(snpsel.select, **options, chr=2, holdout=0.2, holdout_by="fid") == (
        found,
        warning,
    )
    assert outcome(**options, mixed=True) == (found, "")
    assert "--pcs" in outcome(**options | {"pheno_name": "BINARY"}, family="gamma")[1]
    cli("report", tmp_path / "o")
    page = (tmp_path / "o.report.html").read_text()
    assert f"<dt>Structure test</dt>\n<dd>{found['ratio']:.2f}" in page


def test_populations_draw_it_unless_they_are_covariates(tmp_path):
    options = cohort(tmp_path / "o", populations=3, fst=0.02, missing_rate=0.02)
    assert "--mixed" in outcome(**options)[1]
    table = pd.read_csv(options["pheno"], sep="\t")[["FID", "IID"]]
    table.assign(POP=populations_of(table["FID"])).to_csv(tmp_path / "z", sep="\t", index=False)
    found, warning = outcome(**options, covar=tmp_path / "z", cat_covar_name="POP")
    assert found["ratio"] == pytest.approx(1, abs=4 * found["standard_error"])
    assert not warning


def test_traits_with_the_same_samples_share_a_test(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 200))
    b[:9] = np.nan
    sizes = []
    monkeypatch.setattr(structure, "measure_structure", lambda _, s, z: sizes.append(len(s)))
    prefix = write_fileset(tmp_path / "x", rng.binomial(2, 0.5, (200, 9)).astype(float))
    snpsel.scan(bfile=prefix, pheno=write_table(tmp_path / "y", A=a, B=b, C=c), pheno_name="A,B,C")
    assert sizes == [200, 191]


@pytest.mark.parametrize("kind", ["one chromosome", "few variants", "matrix"])
def test_lambda_decides_where_there_can_be_no_test(tmp_path, kind):
    rng = np.random.default_rng(0)
    n, m = 600, 40 if kind == "few variants" else 200
    group = np.arange(n) % 2
    g = rng.binomial(2, rng.uniform(0.2, 0.8, (2, m))[group]).astype(float)
    for shift in (0, 2):
        y = shift * group + rng.normal(size=n)
        if kind == "matrix":
            options = write_matrix(tmp_path / "x", g, y)
        else:
            whole = {"chromosome": ["1"] * m, "bp_position": 100_000 * np.arange(1, m + 1)}
            where = whole if kind == "one chromosome" else {}
            options = written(tmp_path, g, rng.normal(size=(n, 1)), y, **where)
        found, warning = outcome(**options)
        assert found is None
        assert [word in warning for word in ("Lambda", "--mixed", "--grm-bfile")] == [shift > 0] * 3
