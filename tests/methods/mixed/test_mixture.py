"""scan --mixed --prior mixture, where only the odd chromosomes have effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import snpsel
from tests.families import sibling_genotypes
from tests.support import column, imputed, random_genotypes, write_fileset, write_table

SAMPLES, VARIANTS = 3200, 6000
CHROMOSOMES = 1 + np.arange(VARIANTS) * 8 // VARIANTS


@pytest.fixture(scope="module", params=["unrelated", "sibs"])
def cohort(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    rng = np.random.default_rng(0)
    if request.param == "sibs":
        g = sibling_genotypes(rng, SAMPLES // 4, VARIANTS)[0]
    else:
        g = random_genotypes(rng, SAMPLES, VARIANTS)
    causal = np.flatnonzero(CHROMOSOMES % 2)[40::75]
    x = imputed(g[:, causal])
    beta = rng.choice([-1, 1], len(causal)) * np.sqrt(0.7 / len(causal)) / x.std(axis=0)
    y = x @ beta + np.sqrt(0.3) * rng.normal(size=SAMPLES)
    options = {
        "bfile": write_fileset(folder / "x", g, chromosome=CHROMOSOMES.astype(str)),
        "pheno": write_table(folder / "y", Y=y, CASE=(y > np.quantile(y, 0.7)) * 1),
        "pheno_name": "Y,CASE",
        "mixed": True,
    }
    normal, mixture = (
        snpsel.scan(**options, prior=prior, out=folder / prior) for prior in ("normal", "mixture")
    )
    return options, causal, beta, normal, mixture


@pytest.mark.parametrize(("trait", "gain"), [("Y", 1.2), ("CASE", 1.02)])
def test_it_is_stronger_and_as_well_calibrated(cohort, trait, gain):
    _, causal, _, *results = cohort
    normal, mixture = (column(each.tables[trait], "STAT") ** 2 for each in results)
    assert mixture[causal].mean() > gain * normal[causal].mean()
    null = mixture[CHROMOSOMES % 2 == 0]
    assert np.nanmean(null) == pytest.approx(1, abs=0.12) and np.nanmax(null) < 25


def test_effects_and_their_errors_are_right(cohort):
    _, causal, beta, _, mixture = cohort
    found, se = (column(mixture.table, name)[causal] for name in ("BETA", "SE"))
    assert found @ beta / (beta @ beta) == pytest.approx(1, abs=0.08)
    assert np.std((found - beta) / se) == pytest.approx(1, abs=0.35)


def test_its_null_is_reused_and_not_taken_for_another_priors(cohort):
    options, *_, mixture = cohort
    normal, own = (options["bfile"].with_name(f"{name}.null.npz") for name in ("normal", "mixture"))
    part = snpsel.scan(**options, prior="mixture", null=own, chr=2).tables["CASE"]
    assert_allclose(
        column(part, "STAT"), column(mixture.tables["CASE"], "STAT")[CHROMOSOMES == 2], atol=0.01
    )
    for command, more, message in (
        (snpsel.scan, {"null": own}, "with the mixture prior, and this run has the normal"),
        (snpsel.scan, {"null": normal, "prior": "mixture"}, "with the normal prior"),
        (snpsel.select, {"null": own, "pheno_name": "Y"}, "with the mixture prior"),
        (snpsel.scan, {"mixed": False, "prior": "mixture"}, "Give --mixed too"),
    ):
        with pytest.raises(snpsel.InputError, match=message):
            command(**options | more)
