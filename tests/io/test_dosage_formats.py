"""One cohort as PLINK 2 and bcftools write it in every format, and those files damaged."""

import gzip
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import snpsel
from snpsel.cohort import genotypes
from snpsel.genotypes.dosages import Dosages
from snpsel.io.formats.decoded import Decoded
from snpsel.methods.mixed import exact
from tests.formats import FORMATS, write_formats, write_vcf
from tests.support import chosen, cli, column, imputed, needs_program, plink, read_tsv, write_table

TABLES = ("scan", "selected", "proxies", "path")


def options_of(study, source, **more):
    options = study.options(**more)
    del options["bfile"]
    return options | source


@pytest.fixture(scope="module")
def calls(study, tmp_path_factory):
    return write_formats(tmp_path_factory.mktemp("calls") / "x", "--bfile", study.prefix)


@pytest.fixture(scope="module")
def dosages(study, tmp_path_factory):
    """The study's genotypes, blurred the more the later the variant; and their files."""
    folder = tmp_path_factory.mktemp("dosages")
    rng = np.random.default_rng(0)
    g = study.genotypes
    blur = rng.random(g.shape) * np.linspace(0, 0.7, g.shape[1])
    values = (g + blur * (np.nanmean(g, axis=0) - g)).round(3)
    write_vcf(folder / "source.vcf", values)
    return values, write_formats(
        folder / "x", "--vcf", folder / "source.vcf", "dosage=DS", "--id-delim", "_"
    )


@pytest.mark.parametrize("name", FORMATS)
def test_hard_calls_give_exactly_the_results_of_the_bed(study, calls, name):
    expected = snpsel.select(**study.options(holdout=0.1))
    options = options_of(study, calls[name])
    found = snpsel.select(**options, holdout=0.1)
    for table in TABLES:
        assert getattr(found, table).equals(getattr(expected, table)), table
    scores = snpsel.predict(**options, model=expected.model).scores
    assert scores["SCORE"].equals(
        snpsel.predict(**study.options(), model=found.model).scores["SCORE"]
    )


@pytest.mark.parametrize("name", FORMATS)
def test_dosages_agree_with_statsmodels(study, dosages, name):
    values, files = dosages
    g = imputed(values)
    y = study.traits["QUANT"]
    options = options_of(study, files[name], trait="QUANT")
    precision = 0.03 if "8 bits" in name else 0.002  # Of a t statistic.
    result = snpsel.select(**options)
    scan = result.scan.to_pandas()
    fits = [sm.OLS(y, np.column_stack([study.z, each])).fit() for each in g.T]
    assert_allclose(scan.STAT, [fit.tvalues[-1] for fit in fits], atol=precision)
    frequency = np.nanmean(values, axis=0) / 2
    assert_allclose(scan.A1_FREQ, frequency, atol=1e-3)
    assert scan.columns[-1] == "INFO" and set(scan.A1) == {"A"}
    assert_allclose(
        scan.INFO, np.nanvar(values, axis=0) / (2 * frequency * (1 - frequency)), atol=precision / 4
    )

    assert chosen(result) == chosen(snpsel.select(**options_of(study, files["VCF"], trait="QUANT")))
    picked = g[:, [int(name[1:]) for name in chosen(result)]]
    joint = sm.OLS(y, np.column_stack([study.z, picked])).fit()
    assert len(picked.T) >= 4
    assert_allclose(column(result.selected, "BETA"), joint.params[4:], atol=precision / 10)
    scores = snpsel.predict(**options, model=result.model).scores
    assert_allclose(column(scores, "SCORE"), picked @ joint.params[4:], atol=precision)


def test_dosages_agree_with_plink(study, dosages, tmp_path):
    options = options_of(study, dosages[1]["pgen"], trait="BINARY", covar_name="AGE")
    scan = snpsel.scan(**options).table.to_pandas()
    words = [
        "--pfile",
        options["pfile"],
        "--pheno",
        options["pheno"],
        "--pheno-name",
        "BINARY",
        "--1",
    ]
    words += ["--covar", options["covar"], "--covar-name", "AGE", "--out", tmp_path / "p"]
    plink("plink2", *words, "--glm", "hide-covar", "omit-ref", "no-firth")
    theirs = read_tsv(tmp_path / "p.BINARY.glm.logistic")
    hits = scan.P < 1e-4
    assert list(theirs.A1) == list(scan.A1) and hits.any()
    assert_allclose(scan.BETA[hits], np.log(theirs.OR[hits]), rtol=0.01)
    assert_allclose(scan.STAT, theirs.Z_STAT, rtol=0.06, atol=0.02)  # The score's z and Wald's.


def test_grouped_dosages_give_the_effects_and_tails_of_ungrouped_ones(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    frequency = np.resize([0.3, 0.1, 0.04], 30)
    g = rng.binomial(2, frequency, (4000, 30))
    y = (g[:, :6].sum(axis=1) * 0.9 - 5 + rng.logistic(size=len(g)) > 0).astype(int)
    values = np.abs(g - 0.5 * rng.random(g.shape) ** 2).round(3)
    values[rng.random(g.shape) < 0.01] = np.nan
    write_vcf(tmp_path / "x.vcf", values)
    options = {"vcf": tmp_path / "x.vcf", "pheno": write_table(tmp_path / "y", Y=y)}
    scan = snpsel.scan(**options).table.to_pandas()
    assert (scan.P[:6] < 1e-4).sum() >= 5 and (scan.NOTE == "SPA").any()
    for j in np.flatnonzero(scan.P < 1e-4):
        fit = sm.Logit(y, sm.add_constant(imputed(values)[:, j])).fit(disp=0)
        assert scan.BETA[j] == pytest.approx(fit.params[1], abs=0.05 * fit.bse[1])
        assert scan.SE[j] == pytest.approx(fit.bse[1], rel=0.02)
    monkeypatch.setattr(Dosages, "least_countable_sd", np.inf)
    ungrouped = column(snpsel.scan(**options).table, "NEG_LOG10_P")
    assert_allclose(scan.NEG_LOG10_P, ungrouped, rtol=0.02, atol=0.05)


@pytest.mark.parametrize("more", [{"method": "pass", "iterations": 10}, {"combine": "fisher"}])
def test_the_other_searches_take_dosages(study, dosages, more):
    result = snpsel.select(**options_of(study, dosages[1]["pgen"], trait="QUANT"), **more)
    assert {"v2", "v4", "v20"} <= set(chosen(result))


def test_filters_screen_and_hard_calls(study, dosages):
    values, files = dosages
    options = options_of(study, files["BGEN 1.2, 16 bits"], trait="QUANT")
    scan = snpsel.scan(**options, min_info=0.6, maf=0.15).table.to_pandas()
    is_rare = np.minimum(scan.A1_FREQ, 1 - scan.A1_FREQ) < 0.15
    assert list(scan.NOTE == "under_maf") == list(is_rare) and is_rare.any()
    assert list(scan.NOTE == "under_info") == list(~is_rare & (scan.INFO < 0.6))
    assert 0 < (scan.NOTE == "under_info").sum() < 40
    omega = column(snpsel.screen(**options | {"covar": None}).table, "OMEGA")
    assert_allclose(
        omega, np.abs(np.corrcoef(study.traits["QUANT"], imputed(values).T)[0, 1:]), atol=1e-3
    )
    assert (
        "--min-info is for dosages"
        in snpsel.scan(**study.options(min_info=0.5)).record["warnings"][0]
    )
    for name in ("pgen", "BGEN 1.2, 16 bits", "VCF"):
        called = snpsel.scan(**options_of(study, files[name]), hard_calls=True).table
        assert "INFO" not in called.column_names
        assert_allclose(column(called, "A1_FREQ")[:5], np.nanmean(study.genotypes[:, :5], 0) / 2)


def test_only_what_is_needed_is_decoded(families, tmp_path, monkeypatch):
    g = families.genotypes
    write_vcf(tmp_path / "x.vcf", (0.96 * g + 0.02).round(2), families.chromosomes)
    plink(
        "plink2", "--vcf", tmp_path / "x.vcf", "dosage=DS", "--make-pgen", "--out", tmp_path / "x"
    )
    y = np.random.default_rng(0).normal(size=len(g)) + g[:, 30]
    options = families.options(tmp_path, y) | {"bfile": None, "pfile": tmp_path / "x"}
    monkeypatch.setattr(genotypes, "SMALL_FILE", 0)
    read = Decoded.read
    counts = []
    monkeypatch.setattr(Decoded, "read", lambda self, rows: counts.append(rows) or read(self, rows))

    def usual_decodings(function, usual=np.median, **more):
        counts.clear()
        function(**options | more)
        return usual(
            np.bincount(np.concatenate(counts), minlength=g.shape[1])[300:600]
        )  # Chromosome 2.

    assert usual_decodings(snpsel.scan, mixed=False, chr=8) == 0
    assert usual_decodings(snpsel.scan, mixed=False) == 1
    assert usual_decodings(snpsel.scan) == 3  # The exact solver finds every variant's variance.
    monkeypatch.setattr(exact, "MOST_SAMPLES", 0)
    assert usual_decodings(snpsel.scan, pcs=2) == 2  # Once more, to be packed as markers.
    # A selection's checks sample the variants too, which must add up to less than a further pass.
    assert usual_decodings(snpsel.select, np.mean, mixed=False, runs=2, no_swap=True) < 3
    assert usual_decodings(snpsel.select, np.mean, runs=2, no_swap=True) < 4


def test_relatedness_comes_from_the_nearest_calls(families, tmp_path):
    g = families.genotypes
    blurred = (g + np.random.default_rng(0).uniform(-0.03, 0.03, g.shape)).clip(0, 2).round(3)
    write_vcf(tmp_path / "x.vcf", blurred, families.chromosomes)
    options = families.options(tmp_path, families.background + g[:, 30], pcs=2)
    expected = snpsel.select(**options)
    found = snpsel.select(**options | {"bfile": None, "vcf": tmp_path / "x.vcf"})
    assert found.record["mixed"] == expected.record["mixed"] and chosen(found) == ["v30"]
    assert_allclose(column(found.scan, "STAT"), column(expected.scan, "STAT"), atol=0.2)
    beside = options | {"bfile": None, "vcf": tmp_path / "x.vcf", "grm_bfile": families.prefix}
    snpsel.scan(**options, out=tmp_path / "o")
    assert snpsel.scan(**beside, null=tmp_path / "o.null.npz").table.equals(found.scan)


@pytest.mark.parametrize("pattern", ["chr#", "chr{1:3}", None])
def test_a_file_for_each_chromosome_of_either_kind(study, calls, dosages, tmp_path, pattern):
    sources = calls["pgen"], dosages[1]["pgen"], calls["pgen"]
    for k, source in enumerate(sources, 1):
        plink(
            "plink2",
            "--pfile",
            source["pfile"],
            "--chr",
            k,
            "--make-pgen",
            "vzs",
            "--out",
            tmp_path / f"chr{k}",
        )
    names = tmp_path / pattern if pattern else [tmp_path / f"chr{k}" for k in (1, 2, 3)]
    found = snpsel.select(**options_of(study, {"pfile": names}))
    for k, source in enumerate(sources):
        expected = column(snpsel.scan(**options_of(study, source)).table, "STAT")
        own = slice(20 * k, 20 * k + 20)
        assert_allclose(column(found.scan, "STAT")[own], expected[own], atol=1e-4)
    assert {"v2", "v20"} <= set(chosen(found))
    if pattern:
        (tmp_path / "chr2.pgen").unlink()
        done = cli(
            "scan",
            **options_of(study, {"pfile": names}),
            out=tmp_path / "o",
            status=2 * ("{" in pattern),
        )
        assert re.search("no file for chromosome 2|chr2.pgen: no such file", done.stderr)


AWKWARD = """##fileformat=VCFv4.4
##contig=<ID=1>
##FORMAT=<ID=GT,Number=1,Type=String,Description="">
##FORMAT=<ID=DS,Number=A,Type=Float,Description="">
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c d e
1 1 phased G A . . . GT 0|1 1|1 0|0 1|0 |0|1
1 2 half G A . . . GT ./1 0/. ./. 0/1 1/1
1 3 several G A,T . . . GT 1/2 2/2 0/1 0/0 ./.
1 4 some G A . . . GT:DS 0/1:0.9 1/1 ./.:0.25 ./.:. 0/0:.
1 5 alone G A . . . DS 0.5 . 2 0 1
1 6 both G A,T . . . GT:DS 1/2:0.9,1 0/0:0,0.1 0/1:1,0 0/0:0,0 0/0:0,0
1 7 merged G A,T . . . GT:DS 1/2:2 0/0:0 0/1:1 0/0:0 0/0:0
X 8 haploid G A . . . GT 1 0 0/1 . 1/1
X 9 men G A . . . GT:DS 1:0.9 0:0.1 0/1:1.1 .:0.5 1/1:2
""".replace(" ", "\t")
AWKWARD_ROWS = [
    ("phased", "A", [1, 2, 0, 1, 1]),
    ("half", "A", [1, 2]),
    ("several", "A", [1, 0, 1, 0]),
    ("several", "T", [1, 2, 0, 0]),
    ("some", "A", [0.9, 2, 0.25, 0]),
    ("alone", "A", [0.5, 2, 0, 1]),
    ("both", "A", [0.9, 0, 1, 0, 0]),
    ("both", "T", [1, 0.1, 0, 0, 0]),
    ("merged", "A,T", []),
    ("haploid", "A", [2, 0, 1, 2]),
    ("men", "A", [1.8, 0.2, 1.1, 1, 2]),
]


def scan_of_five(folder, **source):
    (folder / "y").write_text("IID Y\na 1.5\nb 2\nc 0.1\nd 7\ne 3\n")
    return snpsel.scan(**source, pheno=folder / "y", mac=0).table.to_pandas()


def assert_rows(scan, rows):
    assert list(zip(scan.SNP, scan.A1, scan.N, strict=True)) == [
        (v, a1, len(g)) for v, a1, g in rows
    ]
    assert_allclose(scan.A1_FREQ, [np.mean(g) / 2 if g else np.nan for *_, g in rows], atol=1e-4)
    assert list(scan.NOTE == "multiallelic") == [not g for *_, g in rows]


@pytest.mark.parametrize("saved", ["plain", "Windows", "gzip"])
def test_awkward_calls_in_a_vcf(tmp_path, saved):
    text = {
        "plain": AWKWARD.encode(),
        "Windows": (AWKWARD + "\n").replace("\n", "\r\n").encode("utf-8-sig"),
        "gzip": gzip.compress(AWKWARD.encode()),
    }[saved]
    (tmp_path / "x.vcf").write_bytes(text)
    assert_rows(scan_of_five(tmp_path, vcf=tmp_path / "x.vcf"), AWKWARD_ROWS)


def test_several_alts_and_haploids_in_the_other_formats(tmp_path):
    from bgen import BgenWriter

    lines = AWKWARD.replace("|0|1", "0|1").replace("v4.4", "v4.3").splitlines(keepends=True)
    (tmp_path / "x.vcf").write_text("".join(lines[k] for k in (0, 1, 2, 3, 4, 5, 7, 12)))
    plink("plink2", "--vcf", tmp_path / "x.vcf", "--make-pgen", "--out", tmp_path / "x")
    assert_rows(
        scan_of_five(tmp_path, pfile=tmp_path / "x"), [AWKWARD_ROWS[k] for k in (0, 2, 3, 9)]
    )

    nan = np.nan
    with BgenWriter(tmp_path / "x.bgen", 5, list("abcde")) as writer:
        mixed = [[0.1, 0.9, nan], [1, 0, nan], [0, 1, 0], [nan] * 3, [0, 0.5, 0.5]]
        writer.add_variant(
            "v",
            "men",
            "X",
            1,
            ["G", "A"],
            np.array(mixed),
            np.array([1, 1, 2, 2, 2], np.uint8),
            bit_depth=16,
        )
        phased = np.array(
            [[0, 1, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0], [0.5, 0.5, 1, 0], [1, 0, 1, 0]]
        )
        writer.add_variant("phased", ".", "X", 2, ["G", "A"], phased, phased=True, bit_depth=16)
        writer.add_variant("v", "several", "X", 3, ["G", "A", "T"], np.eye(5, 6))
    rows = [
        ("men", "A", [1.8, 0, 1, 1.5]),
        ("phased", "A", [1, 2, 0, 0.5, 0]),
        ("several", "A,T", []),
    ]
    assert_rows(scan_of_five(tmp_path, bgen=tmp_path / "x.bgen"), rows)


def copied(source, folder):
    """The files of a source, and its options there; and the path of its genotypes."""
    flag, name = next(iter(source.items()))
    for path in name.parent.glob(name.name.split(".")[0] + ".*"):
        shutil.copy(path, folder)
    moved = {key: folder / value.name for key, value in source.items()}
    return moved, folder / (name.name + ".pgen" * (flag == "pfile"))


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_that_is_cut_short_is_refused(study, dosages, tmp_path, name):
    source, path = copied(dosages[1][name], tmp_path)
    whole = path.read_bytes()
    for kept in (0, 10, 100, len(whole) // 2, len(whole) - 28):
        path.write_bytes(whole[:kept])
        with pytest.raises(snpsel.InputError, match=path.name):
            snpsel.scan(**options_of(study, source))


@pytest.mark.parametrize("name", FORMATS)
def test_noise_in_a_file_is_refused_with_its_place(study, dosages, tmp_path, name):
    source, path = copied(dosages[1][name], tmp_path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    path.write_bytes(whole[:middle] + np.random.default_rng(0).bytes(5000) + whole[middle + 5000 :])
    with pytest.raises(snpsel.InputError, match=rf"{path.name}, (variant|line|record|after \w+) "):
        snpsel.scan(**options_of(study, source))


def test_wrong_companions_and_values(study, dosages, tmp_path):
    def refused(source, message):
        assert re.search(
            message,
            cli("scan", **options_of(study, source), out=tmp_path / "o", status=2).stderr.replace(
                "\n", " "
            ),
        )

    pgen, _ = copied(dosages[1]["pgen"], tmp_path)
    psam = pgen["pfile"].with_suffix(".psam")
    psam.write_text("".join(psam.read_text().splitlines(keepends=True)[:-1]))
    refused(pgen, r"psam lists 1,500 samples, and .*pgen has 1,501")
    bgen, _ = copied(dosages[1]["BGEN 1.2, 8 bits"], tmp_path)
    lines = bgen["sample"].read_text().splitlines(keepends=True)
    for kept, message in (
        (lines[:-1], "lists 1,500 samples"),
        ([lines[0], *lines[2:]], "second line should give the columns' types"),
        ([*lines[:2], *lines[:1:-1]], "in another order"),
    ):
        bgen["sample"].write_text("".join(kept))
        refused(bgen, message)
    (tmp_path / "x.vcf").write_text(AWKWARD.replace("0.25", "2.5"))
    refused({"vcf": tmp_path / "x.vcf"}, "x.vcf, line 9, gives sample 'c' a dosage of 2.5")
    (tmp_path / "x.vcf").write_text(AWKWARD.replace("0/.", "0/2"))
    refused({"vcf": tmp_path / "x.vcf"}, "x.vcf, line 7, cannot be read: a call has allele 2")


def test_what_would_be_passed_over_is_said(study, calls, dosages, tmp_path):
    bgen, path = copied(dosages[1]["BGEN 1.2, 8 bits"], tmp_path)
    shutil.copy(bgen["sample"], tmp_path / "chr1.sample")
    assert (
        len(snpsel.scan(**options_of(study, bgen) | {"sample": tmp_path / "chr#.sample"}).table)
        == 60
    )
    path.write_bytes(2 * path.read_bytes())
    with pytest.raises(snpsel.InputError, match="cannot be joined with cat"):
        snpsel.scan(**options_of(study, bgen))
    twice = {"vcf": [calls[name]["vcf"] for name in ("VCF", "BCF")]}
    assert "60 variants in common" in snpsel.scan(**options_of(study, twice)).record["warnings"][0]
    declared = '##FORMAT=<ID=GP,Number=G,Type=Float,Description="">\n#CHROM'
    (tmp_path / "p.vcf").write_text(calls["VCF"]["vcf"].read_text().replace("#CHROM", declared))
    write_vcf(tmp_path / "x.vcf", dosages[0], ["X"] * 60)
    for name, words in (("p.vcf", "probabilities but no DS"), ("x.vcf", "who is haploid")):
        result = snpsel.scan(**options_of(study, {"vcf": tmp_path / name}))
        assert words in result.record["warnings"][0]


def test_a_reader_that_crashes_takes_only_its_own_process(study, calls, tmp_path, monkeypatch):
    (tmp_path / "pgenlib.py").write_text("import os\nos.abort()\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(snpsel.InputError, match=r"pgen, in its index, .* made Pgenlib stop"):
        snpsel.scan(**options_of(study, calls["pgen"]))
    (tmp_path / "pgenlib.py").write_text("import no_such_module\n")
    with pytest.raises(snpsel.InputError, match="pip install Pgenlib"):
        snpsel.scan(**options_of(study, calls["pgen"]))


def test_a_file_given_to_the_wrong_flag_names_the_right_one(study, calls):
    files = {"bfile": study.prefix} | calls["pgen"] | calls["BCF"]
    files["bgen"] = calls["BGEN 1.2, 8 bits"]["bgen"]
    for right, name in files.items():
        for wrong in files.keys() - {right}:
            with pytest.raises(snpsel.InputError, match=f"Give it with --{right} {name}, not with"):
                snpsel.scan(**{wrong: name})


@pytest.mark.parametrize("kind", ["ped", "tped", "lgen", "traw", "gen", "geno.txt"])
def test_the_advice_for_other_formats_works_and_overwrites_nothing(study, tmp_path, kind):
    stem = tmp_path / "my data"
    if kind == "geno.txt":
        rows = (
            ", ".join([f"v{j}", "A", "G", *map(str, g)]) for j, g in enumerate(study.genotypes.T)
        )
        stem.with_suffix(".geno.txt").write_text("\n".join(rows).replace("nan", "NA") + "\n")
        shutil.copy(f"{study.prefix}.fam", f"{stem}.fam")
    else:
        program = "plink1.9" if kind == "lgen" else "plink2"
        layout = {"gen": "oxford", "traw": "Av"}.get(kind, kind)
        plink(program, "--bfile", study.prefix, "--export", layout, "--out", stem)
        shutil.copy(f"{study.prefix}.fam", f"{stem}.fam")
    (tmp_path / "my data_converted.pgen").write_text("precious")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(snpsel.InputError, match=f"my data.{kind} is an? ") as caught:
        snpsel.scan(bfile=stem)
    needs_program("plink2")
    subprocess.run(
        str(caught.value).split("converting it with: ")[1],
        shell=True,
        check=True,
        capture_output=True,
    )
    assert all(path.read_bytes() == content for path, content in before.items())
    flag = re.search(r"Give --(\w+) ", str(caught.value))[1]
    found = snpsel.scan(**options_of(study, {flag: f"{stem}_converted2"})).table.to_pandas()
    expected = snpsel.scan(**study.options()).table.to_pandas()
    assert_allclose(found.STAT * np.where(found.A1 == expected.A1, 1, -1), expected.STAT, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("x.hmp.txt", "rs#\talleles\tchrom\n", "HapMap.*TASSEL"),
        ("x.txt", "rs#\talleles\tchrom\n", "HapMap"),
        ("x.sav", "?", "Savvy.*sav export"),
        ("x.gen", "1 v 1 A G 1 0 0\n", "needs a .sample file.*--sample YOUR_SAMPLE_FILE"),
        ("x.tped", "1 v 0 1 A G\n", "transposed PLINK.*needs a .tfam.*plink2 --tped"),
        ("x.haps", "1 v 1 A G 0 1\n", "Oxford .haps.*plink2 --haps"),
        ("x.txt", "FID IID PAT MAT SEX PHENOTYPE v_A\n", "PLINK .raw"),
        ("x.geno", "0120912001\n2210012001\n", "EIGENSOFT.*convertf"),
        ("x.txt", "# This data file generated by 23andMe at: Mon\n", "plink1.9 --23file"),
        ("x.gds", "COREARRAYx0A", "GDS.*seqGDS2VCF"),
        ("x.cram", "CRAM", "reads"),
        ("x.vcf.gz.tbi", "TBI", "an index"),
        ("x.zip", "PK", "an archive"),
    ],
)
def test_other_formats_are_named(tmp_path, name, content, words):
    (tmp_path / name).write_text(content)
    for flag in ("bfile", "bed", "pfile", "bgen", "vcf", "matrix"):
        with pytest.raises(snpsel.InputError, match=words):
            snpsel.scan(**{flag: tmp_path / name})


def test_one_file_of_a_fileset_can_be_replaced(study, tmp_path):
    fam = pd.read_csv(f"{study.prefix}.fam", sep=" ", header=None)
    fam[5] = study.traits["QUANT"]
    fam.to_csv(tmp_path / "other.fam", sep=" ", header=False, index=False)
    expected = snpsel.scan(**study.options("QUANT", covar=None)).table.to_pandas()
    three = {end: f"{study.prefix}.{end}" for end in ("bed", "bim")}
    for source in ({"bfile": study.prefix}, three):
        assert_frame_equal(
            snpsel.scan(**source, fam=tmp_path / "other.fam").table.to_pandas(), expected
        )
