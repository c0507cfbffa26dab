"""With h2 = 0 the mixed backend is the plain one. With any h2 it is joint across chromosomes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import snpsel
from snpsel.methods.mixed import fit
from snpsel.methods.mixed.exact import Exact
from snpsel.methods.mixed.iterative import Iterative
from snpsel.methods.select import selection
from snpsel.stats.reml import Estimate
from tests.reference import plain
from tests.support import (
    chosen,
    column,
    imputed,
    polygenic_study,
    random_genotypes,
    read_tsv,
    write_fileset,
    write_table,
)

pytestmark = pytest.mark.usefixtures("solver")


def fix_h2(monkeypatch, h2):
    for solver in (Exact, Iterative):
        monkeypatch.setattr(solver, "reml", staticmethod(lambda *_: Estimate(h2, 0.0)))
    monkeypatch.setattr(fit, "ANCESTRY_CHI2", np.inf)  # The plain model has no such covariates.


def both(folder, options):
    for mixed in (False, True):
        snpsel.select(**options, mixed=mixed, out=folder / str(mixed))
    return lambda name: [read_tsv(folder / f"{mixed}.{name}.tsv") for mixed in (False, True)]


def assert_alike(tables, rtol, pip):
    expected, found = (each.set_index("SNP").sort_index() for each in tables("selected"))
    names = ["BETA", "SE", "NEG_LOG10_P"]
    assert_frame_equal(found[names], expected[names], rtol=rtol)
    expected, found = (
        each.set_index(["LEAD", "SNP"])["PROBABILITY"].sort_index() for each in tables("proxies")
    )
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected, atol=pip)
    return found


def three_signals(folder, binary, missing):
    """Two large effects hide a third. Each is on its own chromosome, among near duplicates."""
    rng, n = np.random.default_rng(0), 1400
    g = random_genotypes(rng, n, 3600, missing=0, ld=0.6)
    causal = [100, 1300, 2500]
    g[:, causal] = rng.binomial(2, 0.4, (n, 3))
    for j in np.add.outer(causal, [1, 2, 3]).ravel():
        g[:, j] = np.where(rng.random(n) < 0.01, rng.permutation(g[:, j - 1]), g[:, j - 1])
    y = g[:, causal] @ ([2.6, 2.2, 1.0] if binary else [2.6, 2.2, 0.5]) + rng.logistic(size=n)
    y = (y > np.median(y)) * 1 if binary else y
    g[rng.random(g.shape) < missing] = np.nan
    return g, y, {"bfile": write_fileset(folder / "x", g), "pheno": write_table(folder / "y", Y=y)}


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("missing", [0, 0.002])
def test_with_h2_of_0_a_few_signals(tmp_path, monkeypatch, binary, missing):
    fix_h2(monkeypatch, 0.0)
    *_, options = three_signals(tmp_path, binary, missing)
    tables = both(tmp_path, options | {"holdout": 0.1})
    pips = assert_alike(tables, rtol=1e-3, pip=1e-3)
    assert len(pips) > 3 == len(tables("selected")[1])
    expected, found = (each.iloc[-1, -1] for each in tables("path"))
    assert found == pytest.approx(expected, abs=1e-4)
    expected, found = (each["NEG_LOG10_P_GIVEN"] for each in tables("regions"))
    assert_allclose(found, expected, rtol=0.02, atol=0.01)


@pytest.mark.parametrize("name", ["BINARY", "QUANT"])
def test_with_h2_of_0_many_signals_in_blocks(tmp_path, monkeypatch, name, solver):
    if solver == "exact":
        monkeypatch.setattr("snpsel.methods.finemap.blocks.ONE_BLOCK", 2)
    fix_h2(monkeypatch, 0.0)
    study = polygenic_study(tmp_path / "x", n=1500 if solver == "exact" else 12000)
    tables = both(tmp_path, study.options(name, runs="all", alpha=1e-4))
    assert len(tables("selected")[0]) > (8 if solver == "exact" else 64)
    assert_alike(tables, rtol=0.01, pip=0.01)


@pytest.mark.parametrize("binary", [False, True])
def test_signals_on_different_chromosomes_have_their_joint_effects(tmp_path, binary):
    """With the h2 that they give, which is far from 0."""
    g, y, options = three_signals(tmp_path, binary, 0)
    result = snpsel.select(**options, mixed=True)
    picked = [int(name[1:]) for name in chosen(result)]
    assert result.record["mixed"]["Y"]["h2"] > 0.2
    assert sorted(j // 1200 for j in picked) == [0, 1, 2]
    weakest = result.selected.sort_by("NEG_LOG10_P").to_pylist()[0]
    assert weakest["NEG_LOG10_P"] > -1.3 * np.log10(weakest["P_MARGINAL"])
    joint = plain.fit(y, np.column_stack([np.ones(len(y)), imputed(g)[:, picked]]))
    assert np.abs((column(result.selected, "BETA") - joint.params[1:]) / joint.bse[1:]).max() < 1


def test_null_variants_stay_calibrated_when_the_members_hold_all_of_h2(tmp_path, monkeypatch):
    """Least squares with the h2 from before they entered would inflate these tests by half."""
    rng, n, m = np.random.default_rng(1), 1400, 2000
    g = rng.binomial(2, 0.4, (n, m)) * 1.0
    causal = np.arange(5, m, 100)
    y = g[:, causal] @ rng.choice([-1, 1], len(causal)) + 1.5 * rng.normal(size=n)
    chi2 = []
    fine_map = selection.fine_map

    def noting(model, *more):
        assert sorted(model.variants) == list(causal)
        model.keep(others := np.setdiff1d(np.arange(0, m, 2), causal))
        chi2.extend(model.entry_tests(others, 5e-8).chi2)
        return fine_map(model, *more)

    monkeypatch.setattr(selection, "fine_map", noting)
    bfile = write_fileset(tmp_path / "x", g, chromosome=(1 + np.arange(m) // 100).astype(str))
    result = snpsel.select(bfile=bfile, pheno=write_table(tmp_path / "y", Y=y), mixed=True)
    assert result.record["mixed"]["Y"]["h2"] > 0.7
    assert np.mean(chi2) == pytest.approx(1, abs=3 * np.sqrt(2 / len(chi2)))
