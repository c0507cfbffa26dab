"""snpsel polygenic against GBLUP, PLINK and the truth, on ordinary and on awkward cohorts."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit

import snpsel
from snpsel.methods import predict
from snpsel.methods.mixture import posterior
from tests.formats import write_formats, write_vcf
from tests.lines import inbred_lines
from tests.reference.mixed import gblup
from tests.support import (
    cli,
    column,
    imputed,
    plink,
    random_genotypes,
    write_fileset,
    write_matrix,
    write_table,
)

TRAINED, OTHERS, VARIANTS = 4000, 12_000, 1200


@dataclass
class Cohorts:
    """One fileset, whose first samples are trained on."""

    folder: Path
    g: np.ndarray
    genetic: np.ndarray
    age: np.ndarray
    traits: dict

    def options(self, trait, **more):
        files = {name: self.folder / name for name in ("bfile", "pheno", "covar", "keep")}
        return files | {"pheno_name": trait} | more

    def scored(self, model, trait, **more):
        options = self.options(trait, remove=self.folder / "keep", keep=None, **more)
        return snpsel.predict(**options, model=model)


@pytest.fixture(scope="module")
def cohorts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("polygenic")
    rng = np.random.default_rng(0)
    n = TRAINED + OTHERS
    g = random_genotypes(rng, n, VARIANTS)
    genetic = imputed(g[:, 5::10]) @ rng.normal(size=VARIANTS // 10)
    genetic = (genetic - genetic.mean()) / genetic.std() * np.sqrt(0.5)
    age = rng.normal(size=n).round(3)
    y = genetic + np.sqrt(0.5) * rng.normal(size=n)
    traits = {
        "QUANT": (50 + 10 * y + 3 * age).round(5),
        "COMMON": (y > 0.5) * 1,
        "RARE": (y + age > 2.2) * 1,
        "OLD_ONLY": ((y > 0.3) & (age > 0)) * 1,
        "NOISE": rng.normal(size=n).round(5),
        "HUGE": (100 * imputed(g)[:, 300] + y).round(5),
    }
    write_fileset(folder / "bfile", g)
    write_table(folder / "pheno", **traits)
    write_table(folder / "covar", AGE=age, OLD=(age > 0) * 1)
    (folder / "keep").write_text("".join(f"f{i} i{i}\n" for i in range(TRAINED)))
    return Cohorts(folder, g, genetic[TRAINED:], age, traits)


@pytest.fixture(scope="module")
def fitted(cohorts):
    return snpsel.polygenic(**cohorts.options("QUANT"), out=cohorts.folder / "o")


def r2(a, b):
    return np.corrcoef(a, b)[0, 1] ** 2


def test_the_normal_prior_is_gblup(cohorts, tmp_path):
    n = 900
    (tmp_path / "few").write_text("".join(f"f{i} i{i}\n" for i in range(n)))
    result = snpsel.polygenic(**cohorts.options("QUANT", keep=tmp_path / "few"), prior="normal")
    g, y = cohorts.g[:n], cohorts.traits["QUANT"][:n]
    z = np.column_stack([np.ones(n), cohorts.age[:n], cohorts.age[:n] > 0])
    assert result.h2["QUANT"] == pytest.approx(gblup(g, y, z, None)[1], abs=0.02)
    beta, _ = gblup(g, y, z, result.h2["QUANT"])
    assert_allclose(column(result.weights, "BETA"), beta, atol=0.01 * beta.std())
    own = snpsel.predict(**cohorts.options("QUANT", keep=tmp_path / "few"), model=result.model)
    score = imputed(g) @ beta
    expected = score + sm.OLS(y - score, z).fit().fittedvalues
    assert_allclose(column(own.scores, "PREDICTION"), expected, atol=0.005 * y.std())


def test_the_mixture_beats_it_on_a_sparse_trait_and_says_what_it_found(cohorts, fitted):
    normal = snpsel.polygenic(**cohorts.options("QUANT"), prior="normal")
    ridge, mixture = (cohorts.scored(each.model, "QUANT").scores for each in (normal, fitted))
    found = r2(column(mixture, "SCORE"), cohorts.genetic)
    assert found > 0.88 and found > r2(column(ridge, "SCORE"), cohorts.genetic) + 0.08
    slope = np.polyfit(column(mixture, "PREDICTION"), cohorts.traits["QUANT"][TRAINED:], 1)[0]
    assert slope == pytest.approx(1, abs=0.05)
    facts = fitted.record["polygenic"]["QUANT"]
    assert facts["h2"] == pytest.approx(0.5, abs=0.04)
    assert 60 < facts["effective_variants"] < 240
    assert facts["settled"] and facts["variants"] == VARIANTS and not fitted.record["warnings"]


@pytest.mark.parametrize(
    ("trait", "prior"),
    [("COMMON", "mixture"), ("COMMON", "normal"), ("RARE", "mixture"), ("OLD_ONLY", "mixture")],
)
def test_risks_are_calibrated_in_other_people(cohorts, trait, prior):
    model = snpsel.polygenic(**cohorts.options(trait), prior=prior).model
    scores = cohorts.scored(model, trait).scores
    y, risk, score = (
        cohorts.traits[trait][TRAINED:],
        *(column(scores, n) for n in ("PREDICTION", "SCORE")),
    )
    assert risk.mean() == pytest.approx(y.mean(), abs=0.02)
    at = risk > 1e-4
    x = np.column_stack([np.ones(len(y)), logit(risk) - score, score])[at]
    x = x[:, [0, 2]] if trait != "RARE" else x  # Only there do the covariates' terms vary much.
    fit = sm.Logit(y[at], x).fit(disp=0)
    error = fit.bse[-1] * np.sqrt(1 + OTHERS / TRAINED)  # With that of the training samples' slope.
    assert fit.params[-1] == pytest.approx(1, abs=3 * error)
    assert r2(score, cohorts.genetic) > 0.25


@pytest.mark.parametrize("prior", ["mixture", "normal"])
def test_a_trait_without_genes_gets_next_to_no_score(cohorts, prior):
    result = snpsel.polygenic(**cohorts.options("NOISE"), prior=prior)
    assert result.h2["NOISE"] < 0.03 and not result.record["warnings"]
    assert cohorts.scored(result.model, "NOISE").metrics["R2"] > -0.004


def test_one_huge_effect_does_not_hide_the_small_ones(cohorts):
    result = snpsel.polygenic(**cohorts.options("HUGE"))
    beta = column(result.weights, "BETA").copy()
    assert beta[300] == pytest.approx(100, abs=0.3)
    beta[300] = 0
    assert r2(imputed(cohorts.g)[TRAINED:] @ beta, cohorts.genetic) > 0.85


def test_identical_variants_share_one_effect(cohorts, fitted, tmp_path):
    prefix = write_fileset(tmp_path / "x", cohorts.g[:TRAINED].repeat(3, axis=1))
    result = snpsel.polygenic(**cohorts.options("QUANT", bfile=prefix, keep=None))
    summed = column(result.weights, "BETA").reshape(-1, 3).sum(axis=1)
    g = imputed(cohorts.g)
    assert r2(g @ summed, g @ column(fitted.weights, "BETA")) > 0.99


def test_two_hundred_inbred_lines_do_as_well_as_gblup(tmp_path):
    rng = np.random.default_rng(0)
    g, _ = inbred_lines(rng, 1200, 2000)
    genetic = g @ rng.normal(size=g.shape[1])
    y = 0.8 * genetic[:200] / genetic.std() + 0.6 * rng.normal(size=200)
    options = {
        "bfile": write_fileset(tmp_path / "x", g[:200]),
        "pheno": write_table(tmp_path / "y", Y=y),
    }
    result = snpsel.polygenic(**options)
    places = [int(name[1:]) for name in result.weights["SNP"].to_pylist()]
    found = r2(g[200:, places] @ column(result.weights, "BETA"), genetic[200:])
    beta, _ = gblup(g[:200], y, np.ones((200, 1)), None)
    assert found > 0.97 * r2(g[200:] @ beta, genetic[200:])
    assert not result.record["warnings"]


def test_chains_that_do_not_settle_run_on_and_then_warn(study, monkeypatch):
    usual = snpsel.polygenic(**study.options("QUANT")).record["polygenic"]["QUANT"]["passes"]
    monkeypatch.setattr(posterior, "SETTLED", 0)
    monkeypatch.setattr(posterior, "NEGLIGIBLE", 0)
    record = snpsel.polygenic(**study.options("QUANT")).record
    assert record["polygenic"]["QUANT"]["passes"] > 1.5 * usual
    assert "have not settled" in record["warnings"][0]


def test_every_format_gives_the_same_model(study, tmp_path):
    options = study.options("QUANT", prior="normal")
    expected = snpsel.polygenic(**options).weights.to_pandas()
    for source in write_formats(tmp_path / "x", "--bfile", study.prefix).values():
        found = snpsel.polygenic(**options | {"bfile": None} | source).weights.to_pandas()
        sign = np.where(found["A1"] == expected["A1"], 1, -1)
        assert_allclose(sign * found["BETA"], expected["BETA"], atol=1e-3)


@pytest.mark.parametrize("kind", ["dosages", "matrix"])
def test_dosages_and_features_are_not_rounded_to_calls(study, tmp_path, kind):
    g = study.genotypes
    values = (
        g + 0.6 * (np.nanmean(g, axis=0) - g) * np.random.default_rng(0).random(g.shape)
    ).round(3)
    y = study.traits["QUANT"]
    if kind == "matrix":
        values = values**3
        options = write_matrix(tmp_path / "x", values, y)
    else:
        write_vcf(tmp_path / "x.vcf", values)
        options = {"vcf": tmp_path / "x.vcf", "pheno": write_table(tmp_path / "y", Y=y)}
    result = snpsel.polygenic(**options, prior="normal")
    beta, _ = gblup(values, y, np.ones((len(y), 1)), result.h2["Y"])
    assert_allclose(column(result.weights, "BETA"), beta, atol=0.03 * beta.std())
    assert snpsel.predict(**options, model=snpsel.polygenic(**options).model).metrics["R2"] > 0.15


def test_several_traits_with_components_a_condition_and_a_holdout(cohorts, tmp_path):
    (tmp_path / "given").write_text("v5\n")
    more = {"pcs": 2, "holdout": 0.2, "condition": tmp_path / "given"}
    out = tmp_path / "o"
    both = snpsel.polygenic(**cohorts.options("COMMON,QUANT"), **more, out=out)
    alone = snpsel.polygenic(**cohorts.options("QUANT"), **more)
    assert list(both.models) == ["COMMON", "QUANT"] and both.tables["QUANT"] == alone.weights
    assert alone.weights["SNP"].to_pylist().count("v5") == 1
    for trait in both.models:
        files = {"model": f"{out}.{trait}.model.json", "held_out": f"{out}.{trait}.holdout.txt"}
        metrics = snpsel.predict(**cohorts.options(trait), **files).metrics
        assert metrics == pytest.approx(both.record["accuracy"][trait]["model"], abs=1e-5)
    cli("report", out)
    page = Path(f"{out}.report.html").read_text()
    assert page.count('alt="Calibration"') == page.count('alt="Held-out accuracy"') == 2
    assert "sampler has settled" in page and "800 were held out" in page
    assert "800 were left out" in cli("export", "pgs-catalog", out).stderr
    exported = pd.read_csv(f"{out}.QUANT.pgs-catalog.txt", sep="\t", comment="#")
    assert_allclose(exported["effect_weight"], column(alone.weights, "BETA"))


@pytest.mark.parametrize("few", [0, 5000])
def test_scores_are_plinks_also_with_the_alleles_swapped(
    cohorts, fitted, tmp_path, monkeypatch, few
):
    monkeypatch.setattr(predict, "FEW_VARIANTS", few)
    g = cohorts.g[:TRAINED].copy()
    g[:, ::3] = 2 - g[:, ::3]
    a1, a2 = (np.resize(list(each), VARIANTS) for each in ("GAA", "AGG"))
    prefix = write_fileset(tmp_path / "x", g, allele_1=a1, allele_2=a2)
    score = "--score", cohorts.folder / "o.weights.tsv", "header", "cols=+scoresums"
    plink("plink2", "--bfile", prefix, *score, "--out", prefix)
    found = snpsel.predict(bfile=prefix, model=cohorts.folder / "o.model.json")
    expected = pd.read_csv(f"{prefix}.sscore", sep="\t")
    assert_allclose(column(found.scores, "SCORE"), expected["SCORE1_SUM"], atol=1e-4)
    assert_array_equal(2 * column(found.scores, "N_CALLED"), expected["ALLELE_CT"])
    assert_allclose(column(found.variants, "FREQ_HERE"), column(found.variants, "A1_FREQ"))


def test_predict_says_what_share_of_the_variance_is_lacking(cohorts, fitted, tmp_path):
    beta = column(fitted.weights, "BETA")
    g = imputed(cohorts.g)
    strongest = np.argsort(-np.abs(beta) * g.std(axis=0))[:12]
    (tmp_path / "gone").write_text("\n".join(f"v{j}" for j in strongest))
    record = cohorts.scored(fitted.model, "QUANT", exclude=tmp_path / "gone").record
    share = record["model_variants"]["variance_lacking"]
    assert share == pytest.approx(
        (g[:, strongest] @ beta[strongest]).var() / (g @ beta).var(), abs=0.06
    )
    assert share > 0.3 and f"lack {share:.1%} of the score's variance" in str(record["warnings"])


def test_select_names_polygenic_only_where_it_leaves_much(cohorts, study, tmp_path):
    (tmp_path / "few").write_text("".join(f"f{i} i{i}\n" for i in range(1500)))
    for more in ({}, {"mixed": True}):
        options = cohorts.options("QUANT", keep=tmp_path / "few", holdout=0.1, **more)
        assert "snpsel polygenic" in cli("select", **options, out=tmp_path / "o").stderr
    record = json.loads((tmp_path / "o.run.json").read_text())
    assert 0.2 < record["unexplained"]["share"] < 0.6
    cli("report", tmp_path / "o")
    page = (tmp_path / "o.report.html").read_text()
    assert "snpsel polygenic" in page and 'alt="Calibration"' in page
    for options in (study.options("QUANT"), study.options(), cohorts.options("NOISE")):
        assert not snpsel.select(**options).record["unexplained"]["is_much"]


@pytest.mark.parametrize("more", [{"pcs": 5}, {"mixed": True}])
def test_select_names_it_for_inbred_lines_unless_their_trait_is_noise(tmp_path, more):
    rng = np.random.default_rng(0)
    g, _ = inbred_lines(rng, 300, 3000)
    genetic, noise = g @ rng.normal(size=g.shape[1]), rng.normal(size=len(g))
    pheno = write_table(tmp_path / "y", Y=1.5 * genetic / genetic.std() + noise, NOISE=noise)
    options = {"bfile": write_fileset(tmp_path / "x", g), "pheno": pheno} | more
    for name in ("Y", "NOISE"):
        found = snpsel.select(**options, pheno_name=name).record["unexplained"]
        assert found["is_much"] == (name == "Y")


def test_bad_input(study, cohorts, fitted, tmp_path):
    counts = write_table(tmp_path / "y", Y=np.arange(len(study.genotypes)) % 7)
    for message, changed in {
        "logistic or linear trait, not poisson": {
            "pheno": counts,
            "pheno_name": "Y",
            "family": "poisson",
        },
        "No variant can be used for BINARY": {"mac": 10**6},
        "--holdout 0.999 leaves": {"holdout": 0.999},
        "--resume needs the --out": {"resume": True},
        "go with --pcs": {"grm_bfile": study.prefix},
        "--prior": {"prior": "lasso"},
    }.items():
        with pytest.raises(snpsel.InputError, match=message):
            snpsel.polygenic(**study.options() | changed)
    with pytest.raises(snpsel.InputError, match="no comblr coefficients"):
        cohorts.scored(fitted.model, "QUANT", weights="comblr")
    fields = json.loads((cohorts.folder / "o.model.json").read_text())
    text = fields["variants"]
    for damaged in (text[:-400], text[:4000] + text[4000:4100][::-1] + text[4100:]):
        (tmp_path / "m.json").write_text(json.dumps(fields | {"variants": damaged}))
        with pytest.raises(
            snpsel.InputError, match=r"m.json is not a whole .* weights are damaged"
        ):
            cohorts.scored(tmp_path / "m.json", "QUANT")
