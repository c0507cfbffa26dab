"""Each reader on real ranks, with little memory, and across a kill."""

import shutil
import subprocess

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import snpsel
from tests.formats import write_formats, write_vcf
from tests.parallel.test_resume import assert_same, start_and_await_checkpoint
from tests.support import imputed, make_study, needs_program, read_tsv


@pytest.fixture(scope="module")
def imputation(tmp_path_factory):
    """Options for each format. Its first variants are hard calls, and fill a batch of a VCF."""
    folder = tmp_path_factory.mktemp("imputation")
    study = make_study(folder / "study", n=3001, m=900, seed=0)
    values = study.genotypes.copy()
    values[:, 500:] = (0.9 * imputed(values[:, 500:]) + 0.05).round(2)
    write_vcf(folder / "source.vcf", values)
    files = write_formats(
        folder / "x", "--vcf", folder / "source.vcf", "dosage=DS", "--id-delim", "_"
    )
    shared = study.options("QUANT")
    del shared["bfile"]
    return np.nanmean(values, axis=0) / 2, {name: shared | source for name, source in files.items()}


@pytest.mark.parametrize("name", ["pgen", "BGEN 1.3, 16 bits", "bgzipped VCF"])
def test_ranks_and_memory_change_nothing(mpich, imputation, tmp_path, name):
    frequency, options = imputation
    snpsel.select(**options[name], threads=3, out=tmp_path / "one")
    mpich(3, "select", **options[name], memory="460M", out=tmp_path / "many")
    for table in ("scan", "selected", "proxies"):
        one, many = (read_tsv(tmp_path / f"{run}.{table}.tsv") for run in ("one", "many"))
        assert len(one)
        assert_frame_equal(one, many, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(read_tsv(tmp_path / "many.scan.tsv").A1_FREQ, frequency, atol=1e-4)


def test_a_killed_selection_resumes(imputation, tmp_path):
    options = imputation[1]["BGEN 1.2, 8 bits"]
    with start_and_await_checkpoint(options, tmp_path / "o") as process:
        process.kill()
    resumed = snpsel.select(**options, out=tmp_path / "o", resume=True)
    assert resumed.record["checkpoint"]["resumed_after_iteration"]
    assert_same(tmp_path / "o", snpsel.select(**options))


def test_ranks_read_through_an_index(mpich, imputation, tmp_path):
    options = imputation[1]["bgzipped VCF"]
    path = shutil.copy(options["vcf"], tmp_path / "x.vcf.gz")
    subprocess.run([needs_program("bcftools"), "index", path], check=True)
    model = snpsel.select(**options, out=tmp_path / "o").model
    done = mpich(5, "predict", vcf=path, model=tmp_path / "o.model.json", out=tmp_path / "p")
    assert "through the index" in " ".join(done.stderr.split())
    expected = snpsel.predict(vcf=options["vcf"], model=model).scores["SCORE"]
    np.testing.assert_allclose(read_tsv(tmp_path / "p.scores.tsv").SCORE, expected, rtol=1e-8)
