import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import mannwhitneyu

import snpsel
from snpsel.cohort.loading import load_cohort
from snpsel.journal import Journal
from snpsel.methods.holdout import hold_out
from snpsel.methods.models.partition import sample_sets, size_by_rule
from snpsel.options.analysis import SelectOptions
from snpsel.parallel.workers import Workers
from tests.reference import plain
from tests.support import chosen, column, imputed, random_genotypes, write_fileset, write_table


def trait_of(options):
    return load_cohort(SelectOptions(**options), Workers(), Journal()).traits[0]


def test_sample_sets_have_equal_shares_of_cases(study, tmp_path):
    pheno = write_table(tmp_path / "y", BINARY=(np.arange(1501) < 150).astype(int))
    trait = trait_of(study.options(pheno=pheno))
    sets = sample_sets(trait, 100, seed=1)
    assert sorted(np.concatenate(sets)) == list(range(1501))
    assert {trait.y[s].sum() for s in sets} <= {9, 10, 11}
    p = 150 / 1501
    assert size_by_rule("std", trait, 6) == np.ceil(10 * 10 / np.sqrt(p * (1 - p)))
    assert size_by_rule("epv", trait, 6) == np.ceil(10 * 10 / p)


@pytest.mark.parametrize("name", ["BINARY", "QUANT"])
def test_comblr_is_the_mean_of_the_sets_own_fits(study, name):
    result, trait = snpsel.select(**study.options(name)), trait_of(study.options(name))
    picked = [int(snp[1:]) for snp in chosen(result)]
    x = np.column_stack([study.z, imputed(study.genotypes)[:, picked]])
    sets = sample_sets(trait, size_by_rule("std", trait, len(picked)), seed=1)
    assert len(sets) > 3
    expected = np.mean([plain.fit(trait.y[s], x[s]).params for s in sets], axis=0)
    assert_allclose(column(result.selected, "BETA_COMBLR"), expected[4:], rtol=1e-5)


def test_sets_that_separate_or_lack_an_allele_do_not_poison_comblr(tmp_path):
    rng = np.random.default_rng(0)
    g = random_genotypes(rng, 20000, 2, missing=0, ld=0)
    g[:, 1] = rng.random(20000) < 0.02
    site = np.where(rng.random(20000) < 0.004, "rare", "usual")
    y = 0.6 * g[:, 0] + 1.2 * g[:, 1] + rng.logistic(size=20000) > 0.5
    options = {
        "bfile": write_fileset(tmp_path / "x", g),
        "pheno": write_table(tmp_path / "y", Y=y),
        "covar": write_table(tmp_path / "z", SITE=site),
    }
    selected = snpsel.select(**options).selected.sort_by("SNP")
    assert selected["SNP"].to_pylist() == ["v0", "v1"]

    trait = trait_of(options)
    sets = sample_sets(trait, size_by_rule("std", trait, 2), seed=1)
    among_carriers = [set(y[s][g[s, 1] > 0]) for s in sets]
    assert set() in among_carriers
    assert {True} in among_carriers

    # The rare allele and the rare site keep their joint effects, as an offset in each set.
    x = np.column_stack([np.ones(20000), g, site == "rare"])
    joint = plain.fit(trait.y, x).params
    offset = x[:, 2:] @ joint[2:]
    local = [
        sm.GLM(trait.y[s], x[s, :2], sm.families.Binomial(), offset=offset[s]).fit().params[1]
        for s in sets
    ]
    assert_allclose(column(selected, "BETA_COMBLR"), [np.mean(local), joint[2]], rtol=1e-5)


@pytest.mark.parametrize("name", ["BINARY", "QUANT"])
def test_each_step_has_its_held_out_figure(study, name):
    result = snpsel.select(**study.options(name, holdout=0.2, alpha=1e-5))
    training, held = hold_out(trait_of(study.options(name)), 0.2, seed=1)
    assert (len(held.y), len(set(held.samples) & set(training.samples))) == (300, 0)
    means = np.nanmean(study.genotypes[training.samples], axis=0)
    g, model = np.where(np.isnan(study.genotypes), means, study.genotypes), set()
    assert len(result.path) >= 3
    for step in result.path.to_pylist():
        model ^= {int(step["SNP"][1:])}
        x = np.column_stack([study.z, g[:, sorted(model)]])
        mean, y = plain.fit(training.y, x[training.samples]).predict(x[held.samples]), held.y
        if name == "QUANT":
            assert step["R2"] == pytest.approx(1 - np.mean((y - mean) ** 2) / y.var(), abs=1e-5)
        else:
            auc = mannwhitneyu(mean[y == 1], mean[y == 0])[0] / y.sum() / (1 - y).sum()
            assert (step["ACCURACY"], step["AUC"]) == pytest.approx(
                (np.mean((mean > 0.5) == y), auc), abs=1e-4
            )
