"""The flags with which a workflow divides a study into jobs."""

import pytest
from numpy.testing import assert_allclose

import snpsel
from tests.support import chosen, column, read_tsv


def test_the_chromosomes_of_one_fit_add_up_to_the_scan(mouse, tmp_path):
    options = {"bfile": mouse} | {"mixed": True, "pcs": 2, "chr": "3,1"}
    fitted = snpsel.scan(**options, null_only=True, out=tmp_path / "o")
    assert not fitted.tables
    assert (tmp_path / "o.chromosomes.txt").read_text() == "1\n3\n"
    reuse = {"null": tmp_path / "o.null.npz", "project": tmp_path / "o.loadings.tsv"}
    whole = snpsel.scan(**options).table.to_pandas()
    for index, name in ((1, "1"), (2, "3")):
        part = snpsel.scan(**options, **reuse, chr_index=index).table
        assert_allclose(column(part, "STAT"), whole[whole["CHR"] == name]["STAT"], atol=1e-4)
    with pytest.raises(snpsel.InputError, match="lie on 2 chromosomes"):
        snpsel.scan(**options, **reuse, chr_index=3)


def test_a_model_with_projected_components_scores_the_same(ancestry, tmp_path):
    first = snpsel.select(**ancestry.options(pcs=2, out=tmp_path / "o"))
    again = snpsel.select(**ancestry.options(pcs=2, project=tmp_path / "o.loadings.tsv"))
    assert chosen(again) == chosen(first)
    scores = [snpsel.predict(bfile=ancestry.prefix, model=r.model).scores for r in (first, again)]
    assert_allclose(*(column(each, "PREDICTION") for each in scores), atol=1e-4)


@pytest.mark.parametrize(
    ("wrong", "needed"), [({"null_only": True}, "--mixed"), ({"project": "x"}, "--pcs")]
)
def test_a_flag_that_needs_another(wrong, needed):
    with pytest.raises(snpsel.InputError, match=needed):
        snpsel.scan(bfile="absent", **wrong)


def test_held_out_narrows_what_keep_lists(study, tmp_path):
    model = snpsel.select(**study.options(holdout=0.2, out=tmp_path / "o")).model
    (tmp_path / "keep").write_text("".join(f"f{k} i{k}\n" for k in range(700)))
    lists = {"keep": tmp_path / "keep", "held_out": tmp_path / "o.holdout.txt"}
    scored = snpsel.predict(**study.options(), model=model, **lists).scores["IID"].to_pylist()
    assert scored == [iid for iid in read_tsv(lists["held_out"])["IID"] if int(iid[1:]) < 700]
