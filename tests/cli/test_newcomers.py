"""What someone meets on a first try, with a VCF and a spreadsheet."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snpsel
from tests.support import cli, column, plink, write_fileset, write_table


def vcf_with_names(study, folder, names):
    bfile = write_fileset(folder / "x", study.genotypes, iid=names)
    plink("plink2", "--bfile", bfile, "--export", "vcf", "id-paste=iid", "--out", bfile)
    return folder / "x.vcf"


def sheet(study, path, ids):
    table = pd.DataFrame({"Mouse ID": ids, "Y": study.traits["QUANT"]})
    table.sample(frac=1, random_state=0).to_csv(path, index=False)
    return path


@pytest.mark.parametrize("form", ["1_{family}_{id}", "{id}_S{k}_L001", "{id}_{id}"])
def test_an_id_within_a_longer_name_is_joined_with_a_warning(study, tmp_path, form):
    ids = [f"A{k:04}" for k in range(len(study.genotypes))]
    names = [form.format(family=k // 4, id=name, k=k) for k, name in enumerate(ids)]
    vcf = vcf_with_names(study, tmp_path, names)
    found = snpsel.scan(vcf=vcf, pheno=sheet(study, tmp_path / "y.csv", ids))
    clean = snpsel.scan(**study.options("QUANT", covar=None)).table
    assert_allclose(column(found.table, "STAT"), column(clean, "STAT"), atol=1e-5)
    assert any("Check that this is so" in warning for warning in found.record["warnings"])


def test_ends_that_name_different_samples_are_not_joined(study, tmp_path):
    n = len(study.genotypes)
    vcf = vcf_with_names(study, tmp_path, [f"{1000 + k}_{999 + n - k}" for k in range(n)])
    with pytest.raises(snpsel.InputError, match="add a column IID"):
        snpsel.scan(vcf=vcf, pheno=sheet(study, tmp_path / "y.csv", range(1000, 1000 + n)))


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (None, "even 'BINARY', 'Date', 'Smoker'. "),
        ("AGE", None),
        ("Date", "holds dates"),
        ("Smoker", "If a blank means no"),
    ],
)
def test_columns_that_make_poor_covariates(study, tmp_path, names, words):
    k = np.arange(len(study.genotypes))
    more = {
        "Date": [f"2020/01/{1 + day % 9:02}" for day in k],
        "Smoker": np.where(k % 2, "yes", ""),
    }
    path = write_table(tmp_path / "y", **study.traits, **study.covariates, **more)
    options = study.options("QUANT", pheno=path, covar=path, covar_name=names)
    warnings = " ".join(snpsel.scan(**options).record["warnings"])
    assert words in warnings if words else not warnings


def test_advice_that_works(study, tmp_path):
    vcf = vcf_with_names(study, tmp_path, [f"i{k}" for k in range(len(study.genotypes))])
    assert "chr#" in cli("scan", "--vcf", "chr1.vcf", "chr2.vcf", status=2).stderr
    assert "# in place of the *" in cli("scan", vcf="chr*.vcf", status=2, cwd=tmp_path).stderr
    with pytest.raises(snpsel.InputError, match="--grm-bfile takes a PLINK 1 fileset"):
        snpsel.scan(**study.options(), mixed=True, grm_bfile=vcf)
    out = tmp_path / "results" / "first"
    snpsel.scan(**study.options(out=out))
    cli("report", out)
    assert "first'." in cli("report", out.parent, status=2, out=tmp_path / "r").stderr
    assert "is of an earlier run" in cli("scan", **study.options("QUANT", out=out)).stderr
