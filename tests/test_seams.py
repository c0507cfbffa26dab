"""A new family or format is one file and one line, and any model can carry an offset."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import snpsel
from snpsel.jobs import scan as scan_job
from snpsel.jobs import select as select_job
from tests.support import ROOT, chosen, cli, column, imputed, read_tsv

PROBIT = """
from scipy import stats
from snpsel.stats.families.family import Family

class Probit(Family):
    name = "probit"

    def start(self, y):
        return [stats.norm.ppf(y.mean())]

    def evaluate(self, y, eta, s):
        sign = 2 * y - 1
        chance = stats.norm.cdf(sign * eta)
        return stats.norm.logcdf(sign * eta).sum(axis=-1), sign * stats.norm.pdf(eta) / chance

    def weight(self, y, eta, s):
        return stats.norm.pdf(eta) ** 2 / stats.norm.cdf(eta) / stats.norm.sf(eta)

    def mean(self, eta, s):
        return stats.norm.cdf(eta)

FAMILY = Probit()
"""
DOSAGES = """
from dataclasses import replace
import numpy as np
from snpsel.genotypes.dense import Dense
from snpsel.genotypes.storage import InMemory
from snpsel.io.formats import plink1

def open_fileset(name, opening):
    dosages = InMemory(np.load(f"{name}.npy"))
    return replace(plink1.open_fileset(name, opening), storage=dosages, kind=Dense)
"""


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """Runs the command line of a copy of snpsel with one more family and one more format."""
    folder = tmp_path_factory.mktemp("extended")
    package = shutil.copytree(ROOT / "snpsel", folder / "snpsel")
    (package / "stats/families/probit.py").write_text(PROBIT)
    (package / "io/formats/npy.py").write_text(DOSAGES)
    register = package / "options/common.py"
    flag = '    npy: File | None = option(None, "Dosages.", "PREFIX", reader="npy")\n'
    text = register.read_text().replace("FAMILY_NAMES = (", 'FAMILY_NAMES = ("probit", ')
    register.write_text(text.replace("    matrix: File", flag + "    matrix: File"))
    return lambda *words, **options: cli(*words, cwd=folder, env=os.environ, **options)


def test_a_new_family(extended, study, tmp_path):
    extended("select", **study.options(family="probit", out=tmp_path / "o"))
    found = read_tsv(tmp_path / "o.selected.tsv")
    g = imputed(study.genotypes)[:, [int(name[1:]) for name in found["SNP"]]]
    expected = sm.Probit(study.traits["BINARY"], np.column_stack([study.z, g])).fit(disp=0)
    assert len(found) >= 3
    assert_allclose(found["BETA"], expected.params[4:], atol=1e-5)


def test_a_new_format_of_dense_blocks_holds_genotypes_all_the_same(extended, study, tmp_path):
    for end in ("bed", "bim", "fam"):
        shutil.copy(f"{study.prefix}.{end}", tmp_path / f"x.{end}")
    np.save(tmp_path / "x.npy", np.ascontiguousarray(study.genotypes.T))
    options = study.options(maf=0.2)
    expected = snpsel.select(**options)
    del options["bfile"]
    extended("select", **options, npy=tmp_path / "x", out=tmp_path / "o")
    scan = read_tsv(tmp_path / "o.scan.tsv")
    assert "under_maf" in set(scan["NOTE"])
    for name in ("A1_FREQ", "STAT", "BETA"):
        assert_allclose(scan[name], column(expected.scan, name), rtol=1e-4, atol=1e-5)
    assert list(read_tsv(tmp_path / "o.selected.tsv")["SNP"]) == chosen(expected)


@pytest.mark.parametrize("trait", ["BINARY", "QUANT"])
@pytest.mark.parametrize("more", [{}, {"combine": "fisher"}, {"method": "pass", "iterations": 10}])
def test_an_offset_reaches_every_fit(study, monkeypatch, trait, more):
    """No flag gives one yet. The offset is a true effect, so that variant must drop out."""
    g, y = imputed(study.genotypes), study.traits[trait]
    offset = 0.7 * g[:, 20]
    load_cohort = scan_job.load_cohort

    def with_offset(*arguments):
        cohort = load_cohort(*arguments)
        return replace(cohort, traits=[replace(cohort.traits[0], offset=offset)])

    def fit(variants):
        family = sm.families.Binomial() if trait == "BINARY" else sm.families.Gaussian()
        return sm.GLM(y, np.column_stack([study.z, g[:, variants]]), family, offset).fit()

    assert "v20" in chosen(snpsel.select(**study.options(trait), **more))
    monkeypatch.setattr(select_job, "load_cohort", with_offset)
    result = snpsel.select(**study.options(trait), **more)
    picked = [int(name[1:]) for name in chosen(result)]
    assert picked
    assert 20 not in picked
    assert_allclose(column(result.selected, "BETA"), fit(picked).params[4:], rtol=1e-6)
    assert column(result.scan, "BETA")[2] == pytest.approx(fit([2]).params[-1], rel=1e-5)
