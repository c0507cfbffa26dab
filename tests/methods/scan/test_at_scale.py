"""What a scan does for many hits and for many traits."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import snpsel
from snpsel.methods.scan import refits
from tests.support import cli, imputed, random_genotypes, read_tsv, write_fileset, write_table


@pytest.mark.parametrize(("intercept", "strength"), [(0, 0.3), (-3, 0.3), (-1, 2)])
def test_quick_fits_of_large_effects(tmp_path, monkeypatch, intercept, strength):
    """Half of the variants go with a covariate, and some lack calls."""
    rng = np.random.default_rng(0)
    n, m = 30_000, 12
    z = rng.normal(size=(n, 4))
    frequency = np.geomspace(0.002, 0.02, m) * np.exp(0.5 * z[:, :1] * (np.arange(m) % 2))
    g = rng.binomial(2, frequency).astype(float)
    effects = np.resize([1.3, 2, -1.3], m)
    y = rng.random(n) < special.expit(intercept + g @ effects + strength * z.sum(axis=1) / 2)
    g[:, :4][rng.random((n, 4)) < 0.02] = np.nan
    full = []
    real = refits._full_fit
    monkeypatch.setattr(refits, "_full_fit", lambda *a: full.append(a[1]) or real(*a))
    table = snpsel.scan(
        bfile=write_fileset(tmp_path / "x", g),
        pheno=write_table(tmp_path / "y", Y=1 + y),
        covar=write_table(tmp_path / "c", **dict(zip("ABCD", z.T, strict=True))),
    ).table.to_pandas()
    quick = table[(table.P < 1e-4) & ~table.index.isin(full)]
    assert len(quick) >= 2
    for j, row in quick.iterrows():
        exact = sm.Logit(y, sm.add_constant(np.c_[z, imputed(g)[:, j]])).fit(disp=0)
        assert abs(row.BETA - exact.params[-1]) < refits.QUICK_ERROR * exact.bse[-1]
        assert pytest.approx(exact.bse[-1], rel=0.02) == row.SE


def test_more_traits_than_the_memory_holds(tmp_path):
    rng = np.random.default_rng(0)
    g = random_genotypes(rng, 60, 9000, missing=0, ld=0)
    traits = {f"T{k}": rng.normal(size=60) + 9 * (k == 77) * g[:, 5] for k in range(80)}
    files = {
        "bfile": write_fileset(tmp_path / "x", g),
        "pheno": write_table(tmp_path / "y", **traits),
        "threads": 1,
        "memory": "450M",
    }
    with pytest.raises(snpsel.InputError, match="the tables of these traits"):
        snpsel.scan(**files, pheno_name="all")  # It would have to return them all.
    done = cli("scan", **files, pheno_name="all", out=tmp_path / "o")
    said = done.stdout + done.stderr
    assert said.count("Top hits") == 10 and "Top hits for T77" in said
    for name in ("T0", "T41", "T79"):
        alone = snpsel.scan(**files, pheno_name=name).table["STAT"]
        found = read_tsv(tmp_path / f"o.{name}.scan.tsv").STAT
        np.testing.assert_allclose(found, alone, atol=1e-4)
    cli("report", tmp_path / "o")
    page = (tmp_path / "o.report.html").read_text()
    assert page.count("<h2>Scan of") == 10 and page.split("<h2>Scan of ")[1].startswith("T77<")
    assert all(f"<td>{name}</td>" in page for name in traits)
