"""The tests, the selection and what is written, from summary statistics."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from snpsel import InputError
from snpsel.journal import Journal
from snpsel.methods.models.summaries import Summaries
from snpsel.methods.summaries.ld import PanelLd
from snpsel.methods.summaries.study import load_study
from snpsel.options.analysis import SelectOptions
from snpsel.parallel.workers import Workers
from tests.summaries import CAUSAL, in_layout, saved
from tests.support import (
    EXAMPLE,
    chosen,
    cli,
    column,
    imputed,
    random_genotypes,
    read_tsv,
    write_fileset,
    write_table,
)

NAMES = sorted(f"rs{j}" for j in CAUSAL)


def test_it_finds_the_causal_variants(clean):
    assert sorted(chosen(clean)) == NAMES


def test_in_sample_ld_gives_least_squares(summary, tmp_path):
    """On one chromosome, which lies within the window."""
    result = summary.select(summary.scan, tmp_path, bfile=summary.prefix, ld_in_sample=True, chr=1)
    expected = snpsel.select(**summary.options(), chr=1)
    assert chosen(result) == chosen(expected)
    x = imputed(summary.genotypes)[:, [int(name[2:]) for name in chosen(result)]]
    fit = sm.OLS(summary.y, sm.add_constant(x)).fit()
    assert_allclose(column(result.selected, "BETA"), fit.params[1:], rtol=2e-3)
    assert_allclose(column(result.selected, "SE"), fit.bse[1:], rtol=2e-3)
    assert_allclose(column(result.selected, "NEG_LOG10_P"), -np.log10(fit.pvalues[1:]), rtol=3e-3)
    assert result.proxies["SNP"].equals(expected.proxies["SNP"])


def test_a_lone_signal_keeps_the_files_effect_and_p(summary, tmp_path):
    (alone,) = summary.select(summary.scan, tmp_path, snps="rs230").selected.to_pylist()
    for name in ("BETA", "SE", "NEG_LOG10_P"):
        assert alone[name] == pytest.approx(summary.scan[name][230], rel=1e-3)


@pytest.mark.parametrize("writer", ["snpsel", "REGENIE", "SAIGE"])
def test_a_corrected_p_decides_but_makes_no_signals(summary, tmp_path, writer):
    """If rs61 had the z of its P, its neighbours would seem to have effects of their own."""
    table = summary.scan.copy()
    table.loc[61, "NEG_LOG10_P"] /= 2
    table.loc[174:179, "NEG_LOG10_P"] /= 4
    table["P"] = 10 ** -table["NEG_LOG10_P"]
    result = summary.select(in_layout(table, writer), tmp_path, snps="rs60-rs65,rs174-rs179")
    (row,) = result.selected.to_pylist()
    assert row["SNP"] == "rs61" and not result.record["warnings"]
    assert row["NEG_LOG10_P"] == pytest.approx(table["NEG_LOG10_P"][61], rel=1e-3)
    assert row["BETA"] == pytest.approx(table["BETA"][61], rel=1e-3)


def beside_strong_signals(folder, people, partial=False, missing=0.0):
    """150 chromosomes of six variants, the first of which has a z of about 55 in 100,000 people.

    The statistics are drawn from the LD of 20,000. Returns the others' chi-squared given the first.
    """
    rng = np.random.default_rng(0)
    g = random_genotypes(rng, 20_000, 900, missing=0)
    m, n = np.empty(900), np.where(partial & (rng.random(900) < 0.5), 50_000, 100_000)
    for own in np.arange(900).reshape(-1, 6):
        r = np.corrcoef(g[:, own].T)
        m[own] = rng.multivariate_normal(0.17 * r[0], r / np.maximum.outer(n[own], n[own]))
    panel = np.where(rng.random((people, 900)) < missing, np.nan, g[:people])
    write_fileset(folder / "p", panel, chromosome=np.repeat(np.arange(1, 151), 6).astype(str))
    table = {"SNP": [f"v{j}" for j in range(900)], "A1": "A", "A2": "G", "N": n}
    path = saved(pd.DataFrame(table | {"Z": m * np.sqrt(n / (1 - m**2))}), folder / "s")
    study = load_study(SelectOptions(sumstats=path, bfile=folder / "p"), Workers(), Journal())
    is_first = study.columns.rows % 6 == 0
    model = Summaries(study, PanelLd(study, 10**6)).given(np.flatnonzero(is_first))
    return model.tests(np.flatnonzero(~is_first)).chi2


@pytest.mark.parametrize(
    ("people", "more"), [(500, {}), (5000, {"partial": True}), (5000, {"missing": 0.1})]
)
def test_the_tests_hold_their_level_beside_strong_signals(tmp_path, people, more):
    """With LD taken as exact, the mean would be about 7 for the panel of 500."""
    chi2 = beside_strong_signals(tmp_path, people, **more)
    assert 0.6 < chi2.mean() < 1.15
    assert chi2.max() < stats.chi2.isf(0.01 / len(chi2), 1)


def test_the_level_holds_between_rare_alleles(tmp_path):
    """300 pairs of alleles at 2%, with r from 0 to 0.9. The first of each has a z of 30."""
    rng = np.random.default_rng(0)
    r = np.linspace(0, 0.9, 300)
    first, other = rng.random((2, 2, 500, 300)) < 0.02
    second = np.where(rng.random(first.shape) < r, first, other)
    panel = np.stack([first.sum(axis=0), second.sum(axis=0)], axis=2).reshape(500, 600)
    z = np.column_stack([np.full(300, 30), 30 * r + np.sqrt(1 - r**2) * rng.normal(size=300)])
    write_fileset(
        tmp_path / "p", 1.0 * panel, chromosome=np.repeat(np.arange(300) + 1, 2).astype(str)
    )
    table = pd.DataFrame(
        {"SNP": [f"v{j}" for j in range(600)], "A1": "A", "A2": "G", "Z": z.ravel()}
    )
    result = snpsel.select(sumstats=saved(table, tmp_path / "s"), bfile=tmp_path / "p", n=100_000)
    assert sorted(int(name[1:]) for name in chosen(result)) == [*range(0, 600, 2)]


@pytest.mark.parametrize("has_n", [True, False])
def test_variants_typed_in_half_of_the_study(summary, tmp_path, has_n):
    half = write_table(tmp_path / "half", X=np.zeros(2500))
    fewer = snpsel.scan(**summary.options(), keep=half).table.to_pandas()
    is_partial = summary.scan.index.isin([1, 3, 5, 60, 62, 120, 122])
    table = pd.concat([summary.scan[~is_partial], fewer[is_partial]]).sort_index()
    result = summary.select(table if has_n else table.drop(columns="N"), tmp_path, n=5000)
    assert sorted(chosen(result)) == NAMES
    assert_allclose(column(result.scan, "N"), table["N"], rtol=0.1)


@pytest.mark.parametrize(("wrong", "factor"), [(60, -1), (61, -1), (1, -1), (62, 0.01)], ids=str)
def test_a_z_that_its_neighbours_contradict_is_set_aside(summary, tmp_path, wrong, factor):
    """A tag's sign, a causal variant's own sign, and a bad imputation."""
    table = summary.scan.drop(columns=["STAT", "P", "NEG_LOG10_P"])
    table.loc[wrong, "BETA"] *= factor
    result = summary.select(table, tmp_path)
    rows = result.harmonised.to_pandas()
    assert rows["SNP"][rows["NOTE"] == "contradicted"].tolist() == [f"rs{wrong}"]
    assert f"'rs{wrong}'" in " ".join(result.record["warnings"])
    assert f"rs{wrong}" not in result.proxies["SNP"].to_pylist()
    assert len(result.selected) == len(CAUSAL)
    assert set(NAMES) - {f"rs{wrong}"} <= set(chosen(result))
    (tmp_path / "held").write_text(f"rs{wrong}")
    with pytest.raises(InputError, match="whose z its neighbours in LD contradict"):
        summary.select(table, tmp_path, condition=tmp_path / "held")


def test_condition(summary, clean, tmp_path):
    (tmp_path / "held").write_text("rs2\nrs121\n")
    result = summary.select(summary.scan, tmp_path, condition=tmp_path / "held")
    assert sorted([*chosen(result), "rs2", "rs121"]) == NAMES
    assert result.weights["SNP"].to_pylist()[:2] == ["rs2", "rs121"]
    assert_allclose(*(column(each.weights.sort_by("SNP"), "BETA") for each in (result, clean)))
    with pytest.raises(InputError, match=r"names 'rs2', but .* has no usable row"):
        summary.select(summary.scan.drop(index=2), tmp_path, condition=tmp_path / "held")


def test_ld_beyond_the_window_is_told_of(summary, tmp_path):
    result = summary.select(summary.scan, tmp_path, ld_window_kb=0.5)
    assert len(result.selected) > 2 * len(CAUSAL)
    assert "Raise --ld-window-kb" in " ".join(result.record["warnings"])


def test_a_small_panel_is_not_taken_for_the_study(summary, assert_clean, tmp_path):
    result = summary.select(summary.scan, tmp_path, ld_in_sample=True)
    assert "--ld-in-sample is passed over" in " ".join(result.record["warnings"])
    assert_clean(result)


def test_men_who_count_once_put_no_ld_on_x(tmp_path):
    rng = np.random.default_rng(0)
    g = random_genotypes(rng, 6000, 60, missing=0)
    is_man = np.arange(6000) % 2 == 0
    g[is_man] = 2 * (rng.random((3000, 60)) < g[is_man] / 2)
    on_x = {"chromosome": ["X"] * 60, "bp_position": 5_000_000 + 1000 * np.arange(60)}
    write_fileset(tmp_path / "x", g, sex=2 - is_man, **on_x)
    counted = np.where(is_man[:, None], g / 2, g)
    y = counted[:, [2, 20, 32, 44]].sum(axis=1) / 2 + rng.normal(size=6000)
    table = write_table(tmp_path / "y", Y=y, SEX=is_man * 1)
    given = {"bfile": tmp_path / "x", "xchr_model": 1}
    snpsel.scan(**given, pheno=table, pheno_name="Y", covar=table, out=tmp_path / "o")
    result = snpsel.select(**given, sumstats=tmp_path / "o.scan.tsv", ld_in_sample=True)
    assert sorted(chosen(result)) == ["v2", "v20", "v32", "v44"]
    means = counted[:, [int(name[1:]) for name in chosen(result)]].mean(axis=0)
    assert_allclose(column(result.model.variants, "MEAN"), means, rtol=1e-4)


def test_nothing_to_select(summary, tmp_path):
    result = summary.select(summary.scan, tmp_path, snps="rs30-rs50", out=tmp_path / "o")
    assert not len(result.selected)
    cli("report", tmp_path / "o")


def test_from_the_command_to_scores_and_a_report(summary, tmp_path):
    snpsel.scan(**summary.options("BINARY"), out=tmp_path / "study")
    given = {"sumstats": tmp_path / "study.scan.tsv", "bfile": summary.panel, "family": "logistic"}
    done = cli("select", **given, out=tmp_path / "o")
    assert "allow for a panel of 1,000 people" in done.stdout + done.stderr
    assert json.loads((tmp_path / "o.model.json").read_text())["format_version"] == 5

    scored = snpsel.predict(**summary.options("BINARY"), model=tmp_path / "o.model.json")
    weights = read_tsv(tmp_path / "o.weights.tsv")
    g = summary.genotypes[:, [int(name[2:]) for name in weights["SNP"]]]
    assert_allclose(column(scored.scores, "SCORE"), imputed(g) @ weights["BETA"], atol=1e-4)
    assert scored.scores["PREDICTION"].null_count == len(g)
    is_case = read_tsv(f"{summary.prefix}.pheno")["BINARY"] == 2
    score = column(scored.scores, "SCORE")
    u = stats.mannwhitneyu(score[is_case], score[~is_case]).statistic
    assert scored.metrics == {"AUC": pytest.approx(u / is_case.sum() / (~is_case).sum())}

    cli("report", tmp_path / "o")
    page = (tmp_path / "o.report.html").read_text()
    for words in ("summary statistics", "which costs power", "The region of rs2", "Manhattan"):
        assert words in page
    assert "Pass on the original" in cli("export", "gwas-ssf", tmp_path / "o", status=2).stderr
    cli("export", "pgs-catalog", tmp_path / "o")
    assert "weight_type=log(OR)" in (tmp_path / "o.pgs-catalog.txt").read_text()


@pytest.mark.parametrize(
    "more",
    [{"mixed": True}, {"holdout": 0.1}, {"pcs": 2}, {"covar": "c"}, {"method": "pass"}],
    ids=str,
)
def test_flags_that_need_individuals(more):
    with pytest.raises(InputError, match=f"--{next(iter(more))[:4]}.* needs the study's individ"):
        snpsel.select(sumstats="s", bfile="p", **more)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"n": 100}, "--n goes with --sumstats"),
        ({"ld_in_sample": True}, "--ld-in-sample goes with --sumstats"),
        ({"sumstats": "s", "family": "poisson"}, "linear or logistic"),
        ({"sumstats": "s", "sumstats_cols": "effect=B"}, "takes KEY=NAME"),
    ],
)
def test_other_wrong_calls(given, words):
    with pytest.raises(InputError, match=words):
        snpsel.select(bfile="p", **given)


def test_signals_that_only_misfitting_ld_makes_are_named(tmp_path):
    """In so short a genome the components take up some of a locus's LD, which the panel keeps."""
    study = {"bfile": EXAMPLE, "pheno": f"{EXAMPLE}.pheno", "covar": f"{EXAMPLE}.covar"}
    said = []
    for more in ({}, {"mixed": True, "pcs": 10}):
        snpsel.scan(**study, **more, pheno_name="QUANT", out=tmp_path / "o")
        result = snpsel.select(sumstats=tmp_path / "o.scan.tsv", bfile=EXAMPLE)
        said.append([text for text in result.record["warnings"] if "Far stronger" in text])
    assert len(result.selected) > len(read_tsv(f"{EXAMPLE}.truth.tsv"))
    assert [len(each) for each in said] == [0, 1]


def test_chromosomes_come_in_the_order_of_their_numbers(tmp_path):
    snpsel.scan(bfile=EXAMPLE, pheno=f"{EXAMPLE}.pheno", pheno_name="QUANT", out=tmp_path / "o")
    found = snpsel.select(sumstats=tmp_path / "o.scan.tsv", bfile=EXAMPLE).scan
    assert found["CHR"].unique().to_pylist() == [str(k) for k in range(1, 23)]
