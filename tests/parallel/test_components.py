"""Components and projection on real MPI ranks."""

import pytest
from numpy.testing import assert_allclose

import snpsel
from tests.ancestry import populations, scores
from tests.support import chosen, column, read_tsv


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Two ranks' parts of markers, on three chromosomes, so that some ranks have nothing to do."""
    return populations(tmp_path_factory.mktemp("wide") / "x", n=301, m=6000, seed=1)


def test_pca(mpich, wide, tmp_path):
    alone = snpsel.pca(bfile=wide.prefix)
    mpich(4, "pca", bfile=wide.prefix, out=tmp_path / "o")
    assert list(read_tsv(tmp_path / "o.loadings.tsv")["SNP"]) == alone.loadings["SNP"].to_pylist()
    assert_allclose(read_tsv(tmp_path / "o.eigenvec").iloc[:, 2:], scores(alone), atol=1e-6)


def test_select_and_predict(mpich, wide, tmp_path):
    options = wide.options("QUANT")
    alone = snpsel.select(**options, pcs=3)
    mpich(2, "select", **options, pcs=3, out=tmp_path / "o")
    assert list(read_tsv(tmp_path / "o.selected.tsv")["SNP"]) == chosen(alone) != []
    mpich(2, "predict", **options, model=tmp_path / "o.model.json", out=tmp_path / "p")
    expected = column(snpsel.predict(**options, model=alone.model).scores, "PREDICTION")
    assert_allclose(read_tsv(tmp_path / "p.scores.tsv")["PREDICTION"], expected, atol=1e-6)
