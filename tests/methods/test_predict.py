import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import snpsel
from tests.reference import plain
from tests.support import EXAMPLE, ROOT, chosen, column, imputed, plink, read_tsv


@pytest.mark.parametrize("trait", ["BINARY", "QUANT"])
def test_predictions_are_the_fitted_values(study, tmp_path, trait):
    (tmp_path / "held").write_text("v2\n")
    result = snpsel.select(**study.options(trait, condition=tmp_path / "held", out=tmp_path / "o"))
    picked = [2, *(int(snp[1:]) for snp in chosen(result))]
    y, g = study.traits[trait], imputed(study.genotypes)[:, picked]
    fit = plain.fit(y, np.column_stack([study.z, g]))
    for model in (tmp_path / "o.model.json", result.model):
        found = snpsel.predict(**study.options(trait), model=model)
        assert_allclose(column(found.scores, "PREDICTION"), fit.predict(), rtol=1e-6)
        assert_allclose(column(found.scores, "SCORE"), g @ fit.params[4:], atol=1e-6)
    assert_array_equal(
        column(found.scores, "N_CALLED"), (~np.isnan(study.genotypes[:, picked])).sum(axis=1)
    )
    if trait == "QUANT":
        assert found.metrics == pytest.approx({"R2": fit.rsquared})
    else:
        assert found.metrics["ACCURACY"] == np.mean((fit.predict() > 0.5) == y)


def test_comblr_weights_and_absent_covariates(study):
    result = snpsel.select(**study.options())
    found = snpsel.predict(bfile=study.prefix, model=result.model, weights="comblr").scores
    g = imputed(study.genotypes)[:, [int(snp[1:]) for snp in chosen(result)]]
    assert_allclose(column(found, "SCORE"), g @ column(result.selected, "BETA_COMBLR"), atol=1e-12)
    assert found["PREDICTION"].null_count == len(found)


def test_plink2_score_gives_the_same_scores(study, tmp_path):
    out = tmp_path / "o"
    snpsel.select(**study.options(out=out))
    snpsel.predict(bfile=study.prefix, model=f"{out}.model.json", out=out)
    score = "--score", f"{out}.weights.tsv", "header", "cols=+scoresums"
    plink("plink2", "--bfile", study.prefix, *score, "--out", out)
    expected = pd.read_csv(f"{out}.sscore", sep="\t")["SCORE1_SUM"]
    assert_allclose(read_tsv(f"{out}.scores.tsv")["SCORE"], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:300], "not a whole snpsel model"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "Upgrade"),
        (lambda text: text.replace('"comblr"', '"other"'), "lacks 'comblr'"),
        (lambda text: "[]", "not a whole snpsel model"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, damage, message):
    (tmp_path / "m.json").write_text(damage((ROOT / "tests/samples/v1.model.json").read_text()))
    with pytest.raises(snpsel.InputError, match=message):
        snpsel.predict(bfile=EXAMPLE, model=tmp_path / "m.json")
