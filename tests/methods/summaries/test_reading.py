"""Summary statistics as their programs write them, and as people save them."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import snpsel
from snpsel import InputError
from tests.summaries import CAUSAL, in_layout, saved
from tests.support import chosen, cli, column, needs_program, plink, read_tsv, write_table

WRITERS = ["snpsel", "GWAS-SSF", "PLINK 2", "REGENIE", "SAIGE", "BOLT-LMM", "GCTA", "METAL"]


@pytest.mark.parametrize("writer", WRITERS)
def test_each_layout(summary, assert_clean, tmp_path, writer):
    lacks_n = writer in ("BOLT-LMM", "METAL")
    path = saved(in_layout(summary.scan, writer), tmp_path / "s", " " if "REG" in writer else "\t")
    options = {"sumstats": path, "bfile": summary.panel, "out": tmp_path / "o"}
    if lacks_n:
        with pytest.raises(InputError, match=r"no column for the sample size.*--n"):
            snpsel.select(**options)
    result = snpsel.select(**options, n=5000 if lacks_n else None)
    assert_clean(result, rtol=2e-3 if lacks_n else 1e-4)
    assert f"as {writer} writes them" in (tmp_path / "o.log").read_text()
    assert result.record["sumstats"]["used"] == len(summary.scan)


def test_z_alone_gives_effects_in_standard_deviations(summary, assert_clean, tmp_path):
    result = summary.select(in_layout(summary.scan, "METAL by z"), tmp_path)
    assert_clean(result, rtol=0.06, unit=summary.y.std())


@pytest.mark.parametrize("kept", [["BETA", "SE"], ["BETA", "P"], ["BETA", "NEG_LOG10_P"]])
def test_any_statistic_will_do(summary, assert_clean, tmp_path, kept):
    table = summary.scan[["CHR", "BP", "A1", "A2", "N", *kept]]
    assert_clean(summary.select(table, tmp_path), rtol=2e-3)


def test_named_columns(summary, assert_clean, tmp_path):
    names = {"SNP": "the marker", "A1": "Allele2", "A2": "Allele1", "BETA": "est", "N": "people"}
    table = summary.scan[[*names, "SE"]].rename(columns=names).assign(OR=1, Beta=0)
    with pytest.raises(InputError, match="does not say whether an effect is of Allele1 or of"):
        summary.select(table, tmp_path)
    named = "snp=the marker,a1=Allele2,a2=Allele1,beta=est,n=people"
    assert_clean(summary.select(table, tmp_path, sumstats_cols=named), rtol=2e-3)


@pytest.mark.parametrize(
    "way",
    [
        {"compression": "gzip"},
        {"sep": ",", "quoting": 1, "lineterminator": "\r\n", "encoding": "utf-8-sig"},
        {"sep": ";", "decimal": ","},
        {"encoding": "utf-16"},
    ],
)
def test_however_it_is_saved(summary, assert_clean, tmp_path, way):
    table = summary.scan.sample(frac=1, random_state=0).assign(CHR="chr" + summary.scan["CHR"])
    path = saved(table, tmp_path / "s", **way)
    assert_clean(snpsel.select(sumstats=path, bfile=summary.panel))


def test_parquet_and_a_file_for_each_chromosome(summary, assert_clean, tmp_path):
    for name, part in summary.scan.groupby("CHR"):
        part.to_parquet(tmp_path / f"chr{name}.parquet")
    result = snpsel.select(sumstats=tmp_path / "chr#.parquet", bfile=summary.panel)
    assert_clean(result)
    assert column(result.harmonised, "FILE").tolist() == summary.scan["CHR"].astype(int).tolist()


def z_of(result):
    return column(result.harmonised, "Z")


def test_p_of_any_smallness_and_a_saddlepoints(summary, tmp_path):
    table = summary.scan[["SNP", "A1", "A2", "BETA", "SE", "P"]].astype({"P": str})
    table.loc[:4, "BETA"] = [1.0, -1.0, 1.0, 1.0, -9.0]
    table.loc[:4, "SE"] = [0.02, 0.02, 0.1, 0.02, 1.0]
    table.loc[:4, "P"] = ["3.1E-812", "0", "1e-10", "<1e-300", "NA"]
    z = z_of(summary.select(table, tmp_path, n=1e6, family="logistic"))[:5]
    log10_p = (np.log(2) + special.log_ndtr(-z[[0, 2]])) / np.log(10)
    assert_allclose(log10_p, [np.log10(3.1) - 812, -10])
    assert_allclose(z[[1, 3, 4]], [-50, 50, -9])


def test_odd_cells_cost_only_their_rows(summary, assert_clean, tmp_path):
    table = summary.scan[["CHR", "BP", "SNP", "A1", "A2", "A1_FREQ", "N", "BETA", "SE", "P"]].copy()
    table["CHR"] = table["CHR"].astype(float)
    table.loc[20, ["BETA", "SE", "P"]] = 0
    table.loc[21, "A1_FREQ"] = -9
    table.loc[22, "CHR"] = np.nan
    result = summary.select(table, tmp_path)
    assert result.record["sumstats"]["left_out"] == {"no_test": 1}
    assert not result.record["warnings"]
    assert_clean(result)


def test_plink2s_joint_tests_of_a_sites_alleles_are_left_out(summary, tmp_path):
    table = in_layout(summary.scan, "PLINK 2").rename(columns={"T_STAT": "Z_STAT"})
    table.loc[20, "ALT"] += ",T"
    facts = summary.select(table, tmp_path).record["sumstats"]
    assert (facts["left_out"], facts["family"]) == ({"other_test": 1}, "logistic")


@pytest.mark.parametrize("floor", [2.225e-308, 1e-50])
def test_a_p_at_which_the_writer_stopped_gives_way(summary, tmp_path, floor):
    table = summary.scan[["SNP", "A1", "A2", "BETA", "SE", "P"]].copy()
    table.loc[0, ["BETA", "SE", "P"]] = 1.0, 0.02, floor
    assert z_of(summary.select(table, tmp_path, n=1e6, family="logistic"))[0] == 50


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s: s.rename(columns={"A1": "ALT", "A2": "REF"}), "whether an effect is of REF or"),
        (lambda s: s.drop(columns="A2"), "an effect allele and another allele"),
        (lambda s: s.drop(columns=["SNP", "BP"]), "an ID, or a chromosome and a position"),
        (lambda s: s.drop(columns=["BETA", "STAT"]), "z, or an effect with its standard error"),
        (lambda s: s.assign(BETA=np.exp(s["BETA"])), "as odds ratios are"),
        (lambda s: s.drop(columns="NEG_LOG10_P").assign(P=s["NEG_LOG10_P"]), "is no P-value"),
        (lambda s: s.drop(columns=["SE", "NEG_LOG10_P"]).assign(P=0), "line 2.*too small"),
        (lambda s: s.assign(SE="tiny"), "line 2: 'tiny' in column SE"),
        (lambda s: s.assign(TEST="DOM"), "no row whose TEST is ADD"),
        (lambda s: s.assign(A1_FREQ=1 - s["A1_FREQ"]), "those of the other allele"),
        (lambda s: s.assign(SNP="x", BP=s["BP"] + 1), "has 0.*builds may differ"),
        (lambda s: s.assign(N=np.nan), "no row with both a test and a sample size"),
        (lambda s: s[["SNP", "A1", "A2", "N", "BETA"]].assign(P=s["P"].clip(2.2e-16)), "a floor"),
        (lambda s: s[:0], "no rows"),
    ],
)
def test_what_is_refused(summary, tmp_path, change, words):
    with pytest.raises(InputError, match=words) as refusal:
        summary.select(change(summary.scan), tmp_path)
    assert str(tmp_path / "s") in str(refusal.value)


@pytest.mark.parametrize("trait", ["QUANT", "BINARY"])
def test_real_plink2(summary, tmp_path, trait):
    """It tests the minor allele, and has a row for each covariate."""
    covar = write_table(tmp_path / "c", C=np.arange(len(summary.y)) % 7)
    words = ["--bfile", summary.prefix, "--pheno", f"{summary.prefix}.pheno", "--covar", covar]
    plink("plink2", *words, "--pheno-name", trait, "--glm", "--out", tmp_path / "p")
    (path,) = tmp_path.glob("p.*.glm.*")
    result = snpsel.select(sumstats=path, bfile=summary.prefix, ld_in_sample=True)
    expected = snpsel.select(**summary.options(trait), covar=covar)
    assert sorted(chosen(result)) == sorted(chosen(expected)) == sorted(f"rs{j}" for j in CAUSAL)
    ours, theirs = (column(each.selected.sort_by("BP"), "BETA") for each in (result, expected))
    assert_allclose(ours, theirs, rtol=0.15)  # Signals on other chromosomes are not held.
    assert result.record["sumstats"]["left_out"] == {"other_test": len(summary.scan)}
    assert result.record["sumstats"]["family"] == ("linear" if trait == "QUANT" else "logistic")


def test_real_bolt_lmm(summary, clean, tmp_path):
    words = [f"--bfile={summary.prefix}", f"--phenoFile={summary.prefix}.pheno", "--phenoCol=QUANT"]
    words += ["--lmmInfOnly", "--numCalibSnps=3", f"--statsFile={tmp_path}/bolt.gz"]
    subprocess.run([needs_program("bolt", "bolt-lmm"), *words], check=True, capture_output=True)
    result = snpsel.select(sumstats=tmp_path / "bolt.gz", bfile=summary.panel, n=5000)
    assert sorted(chosen(result)) == sorted(chosen(clean))
    written = pd.read_csv(tmp_path / "bolt.gz", sep="\t")
    assert_allclose(z_of(result), written["BETA"] / written["SE"], atol=0.07)  # P has two digits.


def test_snpsels_own_export(summary, assert_clean, tmp_path):
    snpsel.scan(**summary.options(), out=tmp_path / "o")
    cli("export", "gwas-ssf", tmp_path / "o")
    assert len(read_tsv(tmp_path / "o.gwas-ssf.tsv")) == len(summary.scan)
    assert_clean(snpsel.select(sumstats=tmp_path / "o.gwas-ssf.tsv", bfile=summary.panel))
