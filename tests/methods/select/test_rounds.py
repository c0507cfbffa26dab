"""Traits with many signals: rounds, blocks of loci, and corrections in a large model."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel.cohort.loading import load_cohort
from snpsel.journal import Journal
from snpsel.methods.holdout import hold_out
from snpsel.methods.models.bounds import score_bounds
from snpsel.methods.models.glm import Glm
from snpsel.methods.models.partition import Partition, Problem, sample_sets, size_by_rule
from snpsel.methods.models.protocol import Effort
from snpsel.methods.scan.scores import scan
from snpsel.options.analysis import SelectOptions
from snpsel.parallel.workers import Workers
from snpsel.stats.candidates import score_test
from tests.reference import plain
from tests.support import (
    chosen,
    column,
    imputed,
    polygenic_study,
    random_genotypes,
    write_fileset,
    write_table,
)

ALPHA = 1e-4
TRAITS = pytest.mark.parametrize("name", ["BINARY", "QUANT"])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return polygenic_study(tmp_path_factory.mktemp("polygenic") / "x")


@pytest.fixture(scope="module")
def select(study):
    @cache
    def run(name, **more):
        result = snpsel.select(**study.options(name, alpha=ALPHA, **more))
        assert result.record["pfbp"]["in_rounds"]
        return result

    return run


def numbers(names):
    return [int(name[1:]) for name in names]


def trait_of(options):
    return load_cohort(SelectOptions(**options), Workers(), Journal()).traits[0]


@TRAITS
def test_each_step_has_the_exact_test_given_the_steps_before_it(study, select, name):
    result = select(name, no_swap=True, runs="all")
    steps, g, model = result.path.to_pylist(), imputed(study.genotypes), set()
    assert result.record["pfbp"]["iterations"] < len(steps) / 4
    for k, step in enumerate(steps):
        (j,) = numbers([step["SNP"]])
        if k % 7 == 0 or step["ACTION"] == "remove":
            x = np.column_stack([study.z, g[:, sorted(model - {j})]])
            expected, _ = plain.exact_test(study.traits[name], x, g[:, j])
            assert np.log(step["P"]) == pytest.approx(expected, abs=1e-3)
            assert (expected <= np.log(ALPHA)) == (step["ACTION"] == "add")
        model ^= {j}


@TRAITS
def test_the_selected_pass_alpha_and_all_others_fail_it(study, select, name):
    picked = numbers(chosen(select(name, no_swap=True, runs="all")))
    y, g = study.traits[name], imputed(study.genotypes)
    x = np.column_stack([study.z, g[:, picked]])
    fit = plain.fit(y, x)
    assert len(picked) > 70
    for k in 4 + np.argsort(-fit.pvalues[4:])[:3]:
        assert plain.exact_test(y, np.delete(x, k, axis=1), x[:, k])[0] <= np.log(ALPHA)

    mean = fit.predict()
    root = np.sqrt(mean * (1 - mean) if name == "BINARY" else np.ones(len(y)))[:, None]
    others = np.delete(g, picked, axis=1)
    left = others - x @ np.linalg.lstsq(root * x, root * others)[0]
    chi2 = ((y - mean) @ left) ** 2 / np.square(root * left).sum(axis=0)
    for j in np.argsort(-chi2)[:3]:
        assert plain.exact_test(y, x, others[:, j], fit)[0] > np.log(ALPHA)


@TRAITS
def test_the_joint_fit_and_comblr_match_statsmodels(study, select, name, monkeypatch):
    monkeypatch.setattr("snpsel.methods.models.comblr.THREADED_FITS", (0, 0))  # By chunks.
    result = snpsel.select(**study.options(name, alpha=ALPHA))
    x = np.column_stack([study.z, imputed(study.genotypes)[:, numbers(chosen(result))]])
    fit = plain.fit(study.traits[name], x)
    assert_allclose(column(result.selected, "BETA"), fit.params[4:], rtol=1e-7)
    assert_allclose(column(result.selected, "SE"), fit.bse[4:], rtol=1e-5)
    trait = trait_of(study.options(name))
    sets = sample_sets(trait, size_by_rule("std", trait, x.shape[1] - 4), seed=1)
    assert len(sets) > 2
    expected = np.mean([plain.fit(trait.y[s], x[s]).params for s in sets], axis=0)
    assert_allclose(column(result.selected, "BETA_COMBLR"), expected[4:], rtol=1e-5)


def test_a_cap_keeps_the_variants_of_plain_forward_selection(study, select):
    off = {"no_early_drop": True, "no_early_stop": True, "no_early_return": True}
    expected = snpsel.select(**study.options("QUANT", alpha=ALPHA, max_vars=20, **off))
    assert set(chosen(select("QUANT", max_vars=20, no_swap=True))) == set(chosen(expected))


def test_the_default_cap_follows_the_samples(tmp_path):
    """Each signal shows only once the stronger ones are in, so the scan has few hits."""
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.4, (5200, 505)) * 1.0
    pheno = write_table(tmp_path / "y", Y=g @ 0.99 ** np.arange(505) + rng.normal(0, 0.01, 5200))
    bfile = write_fileset(tmp_path / "x", g, chromosome=[str(j) for j in range(100, 605)])
    result = snpsel.select(bfile=bfile, pheno=pheno, runs="all")
    assert len(chosen(result)) == 505
    assert result.record["pfbp"]["iterations"] < 100
    assert result.record["pfbp"]["max_vars"] == 519
    assert not any("cap" in warning for warning in result.record["warnings"])
    assert SelectOptions(bfile="x").pfbp_settings(500_000, 2**30).max_vars == 2590


@TRAITS
def test_held_out_figures_are_those_of_each_steps_own_fit(study, select, name):
    result = select(name, holdout=0.1)
    training, held = hold_out(trait_of(study.options(name)), 0.1, seed=1)
    means = np.nanmean(study.genotypes[training.samples], axis=0)
    g, model = np.where(np.isnan(study.genotypes), means, study.genotypes), set()
    steps = result.path.to_pylist()
    assert name == "BINARY" or any(step["ACTION"] == "remove" for step in steps)
    for k, step in enumerate(steps):
        model ^= set(numbers([step["SNP"]]))
        if k % 25 == 0 or k >= len(steps) - 2:
            x = np.column_stack([study.z, g[:, sorted(model)]])
            mean = plain.fit(training.y, x[training.samples]).predict(x[held.samples])
            if name == "QUANT":
                r2 = 1 - np.mean((held.y - mean) ** 2) / held.y.var()
                assert step["R2"] == pytest.approx(r2, abs=1e-5)
            else:
                auc = np.mean(1 + np.sign(mean[held.y == 1, None] - mean[held.y == 0])) / 2
                assert step["AUC"] == pytest.approx(auc, abs=1e-4)


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    """Eighty signals in close LD with their neighbours, none missing, 100 kb apart."""
    folder, rng, n = tmp_path_factory.mktemp("dense"), np.random.default_rng(0), 6000
    g = random_genotypes(rng, n, 1440, missing=0, ld=0.97)
    g[:, 3::6] = np.where(rng.random((n, 240)) < 0.03, g[:, 4::6], g[:, 2::6])
    causal = g[:, 2::18]
    signal = (causal - causal.mean(axis=0)) / causal.std(axis=0) @ rng.choice([-0.2, 0.2], 80)
    traits = {
        "QUANT": signal + 2 * rng.normal(size=n),
        "BINARY": signal > 0.6 * rng.logistic(size=n),
    }
    options = {
        "bfile": write_fileset(folder / "x", g, bp_position=5000 * np.arange(1, 1441)),
        "pheno": write_table(folder / "y", **traits),
    }
    return options, g, traits


@TRAITS
def test_a_blocks_sets_are_those_of_the_whole_model(dense, name):
    options, g, traits = dense
    result = snpsel.select(**options, pheno_name=name, no_swap=True)
    picked, sets = numbers(chosen(result)), result.proxies.to_pandas().groupby("LEAD")
    assert len(picked) > 50
    errors = []
    for lead, members in [each for each in sets if len(each[1]) > 1][:6]:
        rest = np.column_stack([np.ones(len(g)), g[:, [j for j in picked if f"v{j}" != lead]]])
        fits = [
            plain.fit(traits[name] * 1.0, np.column_stack([rest, g[:, j]]))
            for j in numbers(members["SNP"])
        ]
        odds = np.log(members["PROBABILITY"].to_numpy()) - [fit.llf for fit in fits]
        errors.append(np.ptp(odds))
    assert len(errors) == 6
    assert max(errors) < 0.03


def test_each_lead_of_a_large_model_is_the_best_of_its_set(dense):
    result = snpsel.select(**dense[0], pheno_name="QUANT")
    assert "remove" in result.path["ACTION"].to_pylist()
    assert column(result.selected, "P").max() <= 5e-8
    causal = {f"v{j}" for j in range(2, 1440, 18)}
    sets = [members for _, members in result.proxies.to_pandas().groupby("LEAD")]
    assert np.mean([not causal.isdisjoint(members["SNP"]) for members in sets]) >= 0.94
    is_best = [each["PROBABILITY"].iloc[0] >= each["PROBABILITY"].max() - 1e-3 for each in sets]
    assert np.mean(is_best) >= 0.95  # A weaker signal beside a lead may draw its set.


@TRAITS
def test_copies_of_a_lead_with_missing_calls_stay_out_of_a_large_model(study, tmp_path, name):
    rng, g = np.random.default_rng(1), study.genotypes.copy()
    whole = rng.binomial(2, 0.4, len(g)) * 1.0
    second = np.where(rng.random(len(g)) < 0.6, whole, rng.binomial(2, 0.4, len(g)))
    g[:, 6:10] = np.where(rng.random((len(g), 4)) < 0.1, np.nan, whole[:, None])
    g[:, 10] = second
    y = study.traits["QUANT"] + 3 * whole - 0.6 * second
    y = y if name == "QUANT" else 1 * (y > np.median(y))
    files = {"bfile": write_fileset(tmp_path / "x", g), "pheno": write_table(tmp_path / "y", Y=y)}
    result = snpsel.select(**files, alpha=1e-3)
    picked = numbers(chosen(result))
    assert len(picked) > 64 and result.record["pfbp"]["in_rounds"]
    (lead,) = set(picked) & {6, 7, 8, 9}
    called = ~np.isnan(g[:, lead])
    x = np.column_stack([np.ones(len(g)), imputed(g)[:, [j for j in picked if j != 10]]])
    expected, _ = plain.exact_test(y[called], x[called], second[called])
    assert np.log(column(result.selected, "P")[picked.index(10)]) == pytest.approx(
        expected, rel=0.01
    )


@pytest.mark.parametrize("family", ["logistic", "linear", "weibull"])
def test_probes_bound_and_estimate_the_variance(study, tmp_path, family):
    y = {"logistic": study.traits["BINARY"], "weibull": np.exp(study.traits["QUANT"] / 5)}
    pheno = write_table(tmp_path / "y", Y=y.get(family, study.traits["QUANT"]))
    options = SelectOptions(**study.options("Y", pheno=pheno, family=family))
    cohort = load_cohort(options, Workers(), Journal())
    (first,) = scan(cohort, options, Journal())
    partition = Partition(Problem.of(cohort, options, first), 1000, 4)
    partition.store(range(900))
    model = Glm(partition, range(2, 450, 3))
    others = np.setdiff1d(np.arange(900), model.variants)
    exact = score_test(model.fit, model.design(others))
    for effort, least in ((Effort.QUICK, 0.1), (Effort.CLOSE, 0.8)):
        bounds = score_bounds(model, others, effort)
        assert_allclose(bounds.score, exact.score, atol=1e-3)
        assert (bounds.least_variance <= exact.variance).all()
        assert np.median(bounds.least_variance / exact.variance) > least
        assert np.median(bounds.unexplained / exact.unexplained) == pytest.approx(1, abs=0.1)
