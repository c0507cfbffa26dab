"""Matched sets, long LD, strong effects and single regions, without --mixed."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from tests.support import EXAMPLE, chosen, cli, column, write_fileset, write_table


def study(folder, g, y, **properties):
    return {
        "bfile": write_fileset(folder / "g", g, **properties),
        "pheno": write_table(folder / "y", Y=y),
    }


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("size", [2, 4])
def test_matched_sets_get_the_conditional_score_test(tmp_path, size, mixed):
    rng, sets = np.random.default_rng(size), 120
    g = rng.binomial(2, 0.4, (sets * size, 600)) * 1.0
    y = np.arange(sets * size) % size == 0
    covar = write_table(tmp_path / "z", SET=[f"set{i // size}" for i in range(len(y))])
    result = snpsel.scan(**study(tmp_path, g, y * 1), covar=covar, mixed=mixed)
    within = g.reshape(sets, size, -1) - g.reshape(sets, size, -1).mean(axis=1, keepdims=True)
    z = within[:, 0].sum(axis=0) / np.sqrt((within**2).mean(axis=1).sum(axis=0))
    found = stats.norm.isf(column(result.table, "P") / 2)
    assert_allclose(found, np.abs(z), atol=0.3 if mixed else 0.08)
    assert np.mean(found**2) == pytest.approx(np.mean(z**2), rel=0.02)
    assert "119 terms" in str(result.record["warnings"])


@pytest.mark.parametrize("kind", ["inversion", "two far apart", "cross"])
def test_a_set_follows_the_ld_beyond_any_window(tmp_path, kind):
    rng, n, m = np.random.default_rng(0), 800, 5000
    g = rng.binomial(2, 0.3, (n, m)) * 1.0
    if kind == "cross":  # Two haplotypes, with a crossover for every 5,000 markers.
        g = (np.cumsum(rng.random((2, n, m)) < 2e-4, axis=2) + rng.integers(2, size=(2, n, 1))) % 2
        g = g.sum(axis=0) * 1.0
    else:
        g[:, np.s_[100:4900:4] if kind == "inversion" else [100, 4000]] = g[:, [2500]]
    y = 0.4 * g[:, 2500] + rng.normal(size=n)
    places = {"chromosome": ["1"] * m, "bp_position": 10_000 * np.arange(1, m + 1)}
    proxies = snpsel.select(**study(tmp_path, g, y, **places)).proxies.to_pandas()
    r = stats.zscore(g).T @ stats.zscore(y) / n
    chance = np.exp(-n / 2 * (np.log1p(-(r**2)) - np.log1p(-(r**2).max())))
    true = (chance / chance.sum())[proxies["SNP"].str[1:].astype(int)]
    assert true.sum() >= 0.949
    assert_allclose(proxies["PROBABILITY"], true, rtol=0.01)


@pytest.mark.parametrize("more", [{}, {"method": "pass", "iterations": 20}])
def test_a_selected_variants_p_is_of_the_likelihood_ratio(tmp_path, more):
    g = np.random.default_rng(1).binomial(2, 0.3, (300, 12)) * 1.0
    g[:, 5] = np.repeat([0, 1, 0, 1], [138, 12, 90, 60])
    y = np.repeat([0, 1], 150)
    result = snpsel.select(**study(tmp_path, g, y), **more)
    full = sm.Logit(y, sm.add_constant(g[:, 5])).fit(disp=0)
    assert chosen(result) == ["v5"] and full.pvalues[1] > 100 * full.llr_pvalue
    assert column(result.selected, "P")[0] == pytest.approx(full.llr_pvalue, rel=1e-4)


def test_one_region_has_no_lambda(tmp_path):
    options = {"bfile": EXAMPLE, "pheno": f"{EXAMPLE}.pheno", "pheno_name": "QUANT"}
    for region, is_shown in (({}, True), ({"snps": "snp1-snp140"}, False)):
        snpsel.scan(**options, **region, out=tmp_path / "o")
        cli("report", tmp_path / "o")
        assert ("lambda gc" in (tmp_path / "o.log").read_text().lower()) == is_shown
        assert ("genomic inflation" in (tmp_path / "o.report.html").read_text()) == is_shown
