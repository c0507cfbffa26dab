import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from tests.reference import plain
from tests.support import (
    chosen,
    column,
    imputed,
    make_study,
    random_genotypes,
    read_tsv,
    simulated,
    write_fileset,
    write_table,
)

OFF = {"no_early_drop": True, "no_early_stop": True, "no_early_return": True}


def steps(result):
    return list(zip(result.path["ACTION"].to_pylist(), result.path["SNP"].to_pylist(), strict=True))


def with_a_decoy(tmp_path, seed):
    """v0 follows the sum of two causal variants, so it enters first and has to leave."""
    study = make_study(tmp_path / "x", n=900, m=150 if seed else 30, seed=seed)
    rng, g = np.random.default_rng(seed), imputed(study.genotypes)
    y = 0.9 * g[:, 8] + 0.9 * g[:, 14] + 0.5 * g[:, 20] + rng.normal(size=900)
    decoy = g[:, 8] + g[:, 14] + rng.normal(0, 0.2, 900)
    study.genotypes[:, 0] = np.digitize(decoy, np.quantile(decoy, [0.3, 0.7]))
    study.traits = {"QUANT": y, "BINARY": (y > np.median(y)).astype(int)}
    write_fileset(study.prefix, study.genotypes)
    write_table(f"{study.prefix}.pheno", **study.traits)
    return study


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("trait", ["BINARY", "QUANT"])
def test_without_heuristics_it_is_plain_forward_backward(tmp_path, trait, seed):
    study = with_a_decoy(tmp_path, seed)
    expected = plain.forward_backward(study.traits[trait], study.z, imputed(study.genotypes), 0.01)
    result = snpsel.select(**study.options(trait, alpha=0.01, **OFF))
    assert steps(result) == [(action, f"v{j}") for action, j, _ in expected]
    assert_allclose(np.log(column(result.path, "P")), [step[2] for step in expected], atol=1e-3)


def test_the_backward_phase_removes_a_decoy(tmp_path):
    result = snpsel.select(**with_a_decoy(tmp_path, 1).options("QUANT", alpha=1e-4, **OFF))
    assert steps(result)[0] == ("add", "v0")
    assert ("remove", "v0") in steps(result)


@pytest.mark.parametrize("trait", ["BINARY", "QUANT"])
def test_the_joint_fit_matches_statsmodels(study, trait):
    result = snpsel.select(**study.options(trait))
    picked = [int(name[1:]) for name in chosen(result)]
    assert len(picked) >= 3
    y, x = study.traits[trait], np.column_stack([study.z, imputed(study.genotypes)[:, picked]])
    fit = plain.fit(y, x)
    p = fit.pvalues[4:]
    if trait == "BINARY":  # The likelihood ratio test, which is the one that selects.
        without = [plain.fit(y, np.delete(x, 4 + k, axis=1)).llf for k in range(len(picked))]
        p = stats.chi2.sf(2 * (fit.llf - np.array(without)), 1)
    assert_allclose(column(result.selected, "BETA"), fit.params[4:], rtol=1e-7)
    assert_allclose(column(result.selected, "SE"), fit.bse[4:], rtol=1e-5)
    assert_allclose(np.log(column(result.selected, "P")), np.log(p), rtol=1e-4)
    assert_allclose(column(result.selected, "P_MARGINAL"), column(result.scan, "P")[picked])


def test_ties_go_to_the_first_in_file_order(study, tmp_path):
    g = study.genotypes[:, [2, 20]]
    bfile = write_fileset(tmp_path / "x", np.hstack([2 - g, g, g]))
    for more in ({}, OFF, {"combine": "fisher"}):
        assert sorted(chosen(snpsel.select(**study.options("QUANT", bfile=bfile, **more)))) == [
            "v0",
            "v1",
        ]


@pytest.mark.parametrize("combine", ["pooled", "fisher"])
def test_null_traits_select_nothing(tmp_path, combine):
    options = simulated(tmp_path / "x", 3000, 3000, causal=0, covariates=2)
    for trait in ("BINARY", "QUANT"):
        more = {
            "pheno_name": trait,
            "covar": tmp_path / "x.covar",
            "out": tmp_path / "o",
            "holdout": 0.1,
        }
        snpsel.select(**(options | more), combine=combine)
        assert read_tsv(tmp_path / "o.selected.tsv").empty
        model = json.loads((tmp_path / "o.model.json").read_text())
        assert (model["variants"], len(model["terms"])) == ([], 2)


def test_the_cap_is_told_and_the_backward_phase_still_runs(study):
    result = snpsel.select(**study.options(max_vars=2))
    assert len(chosen(result)) == 2
    assert "backward" in result.trace["EVENT"].to_pylist()
    assert any("--max-vars" in warning for warning in result.record["warnings"])


def test_a_second_run_finds_what_matters_only_jointly(tmp_path):
    rng = np.random.default_rng(0)
    g = random_genotypes(rng, 4000, 12, missing=0, ld=0.9)
    hidden = g[:, 1] - np.polyval(np.polyfit(g[:, 2], g[:, 1], 1), g[:, 2])
    files = {
        "bfile": write_fileset(tmp_path / "x", g[:, [1, 2, 7]]),
        "pheno": write_table(tmp_path / "y", Y=hidden + rng.normal(0, 0.5, 4000)),
    }
    assert chosen(snpsel.select(**files, runs=1)) == ["v0"]
    assert (
        chosen(snpsel.select(**files)) == chosen(snpsel.select(**files, runs="all")) == ["v0", "v1"]
    )


def test_a_separating_variant_gets_a_finite_effect(tmp_path):
    rng = np.random.default_rng(0)
    g, y = random_genotypes(rng, 1000, 6), rng.random(1000) < 0.2
    g[:, 3] = y & (rng.random(1000) < 0.25)
    result = snpsel.select(
        bfile=write_fileset(tmp_path / "x", g), pheno=write_table(tmp_path / "y", Y=y)
    )
    cells = np.histogram2d(g[:, 3], y * 1.0, 2)[0] + 0.5
    expected = np.log(cells[0, 0] * cells[1, 1] / cells[0, 1] / cells[1, 0])
    assert column(result.selected, "BETA") == pytest.approx([expected], abs=1e-3)
    assert column(result.scan, "BETA")[3] == pytest.approx(expected, abs=1e-3)
    assert "Firth" in result.scan["NOTE"][3].as_py()


def test_a_missing_call_does_not_hide_a_separation(study, tmp_path):
    carries = np.nan_to_num(study.genotypes[:, 2], nan=2) > 1
    result = snpsel.select(bfile=study.prefix, pheno=write_table(tmp_path / "y", Y=carries))
    assert "Firth" in result.scan["NOTE"][2].as_py()
    assert any("Firth" in warning for warning in result.record["warnings"])


def test_an_earlier_list_of_held_out_samples_goes(study, tmp_path):
    for holdout, expected in ((0.2, True), (0, False)):
        snpsel.select(**study.options(holdout=holdout, out=tmp_path / "o"))
        assert (tmp_path / "o.holdout.txt").exists() == expected
