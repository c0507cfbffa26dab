"""A model's variants in another cohort: what is matched, and what is said."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import snpsel
from tests.support import column, read_tsv, write_fileset, write_table

NAMES = {
    "chromosome": ["1", "1", "2", "XY"],
    "sid": ["v0", "v1", "v2", "v3"],
    "allele_1": ["AT", "A", "A", "A"],
    "allele_2": ["A", "G", "G", "G"],
}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("trained"), np.random.default_rng(0)
    g = rng.binomial(2, 0.2, (800, 4)) * 1.0
    pheno = write_table(folder / "y", Y=g @ [4, 3, 2, 1] + rng.normal(size=800))
    return g, snpsel.select(bfile=write_fileset(folder / "x", g, **NAMES), pheno=pheno).model


def scored(trained, folder, g=None, **changes):
    bfile = write_fileset(folder / "x", trained[0] if g is None else g, **NAMES | changes)
    result = snpsel.predict(bfile=bfile, model=trained[1], out=folder / "o")
    return read_tsv(folder / "o.variants.tsv").set_index("SNP"), " ".join(result.record["warnings"])


@pytest.mark.parametrize(("name", "status"), [("other", "absent"), ("v0", "swapped")])
def test_only_its_id_tells_an_insertion_from_a_deletion(trained, tmp_path, name, status):
    g = trained[0].copy()
    g[:, 0] = 2 - g[:, 0]
    turned = {"allele_1": ["A"] * 4, "allele_2": ["AT", "G", "G", "G"]}
    table, said = scored(trained, tmp_path, g, sid=[name, "v1", "v2", "v3"], **turned)
    assert list(table["STATUS"]) == [status, "same", "same", "same"]
    assert ("'v0'" in said) == (status == "absent")


def test_an_id_that_spells_the_position_does_not_vouch(trained, tmp_path):
    g, model = trained
    ids = [[f"1:{position}" for position in model.variants["BP"]]]
    model = replace(model, variants=model.variants.set_column(1, "SNP", ids))
    turned = {"allele_1": ["A"] * 4, "allele_2": ["AT", "G", "G", "G"]}
    table, _ = scored((g, model), tmp_path, sid=[f"1:{k}000" for k in range(1, 5)], **turned)
    assert list(table["STATUS"]) == ["absent", "same", "same", "same"]


@pytest.mark.parametrize("name", ["X", "23", "25", "PAR1", "chrX"])
def test_x_matches_its_pseudo_autosomal_names(trained, tmp_path, name):
    table, said = scored(trained, tmp_path, chromosome=["1", "1", "2", name], sid=list("abcd"))
    assert (list(table["FOUND_SNP"]), said) == (list("abcd"), "")
    assert_allclose(table["FREQ_HERE"], trained[0].mean(axis=0) / 2, rtol=1e-5)


def test_frequencies_that_are_reversed_or_far(trained, tmp_path):
    g = trained[0].copy()
    g[:, 1] = 2 - g[:, 1]
    g[:, 2] = np.random.default_rng(1).binomial(2, 0.5, 800)
    table, said = scored(trained, tmp_path, g)
    assert list(table["NOTE"].fillna("")) == ["", "freq_reversed", "freq_far", ""]
    assert "reversed" in said and "far from" in said
    assert scored(trained, tmp_path, g[:2])[1] == ""  # Two people say nothing of frequencies.


@pytest.mark.parametrize("labels", ["12", "AB"])
def test_alleles_that_are_mere_labels(trained, tmp_path, labels):
    alleles = {"allele_1": [labels[0]] * 4, "allele_2": [labels[1]] * 4}
    bfile = write_fileset(tmp_path / "x", trained[0], **alleles)
    pheno = write_table(tmp_path / "y", Y=trained[0][:, 0] + np.sin(np.arange(800)))
    result = snpsel.predict(bfile=bfile, model=snpsel.select(bfile=bfile, pheno=pheno).model)
    assert f"coded {labels[0]}/{labels[1]}" in result.record["warnings"][0]
    assert len(column(result.variants, "STATUS")) == 1


@pytest.mark.parametrize("xchr_model", [1, 2])
def test_the_variance_that_is_lacking_on_x_and_y(tmp_path, xchr_model):
    rng = np.random.default_rng(0)
    is_man = np.arange(6000) % 2 == 0
    g = rng.binomial(2, 0.4, (6000, 3)) * 1.0
    g[is_man, 1:] = 2 * rng.binomial(1, 0.4, (3000, 2))
    g[~is_man, 2] = np.nan
    files = {"chromosome": ["1", "X", "Y"], "sex": 2 - is_man}
    bfile = write_fileset(tmp_path / "x", g, **files)
    y = np.where(np.isnan(g), 0.8, g).sum(axis=1) + rng.normal(size=6000)
    model = snpsel.select(
        bfile=bfile, pheno=write_table(tmp_path / "y", Y=y), xchr_model=xchr_model
    ).model
    whole = column(snpsel.predict(bfile=bfile, model=model).scores, "SCORE")
    for name in "XY":
        result = snpsel.predict(bfile=bfile, model=model, not_chr=name)
        lost = whole - column(result.scores, "SCORE")
        for sex in (is_man, ~is_man):  # The sexes' means are no part of it.
            lost[sex] -= lost[sex].mean()
        within = (whole[is_man].var() + whole[~is_man].var()) / 2
        share = result.record["model_variants"]["variance_lacking"]
        assert share == pytest.approx(lost.var() / within, abs=0.02)
