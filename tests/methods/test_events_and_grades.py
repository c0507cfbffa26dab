"""Cox's model and proportional odds, against R's coxph and polr."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from snpsel import InputError
from snpsel.methods.scan import refits
from tests.follow_up import draw_follow_up, draw_grades, exact_cox_z, flchain, in_r
from tests.parallel.test_resume import start_and_await_checkpoint
from tests.support import (
    chosen,
    cli,
    column,
    imputed,
    plink,
    random_genotypes,
    read_tsv,
    write_fileset,
    write_table,
)

COX = {"pheno_name": "TIME", "event_name": "EVENT"}
ORDINAL = {"pheno_name": "GRADE", "family": "ordinal"}
FAMILIES = pytest.mark.parametrize("trait", [COX, ORDINAL], ids=["cox", "ordinal"])
CAUSAL = [2, 14, 26]


def written(folder, g, covariates, **traits):
    options = {
        "bfile": write_fileset(folder / "x", g),
        "pheno": write_table(folder / "y", **traits),
    }
    return options | ({"covar": write_table(folder / "z", **covariates)} if covariates else {})


def drawn(n=1500, m=30, seed=0):
    """Genotypes, a covariate, and both traits. Grades are 1, 2, 5 and 10."""
    rng = np.random.default_rng(seed)
    g = random_genotypes(rng, n, m, missing=0.002)
    age = rng.normal(size=n)
    eta = imputed(g)[:, CAUSAL] @ [0.7, -0.7, 0.7] + 0.5 * age
    traits = draw_follow_up(eta, rng) | {"GRADE": np.array([1, 2, 5, 10])[draw_grades(eta, rng)]}
    return g, {"AGE": age}, traits


def as_table(g, *tables):
    variants = pd.DataFrame(imputed(g)).add_prefix("v")
    return pd.concat([variants, *map(pd.DataFrame, tables)], axis=1)


@pytest.mark.parametrize("setting", ["ordinary", "heavy ties", "waves"])
def test_coxs_z_is_that_of_the_full_risk_sets(tmp_path, setting):
    """In waves, the later entrants' alleles are far commoner."""
    rng = np.random.default_rng(0)
    wave = rng.integers(3, size=2000) * (setting == "waves")
    g = rng.binomial(2, 0.1 + 0.3 * wave[:, None] * rng.random(40), (2000, 40)).astype(float)
    z = rng.normal(size=(2000, 2))
    own = draw_follow_up(z @ [0.7, -0.3] + 0.5 * g[:, 0], rng)
    time = np.ceil(own["TIME"] / 3) if setting == "heavy ties" else own["TIME"] + 10 * wave
    entry = 10.0 * wave
    files = written(
        tmp_path, g, {"A": z[:, 0], "B": z[:, 1]}, TIME=time, EVENT=own["EVENT"], S=entry
    )
    found = column(snpsel.scan(**files, **COX, entry_name="S").table, "STAT")
    assert_allclose(found, exact_cox_z(g, z, time, own["EVENT"], entry), rtol=0.04)


def test_cox_on_real_follow_up(tmp_path):
    """With delayed entry and times in whole years. Three variants go with an early death."""
    real = flchain(tmp_path)
    rng = np.random.default_rng(0)
    g = random_genotypes(rng, len(real), 30, missing=0.002, ld=0)
    is_early = (real["EVENT"] == 1) & (real["TIME"] < 85)
    for j in CAUSAL:
        g[is_early & (rng.random(len(g)) < 0.25), j] = 2
    files = written(tmp_path, g, {}, **real) | COX | {"entry_name": "START"}
    files |= {"covar": files["pheno"], "covar_name": "SEX,KAPPA"}
    result = snpsel.select(**files)
    assert sorted(chosen(result)) == ["v14", "v2", "v26"]
    script = f"""
        fit <- function(terms) coxph(
            reformulate(c(terms, "SEX", "KAPPA"), "Surv(START, TIME, EVENT)"),
            d, ties = "breslow", eps = 1e-11)
        joint <- fit(c({", ".join(map(repr, chosen(result)))}))
        out(coef(joint)[1:3]); out(sqrt(diag(vcov(joint)))[1:3])
        alone <- fit("v2"); out(c(coef(alone)[1], sqrt(vcov(alone)[1, 1])))
        out(2 * (alone$loglik[2] - fit(NULL)$loglik[2]))
        out(concordance(joint)$concordance)
        out(1 - summary(survfit(joint, d[1:5, ], ctype = 1, stype = 2), times = 80)$surv)
    """
    beta, se, alone, chi2, c_index, risk = in_r(script, as_table(g, real), tmp_path)
    assert_allclose(column(result.selected, "BETA"), beta, atol=1e-5)
    assert_allclose(column(result.selected, "SE"), se, atol=1e-5)
    assert_allclose([result.scan[name][2].as_py() for name in ("BETA", "SE")], alone, atol=1e-5)
    assert snpsel.scan(**files, test="lrt").table["STAT"][2].as_py() ** 2 == pytest.approx(chi2[0])
    scored = snpsel.predict(**files, model=result.model, at_time=80)
    assert scored.metrics["C_INDEX"] == pytest.approx(c_index[0], abs=1e-6)
    assert_allclose(column(scored.scores, "RISK")[:5], risk, rtol=1e-4)
    assert np.log(column(scored.scores, "PREDICTION")).mean() == pytest.approx(0, abs=1e-6)


def test_grades_against_polr(tmp_path):
    g, covariates, traits = drawn()
    files = written(tmp_path, g, covariates, **traits) | ORDINAL
    result = snpsel.select(**files)
    assert sorted(chosen(result)) == ["v14", "v2", "v26"]
    script = f"""
        fit <- function(terms) MASS::polr(reformulate(c(terms, "AGE"), "factor(GRADE)"), d,
            Hess = TRUE, control = list(reltol = 1e-15, maxit = 1000))
        joint <- fit(c({", ".join(map(repr, chosen(result)))}))
        out(coef(joint)[1:3]); out(sqrt(diag(vcov(joint)))[1:3])
        alone <- fit("v2"); out(c(coef(alone)[1], sqrt(vcov(alone)[1, 1])))
        out(deviance(fit(NULL)) - sapply(paste0("v", 0:29), function(v) deviance(fit(v))))
        out(t(fitted(joint)[1:5, ]))
    """
    beta, se, alone, chi2, chances = in_r(script, as_table(g, covariates, traits), tmp_path)
    assert_allclose(column(result.selected, "BETA"), beta, atol=1e-5)
    assert_allclose(column(result.selected, "SE"), se, atol=1e-5)
    assert_allclose([result.scan[name][2].as_py() for name in ("BETA", "SE")], alone, atol=1e-5)
    assert_allclose(np.log(column(result.scan, "P")), stats.chi2.logsf(chi2, 1), rtol=0.06)
    assert_allclose(column(snpsel.scan(**files, test="lrt").table, "STAT") ** 2, chi2, atol=1e-3)
    scored = snpsel.predict(**files, model=result.model)
    found = scored.scores.select(["P_1", "P_2", "P_5", "P_10"]).to_pandas().to_numpy()
    assert_allclose(found[:5].ravel(), chances, atol=1e-5)
    prediction = column(scored.scores, "PREDICTION")
    assert_allclose(prediction, found @ [1, 2, 5, 10])
    rho = stats.spearmanr(traits["GRADE"], prediction).statistic
    assert scored.metrics == {"SPEARMAN": pytest.approx(rho)}


def test_two_grades_are_cases_and_controls(study):
    ordinal, logistic = (
        snpsel.select(**study.options(), family=f) for f in ("ordinal", "logistic")
    )
    assert chosen(ordinal) == chosen(logistic)
    assert_allclose(*(column(each.selected, "BETA") for each in (ordinal, logistic)), rtol=1e-6)


@FAMILIES
def test_quick_refits_are_close_to_full_ones(tmp_path, monkeypatch, trait):
    g, covariates, traits = drawn(n=6000)
    files = written(tmp_path, g, covariates, **traits) | trait
    full = snpsel.scan(**files).table
    monkeypatch.setattr(refits, "QUICK_SAMPLES", 0)
    quick = snpsel.scan(**files).table
    assert not quick["SE"].equals(full["SE"])
    assert_allclose(column(quick, "BETA"), column(full, "BETA"), atol=1e-4)
    assert_allclose(column(quick, "SE"), column(full, "SE"), atol=1e-4)


@FAMILIES
def test_separation_and_a_rare_grade_are_ordinary_input(tmp_path, trait):
    """A covariate's level and a variant's carriers have no event, and all the lowest grade."""
    g, covariates, traits = drawn()
    is_spared = (traits["EVENT"] == 0) & (traits["GRADE"] == 1)
    covariates["LEVEL"] = 1 * (is_spared & (np.arange(len(g)) % 8 == 0))
    g[:, 20] = is_spared & (np.arange(len(g)) % 8 > 3)
    traits["GRADE"][np.flatnonzero(traits["GRADE"] == 2)[0]] = 3
    files = written(tmp_path, g, covariates, **traits) | trait
    result = snpsel.select(**files, holdout=0.2)
    assert sorted(chosen(result)) == ["v14", "v2", "v20", "v26"]
    assert "Firth" in result.scan["NOTE"][20].as_py()
    for table in (result.scan.slice(20, 1), result.selected):
        assert -8 < column(table, "BETA").min() < -3 and column(table, "SE").max() < 2
    assert not [each for each in result.record["warnings"] if "converge" in each]


def test_codings_of_events_and_several_traits(tmp_path):
    g, covariates, traits = drawn(n=400)
    time, event = traits["TIME"], traits["EVENT"]
    late = np.where(np.arange(400) < 7, time, -1)
    gaps = np.where(np.arange(400) < 7, np.nan, event + 1)
    words = np.where(event, "yes", "no")
    files = written(
        tmp_path, g, covariates, T=time, U=time, V=time, E=event, F=gaps, W=words, S=late
    )
    tables = snpsel.scan(**files, pheno_name="T,U,V", event_name="E,F,W").tables
    assert tables["T"].equals(tables["V"])
    entering = snpsel.scan(**files, pheno_name="T", event_name="E", entry_name="S")
    assert entering.table.equals(tables["U"]) and column(entering.table, "N").max() == 393
    assert "S is at or after T in 7 samples" in " ".join(entering.record["warnings"])
    both = write_table(tmp_path / "both", T=time, E=event, **covariates)
    together = snpsel.scan(
        bfile=files["bfile"], pheno=both, covar=both, pheno_name="T", event_name="E"
    )
    assert together.table.equals(tables["T"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (COX | {"event_name": "ZERO"}, "ZERO has no event"),
        (COX | {"pheno_name": "NEGATIVE"}, "in column NEGATIVE does not suit --family cox"),
        (COX | {"event_name": "THREE"}, "in column THREE is a third kind of value"),
        (COX | {"pheno_name": "TIME,GRADE"}, "do not pair up"),
        (COX | {"family": "linear"}, "--event-name goes with --family cox"),
        ({"pheno_name": "TIME", "family": "cox"}, "Name it with --event-name"),
        ({"event_name": "EVENT"}, "Name the column of times"),
        (ORDINAL | {"pheno_name": "ZERO"}, "ZERO has no variance"),
        (ORDINAL | {"pheno_name": "TIME"}, "TIME has 400 distinct values"),
    ],
)
def test_bad_input(tmp_path, options, words):
    g, _, traits = drawn(n=400)
    bad = {"ZERO": np.zeros(400), "NEGATIVE": traits["TIME"] - 1, "THREE": np.arange(400) % 3}
    with pytest.raises(InputError, match=words):
        snpsel.scan(**written(tmp_path, g, {}, **traits, **bad), **options)


@FAMILIES
def test_without_relatives_the_mixed_model_is_the_plain_one(tmp_path, trait):
    """Its markers are another genome of the same people, which has no bearing on the trait."""
    g, covariates, traits = drawn(n=700)
    files = written(tmp_path, g, covariates, **traits) | trait | {"alpha": 1e-4}
    markers = write_fileset(tmp_path / "m", random_genotypes(np.random.default_rng(9), 700, 300))
    mixed = {"mixed": True, "grm_bfile": markers}
    ours, plain = snpsel.select(**files, **mixed, out=tmp_path / "o"), snpsel.select(**files)
    assert sorted(chosen(ours)) == sorted(chosen(plain))
    assert_allclose(column(ours.scan, "STAT"), column(plain.scan, "STAT"), atol=0.2)
    for name in ("BETA", "SE"):
        assert_allclose(*(column(e.selected.sort_by("BP"), name) for e in (ours, plain)), rtol=0.05)
    again = snpsel.select(**files, **mixed, null=tmp_path / "o.null.npz")
    assert_allclose(column(again.selected, "BETA"), column(ours.selected, "BETA"), rtol=1e-6)
    with pytest.raises(InputError, match="polygenic takes a logistic or linear trait"):
        snpsel.polygenic(**{name: files[name] for name in files.keys() - {"alpha"}})


@FAMILIES
def test_dosages_half_typed_variants_and_a_kill(tmp_path, trait):
    g, covariates, traits = drawn()
    is_typed = (traits["EVENT"] == 1) | (traits["GRADE"] > 2) | (np.arange(len(g)) % 4 == 0)
    g[~is_typed, 14] = np.nan
    files = written(tmp_path, g, covariates, **traits) | trait
    expected = snpsel.select(**files)
    assert "called_only" in expected.scan["NOTE"][14].as_py()
    typed = write_table(
        tmp_path / "typed", AGE=np.where(np.isnan(g[:, 14]), np.nan, covariates["AGE"])
    )
    among = snpsel.scan(**files | {"covar": typed}).table
    for name in ("BETA", "SE", "STAT"):
        assert expected.scan[name][14].as_py() == pytest.approx(among[name][14].as_py(), rel=1e-4)

    words = [
        "--bfile",
        files["bfile"],
        "--export",
        "bgen-1.2",
        "ref-first",
        "--out",
        tmp_path / "d",
    ]
    plink("plink2", *words)
    files |= {"bgen": tmp_path / "d.bgen", "sample": tmp_path / "d.sample"}
    del files["bfile"]
    with start_and_await_checkpoint(files, tmp_path / "o") as process:
        process.kill()
    resumed = snpsel.select(**files, out=tmp_path / "o", resume=True)
    assert chosen(resumed) == chosen(expected)
    assert_allclose(*(column(each.selected, "BETA") for each in (resumed, expected)), rtol=1e-4)


def test_from_a_simulated_time_to_a_report_and_an_export(tmp_path):
    g, *_ = drawn(n=2000, m=120)
    prefix = write_fileset(tmp_path / "x", g)
    cli("simulate", "phenotype", bfile=prefix, causal=3, h2=0.3, prevalence=0.3, out=prefix)
    pheno = read_tsv(f"{prefix}.pheno")
    assert pheno["EVENT"].mean() == 0.3
    assert pheno["GRADE"].value_counts().sort_index().tolist() == [800, 600, 400, 200]
    files = {"bfile": prefix, "pheno": f"{prefix}.pheno"} | COX
    result = snpsel.select(**files, holdout=0.25, out=tmp_path / "o")
    truth = read_tsv(f"{prefix}.truth.tsv").set_index("SNP")["EFFECT"][chosen(result)]
    shape = np.pi / np.sqrt(6 * 0.7)  # Weibull's, which turns an effect into a log hazard ratio.
    errors = (column(result.selected, "BETA") - shape * truth) / column(result.selected, "SE")
    assert len(errors) and abs(errors).max() < 3

    held_out = {"held_out": tmp_path / "o.holdout.txt", "model": tmp_path / "o.model.json"}
    scored = snpsel.predict(**files, **held_out, at_time=99)
    assert scored.metrics["C_INDEX"] == pytest.approx(result.path["C_INDEX"][-1].as_py(), abs=1e-3)
    assert "so RISK is that by then" in scored.record["warnings"][0]
    score = column(scored.scores, "SCORE")
    lowest = pheno.set_index("IID").loc[
        column(scored.scores, "IID")[score <= np.quantile(score, 1 / 3)]
    ]
    data = stats.CensoredData.right_censored(lowest["TIME"], lowest["EVENT"] == 0)
    curves = scored.record["calibration"]
    assert_allclose(curves["survival"][0], stats.ecdf(data).sf.evaluate(curves["times"]))
    assert json.loads((tmp_path / "o.model.json").read_text())["format_version"] == 6

    cli("report", tmp_path / "o")
    page = (tmp_path / "o.report.html").read_text()
    for words in ("Kaplan-Meier curves", "The C-index is", "(600 events)", "Cox proportional"):
        assert words in page
    cli("export", "gwas-ssf", tmp_path / "o")
    exported = read_tsv(tmp_path / "o.gwas-ssf.tsv")
    assert_allclose(exported["hazard_ratio"], np.exp(column(result.scan, "BETA")), rtol=1e-4)
