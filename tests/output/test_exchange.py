"""Each exchange format, read by its own community's program."""

import hashlib
import json
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel.jobs import export
from snpsel.journal import Journal
from snpsel.options.results import ExportOptions, ScoringFileOptions
from snpsel.output.exchange import build_name
from tests.support import cli, imputed, needs_tool, plink, read_tsv, write_fileset, write_table

VALIDATE = """
import pathlib, sys, yaml
from gwas_sumstats_tools.schema.metadata import SumStatsMetadata
from gwas_sumstats_tools.validate import Validator
valid, message = Validator(sumstats_file=pathlib.Path(sys.argv[1]), minimum_rows=10).validate()
assert valid, message
print(SumStatsMetadata(**yaml.safe_load(open(sys.argv[1] + "-meta.yaml"))).json())
"""
PARSE = """
import json, sys
from pgscatalog.core import ScoringFile
score = ScoringFile(sys.argv[1])
names = "rsID", "chr_name", "chr_position", "effect_allele", "effect_weight"
rows = [[str(getattr(variant, name) or "") for name in names] for variant in score.variants]
print(json.dumps([score.pgs_id, str(score.genome_build), rows]))
"""


def read_with(environment, code, path):
    done = subprocess.run(
        [needs_tool(environment, "python"), "-c", code, path], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.fixture
def options(study, tmp_path):
    properties = {
        "chromosome": ["chrX"] * 20
        + [str(k) for k in range(1, 23)]
        + ["MT"] * 16
        + ["scaffold"] * 2,
        "allele_1": ["I"] + ["A"] * 59,
        "sid": [f"rs{j}" if j != 4 else "other" for j in range(60)],
    }
    return study.options(
        bfile=write_fileset(tmp_path / "x", study.genotypes, **properties), out=tmp_path / "o"
    )


@pytest.mark.parametrize("tiny_p", [False, True])
def test_gwas_ssf(study, options, tmp_path, tiny_p):
    y = (
        study.traits["QUANT"] + 20 * imputed(study.genotypes)[:, 9]
        if tiny_p
        else study.traits["BINARY"]
    )
    snpsel.scan(
        **options | {"pheno": write_table(tmp_path / "y", **{'a: "b"': y}), "pheno_name": None}
    )
    assert (
        "57 of 60 variants exported"
        in cli("export", "gwas-ssf", tmp_path / "o", genome_build="GRCh38").stderr
    )
    path = tmp_path / "o.gwas-ssf.tsv"
    metadata, table = read_with("ssf", VALIDATE, path), pd.read_csv(path, sep="\t")
    assert metadata["data_file_md5sum"] == hashlib.md5(path.read_bytes()).hexdigest()
    assert (metadata["trait_description"], metadata["samples"][0]["sample_size"]) == (
        ['a: "b"'],
        1501,
    )
    assert table.columns[7] == ("neg_log_10_p_value" if tiny_p else "p_value")
    assert list(table["chromosome"]) == [*range(1, 23), *[23] * 19, *[25] * 16]
    assert_allclose(table["beta"][:20], read_tsv(tmp_path / "o.scan.tsv")["BETA"][20:40])


def test_pgs_catalog(options, tmp_path):
    selected = snpsel.select(**options).selected.to_pylist()
    cli("export", "pgs-catalog", tmp_path / "o", genome_build="GRCh37", trait_description="BMI>=30")
    name, build, rows = read_with("tools", PARSE, tmp_path / "o.pgs-catalog.txt")
    assert (name, build) == ("o", "GRCh37")
    assert [row[1:4] for row in rows] == [
        [v["CHR"].removeprefix("chr"), str(v["BP"]), "A"] for v in selected
    ]
    assert [row[0] or "other" for row in rows] == [v["SNP"] for v in selected]
    assert [float(row[4]) for row in rows] == pytest.approx(
        [v["BETA"] for v in selected], rel=1e-12
    )


@pytest.mark.parametrize("kind", ["gwas-ssf", "pgs-catalog"])
def test_an_export_warns_of_held_out_samples(options, tmp_path, kind):
    snpsel.select(**options, holdout=0.2)
    said = " ".join(cli("export", kind, tmp_path / "o").stderr.split())
    assert "--holdout: it was trained on 1,201 samples, and 300 were left out" in said


def test_the_holdout_warning_follows_the_files_under_the_prefix(options, tmp_path):
    def warned():
        """Of the scan, and of the model."""
        prefix = str(tmp_path / "o")
        records = (
            export.gwas_ssf(ExportOptions(prefix=prefix), Journal()),
            export.pgs_catalog(ScoringFileOptions(prefix=prefix), Journal()),
        )
        found = [[text for text in each["warnings"] if "--holdout" in text] for each in records]
        assert all("1,201 samples, and 300" in text for texts in found for text in texts)
        return [len(texts) for texts in found]

    model = snpsel.select(**options, holdout=0.2).model
    assert warned() == [1, 1]
    snpsel.predict(**options, model=model)  # It replaces the run record.
    assert warned() == [1, 1]
    snpsel.scan(**options)
    assert warned() == [0, 1]
    snpsel.predict(**options, model=model)
    assert warned() == [0, 1]
    snpsel.select(**options)
    assert warned() == [0, 0]
    snpsel.predict(**options, model=model)
    assert warned() == [0, 0]


def test_plink_clumps_the_scan_file_as_it_is(study, tmp_path):
    y = study.traits["QUANT"] + 20 * imputed(study.genotypes)[:, 9]
    snpsel.scan(
        bfile=study.prefix, pheno=write_table(tmp_path / "y", Y=y), maf=0.15, out=tmp_path / "o"
    )
    assert (
        int((tmp_path / "o.scan.tsv").read_text().split("\n")[10].split("\t")[10].split("e")[1])
        < -400
    )
    plink(
        "plink1.9",
        "--bfile",
        study.prefix,
        "--clump",
        tmp_path / "o.scan.tsv",
        "--out",
        tmp_path / "p",
    )
    assert pd.read_csv(tmp_path / "p.clumped", sep=r"\s+")["SNP"][0] == "v9"


@pytest.mark.parametrize(
    ("given", "written"),
    [
        *((name, "GRCh37") for name in ("b37", "37", "grch37", "GRCh37.p13", "hs37d5")),
        *((name, "GRCh38") for name in ("GRCh38", "build 38", "hs38DH")),
        ("HG19", "hg19"),
        ("b36", "NCBI36"),
        ("", "NR"),
        ("GRCm38", "GRCm38"),
    ],
)
def test_builds_by_their_other_names(given, written):
    assert build_name(given) == written


def test_what_the_pgs_catalogs_tools_would_refuse(study, tmp_path):
    alleles = {"allele_1": ["I" if j == 2 else "a" for j in range(60)], "allele_2": ["g"] * 60}
    places = ["0" if j == 20 else "1" for j in range(60)]
    bfile = write_fileset(tmp_path / "x", study.genotypes, chromosome=places, **alleles)
    snpsel.select(**study.options(bfile=bfile, out=tmp_path / "o"))

    def warnings(build):
        options = ScoringFileOptions(prefix=str(tmp_path / "o"), genome_build=build)
        return export.pgs_catalog(options, Journal())["warnings"]

    assert "'GRCm39' is written as given" in warnings("GRCm39")[-1]
    of_alleles, of_places = sorted(warnings("b37"))
    assert "other than A, C, G and T, and the score has 1: 'v2'" in of_alleles
    assert "no chromosome or position, and the score has 1: 'v20'" in of_places
    _, build, rows = read_with("tools", PARSE, tmp_path / "o.pgs-catalog.txt")
    assert (build, {row[3] for row in rows}) == ("GRCh37", {"A", "I"})


@pytest.mark.parametrize("model", [1, 2])
def test_both_exports_warn_where_men_count_0_or_1(study, tmp_path, model):
    sex = 1 + np.arange(1501) % 2
    genotypes = study.genotypes.copy()
    genotypes[sex == 1, 50:] = 2 * (genotypes[sex == 1, 50:] > 0)
    places = {"chromosome": ["1"] * 50 + ["X"] * 10, "bp_position": 10**6 * np.arange(1, 61)}
    bfile = write_fileset(tmp_path / "x", genotypes, sex=sex, **places)
    pheno = write_table(tmp_path / "y", Y=study.traits["QUANT"] + imputed(genotypes)[:, 57])
    snpsel.select(bfile=bfile, pheno=pheno, xchr_model=model, out=(prefix := str(tmp_path / "o")))
    snpsel.screen(bfile=bfile, pheno=pheno, out=prefix)
    for record in (
        export.gwas_ssf(ExportOptions(prefix=prefix), Journal()),
        export.pgs_catalog(ScoringFileOptions(prefix=prefix), Journal()),
    ):
        assert any("--xchr-model 1" in text for text in record["warnings"]) == (model == 1)


@pytest.mark.parametrize("is_given", [False, True])
def test_gwas_ssfs_mandatory_fields(options, tmp_path, is_given):
    snpsel.scan(**options)
    technology, ancestry = ["Exome genotyping array"], ["European", "Other, admixed"]
    given = {"genotyping_technology": technology, "sample_ancestry_category": ancestry}
    done = cli(
        "export", "gwas-ssf", tmp_path / "o", genome_build="b38", **given if is_given else {}
    )
    metadata = read_with("ssf", VALIDATE, tmp_path / "o.gwas-ssf.tsv")
    found = metadata | metadata["samples"][0]
    assert found["genome_assembly"] == "GRCh38"
    for name, value in given.items():
        assert found[name] == (value if is_given else ["NR"])
        assert (name.replace("_", "-") in done.stderr) != is_given
