"""With h2 = 0 the mixed backend is the plain one. With any h2 it is joint across chromosomes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import snpsel
from snpsel.methods.mixed import fit
from snpsel.methods.mixed.exact import Exact
from snpsel.methods.mixed.iterative import Iterative
from snpsel.methods.select import signals
from snpsel.stats.accuracy import measure
from snpsel.stats.families import LOGISTIC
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
    assert weakest["NEG_LOG10_P"] > -np.log10(weakest["P_MARGINAL"] / 2)
    joint = plain.fit(y, np.column_stack([np.ones(len(y)), imputed(g)[:, picked]]))
    assert np.abs((column(result.selected, "BETA") - joint.params[1:]) / joint.bse[1:]).max() < 1


def test_null_variants_stay_calibrated_when_the_members_hold_all_of_h2(tmp_path, monkeypatch):
    """Least squares with the h2 from before they entered would inflate these tests by half."""
    rng, n, m = np.random.default_rng(1), 1400, 2000
    g = rng.binomial(2, 0.4, (n, m)) * 1.0
    causal = np.arange(5, m, 100)
    y = g[:, causal] @ rng.choice([-1, 1], len(causal)) + 1.5 * rng.normal(size=n)
    chi2 = []
    fine_map = signals.fine_map

    def noting(model, *more):
        assert sorted(model.variants) == list(causal)
        model.keep(others := np.setdiff1d(np.arange(0, m, 2), causal))
        chi2.extend(model.entry_tests(others, 5e-8).chi2)
        return fine_map(model, *more)

    monkeypatch.setattr(signals, "fine_map", noting)
    bfile = write_fileset(tmp_path / "x", g, chromosome=(1 + np.arange(m) // 100).astype(str))
    result = snpsel.select(bfile=bfile, pheno=write_table(tmp_path / "y", Y=y), mixed=True)
    assert result.record["mixed"]["Y"]["h2"] > 0.7
    assert np.mean(chi2) == pytest.approx(1, abs=3 * np.sqrt(2 / len(chi2)))


def separated(folder):
    """All 20 carriers of v400 are cases."""
    rng, n = np.random.default_rng(2), 600
    g = random_genotypes(rng, n, 900, missing=0, ld=0.3)
    g[:, 400] = np.arange(n) < 20
    y = ((rng.random(n) < 0.15) | (g[:, 400] > 0)) * 1
    return {"bfile": write_fileset(folder / "x", g), "pheno": write_table(folder / "y", Y=y)}


@pytest.mark.parametrize("h2", [0.0, 0.1])
def test_a_variant_that_separates_has_firths_standard_error(tmp_path, monkeypatch, h2):
    fix_h2(monkeypatch, h2)
    expected, found = both(tmp_path, separated(tmp_path))("selected")
    assert list(found["SNP"]) == list(expected["SNP"]) == ["v400"]
    assert_allclose(found["SE"], expected["SE"], rtol=0.1 if h2 else 1e-3)


@pytest.mark.parametrize("mixed", [False, True])
def test_the_last_held_out_metrics_are_those_of_the_stored_model(tmp_path, monkeypatch, mixed):
    """Although that alone takes Firth's penalty."""
    seen = []

    def noting(_, y, risks):
        seen.append(risks)
        return measure(y, risks, True)

    monkeypatch.setattr(type(LOGISTIC), "accuracy", noting)
    options = separated(tmp_path)
    result = snpsel.select(**options, mixed=mixed, holdout=0.2, alpha=1e-5)
    assert chosen(result) == ["v400"]
    risks = np.unique(seen[len(result.path)].round(9))  # The path's last.
    scores = snpsel.predict(model=result.model, bfile=options["bfile"]).scores
    assert_allclose(risks, np.unique(column(scores, "PREDICTION")), rtol=1e-4)


def test_an_entry_is_tested_when_the_members_account_for_its_missing_calls(tmp_path):
    rng, n = np.random.default_rng(1), 600
    g = random_genotypes(rng, n, 900, missing=0, ld=0.3)
    g[:, [100, 700]] = rng.binomial(2, 0.4, (2, n)).T
    y = g[:, [100, 700]] @ [3, 0.6] + g[:, ::3] @ rng.normal(0, 0.05, 300) + rng.normal(size=n)
    g[(g[:, 100] == 2) & (rng.random(n) < 0.5), 700] = np.nan
    options = {"bfile": write_fileset(tmp_path / "x", g), "pheno": write_table(tmp_path / "y", Y=y)}
    expected, found = (each.set_index("SNP")["P"] for each in both(tmp_path, options)("path"))
    assert np.log(found["v700"]) == pytest.approx(np.log(expected["v700"]), rel=0.4)


def test_a_strong_binary_signal_leaves_by_the_test_that_let_it_enter(tmp_path, monkeypatch):
    """In a small cohort each such signal changes the weights. A correction is another matter."""
    rng, n = np.random.default_rng(11), 450
    g = random_genotypes(rng, n, 600, missing=0, ld=0.95)
    causal = np.array([101, 105, 152, 425, 429, 550])
    y = g[:, causal] @ [1.5, 1, 0.8, -1.5, 1.5, 1.5] + rng.normal(size=n)
    pairs = []
    fine_map = signals.fine_map

    def noting(model, *more):
        for member in np.array(model.variants)[np.isnan(model.corrected_tests(model.variants))]:
            smaller = model.given([other for other in model.variants if other != member])
            smaller.keep([member])
            entry = smaller.entry_tests(np.array([member]), 5e-8)
            pairs.append([*model.member_tests([member]), *entry.log_p])
        return fine_map(model, *more)

    monkeypatch.setattr(signals, "fine_map", noting)
    pheno = write_table(tmp_path / "y", Y=(y > np.quantile(y, 0.7)) * 1)
    snpsel.select(bfile=write_fileset(tmp_path / "x", g), pheno=pheno, mixed=True)
    assert len(pairs) >= 3
    assert_allclose(*np.transpose(pairs), rtol=1e-3)
