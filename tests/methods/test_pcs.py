"""--pcs in scan and select, and models that hold components."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel.output.checkpoint import CheckpointFile
from tests.ancestry import scores
from tests.reference import plain
from tests.support import chosen, cli, column, imputed, write_fileset, write_table


def assert_same_scan(found, expected):
    for name in ("BETA", "SE", "STAT"):
        assert_allclose(column(found, name), column(expected, name), rtol=1e-5, atol=1e-5)


def predictions(**options):
    return column(snpsel.predict(**options).scores, "PREDICTION")


@pytest.fixture(scope="module")
def components(ancestry):
    return scores(snpsel.pca(bfile=ancestry.prefix, pcs=3))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("pcs") / "o"


@pytest.fixture(scope="module")
def selection(ancestry, out):
    return snpsel.select(**ancestry.options(covar=None, pcs=3, out=out))


@pytest.mark.parametrize("mixed", [False, True])
def test_a_scan_equals_one_with_the_eigenvec_as_covariates(ancestry, tmp_path, mixed):
    (tmp_path / "gone").write_text("".join(f"f{i} i{i}\n" for i in range(0, 90, 3)))
    (tmp_path / "held").write_text("v5\n")
    cohort = {"bfile": ancestry.prefix, "remove": tmp_path / "gone"}
    options = ancestry.options("BINARY,QUANT", covar=None, chr=1, mixed=mixed) | cohort
    options["condition"] = tmp_path / "held"
    found = snpsel.scan(**options, pcs=3, out=tmp_path / "o")
    snpsel.pca(**cohort, pcs=3, out=tmp_path / "p")
    for suffix in ("eigenvec", "eigenval", "loadings.tsv"):
        assert (tmp_path / f"o.{suffix}").read_bytes() == (tmp_path / f"p.{suffix}").read_bytes()
    for trait, table in found.tables.items():
        alone = options | {"pheno_name": trait, "covar": tmp_path / "o.eigenvec"}
        assert_same_scan(table, snpsel.scan(**alone).table)


def test_select_with_holdout_equals_one_with_the_eigenvec(ancestry, selection, out):
    options = ancestry.options("QUANT", covar=None, holdout=0.2)
    found = snpsel.select(**options, pcs=3)
    expected = snpsel.select(**options | {"covar": f"{out}.eigenvec"})
    assert chosen(found) == chosen(expected) != []
    assert_allclose(column(found.selected, "BETA"), column(expected.selected, "BETA"), rtol=1e-6)
    assert_allclose(column(found.path, "R2"), column(expected.path, "R2"), rtol=1e-6)


def test_resume(ancestry, selection, tmp_path, monkeypatch):
    options = ancestry.options(covar=None, pcs=3, out=tmp_path / "o", resume=True)
    save = CheckpointFile.save

    def save_and_stop(self, state):
        save(self, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(CheckpointFile, "save", save_and_stop)
        snpsel.select(**options)
    assert [path.name for path in tmp_path.iterdir()] == ["o.checkpoint.json"]
    with pytest.raises(snpsel.InputError, match="made from other covariates"):
        snpsel.select(**options | {"pcs": 2})
    resumed = snpsel.select(**options)
    assert resumed.record["checkpoint"]["resumed_after_iteration"] is not None
    assert chosen(resumed) == chosen(selection)


def test_predictions_are_the_fitted_values(ancestry, selection, components, out):
    g = imputed(ancestry.genotypes)[:, [int(snp[1:]) for snp in chosen(selection)]]
    fit = plain.fit(ancestry.traits["BINARY"], np.column_stack([np.ones(len(g)), components, g]))
    in_memory = snpsel.predict(bfile=ancestry.prefix, model=selection.model)
    assert_allclose(column(in_memory.scores, "PREDICTION"), fit.predict(), atol=1e-6)
    assert not in_memory.record["warnings"]
    stored = snpsel.predict(bfile=ancestry.prefix, model=f"{out}.model.json")
    assert stored.scores.equals(in_memory.scores)


def test_predict_takes_components_from_all_variants_or_another_fileset(
    ancestry, selection, tmp_path
):
    expected = predictions(bfile=ancestry.prefix, model=selection.model)
    assert_allclose(predictions(bfile=ancestry.prefix, model=selection.model, chr=1), expected)
    few = write_fileset(tmp_path / "x", ancestry.genotypes[:50, :60], chromosome=["1"] * 60)
    with pytest.raises(snpsel.InputError, match=r"only 60 of the components'.*--grm-bfile"):
        predictions(bfile=few, model=selection.model)
    found = predictions(bfile=few, model=selection.model, grm_bfile=ancestry.prefix)
    assert_allclose(found, expected[:50])


def test_a_covariate_called_pc1_is_another_one(ancestry, components, tmp_path):
    age = ancestry.covariates["AGE"]
    options = ancestry.options(covar=write_table(tmp_path / "c", PC1=age))
    found = snpsel.select(**options, pcs=3, out=tmp_path / "o")
    assert "'snpsel_PC1'" in found.record["warnings"][0]
    both = write_table(tmp_path / "d", AGE=age, **dict(zip("ABC", components.T, strict=True)))
    expected = snpsel.select(**ancestry.options(covar=both))
    assert_same_scan(found.scan, expected.scan)
    assert_allclose(
        predictions(**options, model=tmp_path / "o.model.json"),
        predictions(**ancestry.options(covar=both), model=expected.model),
        atol=1e-6,
    )


@pytest.mark.parametrize(("given", "version"), [("PC2", 2), ("PC1,PC2,PC3", 1)])
def test_components_that_are_covariates_already(ancestry, selection, out, tmp_path, given, version):
    options = ancestry.options(covar=f"{out}.eigenvec", covar_name=given)
    found = snpsel.select(**options, pcs=3, out=tmp_path / "o")
    assert "collinear with others" in found.record["warnings"][1]
    assert json.loads((tmp_path / "o.model.json").read_text())["format_version"] == version
    expected = predictions(bfile=ancestry.prefix, model=selection.model)
    assert_allclose(predictions(**options, model=found.model), expected, atol=1e-6)


def test_what_cannot_take_components(ancestry, tmp_path):
    with pytest.raises(snpsel.InputError, match="welch cannot allow for --pcs"):
        snpsel.scan(**ancestry.options(covar=None, pcs=3, test="welch"))
    few = write_table(tmp_path / "y", Y=np.arange(8.0) ** 2)
    with pytest.raises(snpsel.InputError, match=r"only 8 samples.*--pcs"):
        snpsel.scan(bfile=ancestry.prefix, pheno=few, pcs=10)


@pytest.mark.parametrize(
    "damage",
    [
        lambda own: {"loadings": own["loadings"][:-400]},
        lambda own: {"loadings": own["loadings"][:9000] + "A" * 8 + own["loadings"][9008:]},
        lambda own: {"loadings": 3},
        lambda own: {"covariates": ["PC1"]},
    ],
)
def test_damaged_components_are_refused(ancestry, selection, tmp_path, damage):
    model = json.loads(selection.model.to_json())
    model["components"] |= damage(model["components"])
    (tmp_path / "m").write_text(json.dumps(model))
    with pytest.raises(snpsel.InputError, match="not a whole snpsel model"):
        snpsel.predict(bfile=ancestry.prefix, model=tmp_path / "m")


def test_export(selection, out):
    cli("export", "pgs-catalog", out)
    rows = out.with_suffix(".pgs-catalog.txt").read_text().splitlines()[-len(selection.weights) :]
    assert_allclose([float(row.split("\t")[-1]) for row in rows], column(selection.weights, "BETA"))
