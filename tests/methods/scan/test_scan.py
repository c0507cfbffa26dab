import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import snpsel
from tests.reference import plain
from tests.support import column, imputed, make_study, write_fileset, write_table


@pytest.mark.parametrize("trait", ["BINARY", "QUANT"])
def test_matches_statsmodels(study, trait):
    table = snpsel.scan(**study.options(trait, no_spa=True)).table
    y, g = study.traits[trait], imputed(study.genotypes)
    log_p = [plain.score_test(y, study.z, each)[0] for each in g.T]
    assert_allclose(-column(table, "NEG_LOG10_P") * np.log(10), log_p, rtol=1e-5, atol=1e-5)
    assert_array_equal(column(table, "N"), (~np.isnan(study.genotypes)).sum(axis=0))
    assert_allclose(column(table, "A1_FREQ"), g.mean(axis=0) / 2)
    exact = np.flatnonzero(column(table, "P") < (1e-4 if trait == "BINARY" else 2))
    assert len(exact) >= 3
    fits = [plain.fit(y, np.column_stack([study.z, g[:, j]])) for j in exact]
    assert_allclose(
        column(table, "BETA")[exact], [f.params[-1] for f in fits], rtol=1e-5, atol=1e-6
    )
    assert_allclose(column(table, "SE")[exact], [f.bse[-1] for f in fits], rtol=1e-5)
    assert_array_equal(np.sign(column(table, "STAT")), np.sign(column(table, "BETA")))


def test_without_covariates_it_is_the_trend_test(study):
    table = snpsel.scan(**study.options(covar=None)).table
    y = study.traits["BINARY"]
    trend = [len(y) * np.corrcoef(g, y)[0, 1] ** 2 for g in imputed(study.genotypes).T]
    assert_allclose(column(table, "STAT") ** 2, trend, rtol=1e-5, atol=1e-6)


def test_a_large_cohort_refits_hits_with_an_offset(tmp_path):
    study = make_study(tmp_path / "big", n=25000, m=24, seed=1)
    table = snpsel.scan(**study.options()).table
    for j in np.flatnonzero(column(table, "P") < 1e-4):
        fit = plain.fit(
            study.traits["BINARY"], np.column_stack([study.z, imputed(study.genotypes)[:, j]])
        )
        assert column(table, "BETA")[j] == pytest.approx(fit.params[-1], abs=0.2 * fit.bse[-1])
        assert column(table, "SE")[j] == pytest.approx(fit.bse[-1], rel=0.01)


def test_untested_variants_keep_their_rows(tmp_path):
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.4, (200, 7)).astype(float)
    g[:, 0], g[:, 1], g[:, 2], g[:, 3], g[:50, 4] = np.nan, 2, 0, 2, np.nan
    g[:4, 2], g[:12, 3] = 1, 1
    files = {
        "bfile": write_fileset(tmp_path / "x", g),
        "pheno": write_table(tmp_path / "y", Y=rng.normal(size=200)),
        "covar": write_table(tmp_path / "z", Z=g[:, 5]),
    }
    table = snpsel.scan(**files, maf=0.05, geno=0.2).table
    notes = ["all_missing", "monomorphic", "under_mac", "under_maf", "over_geno", "collinear", None]
    assert table["NOTE"].to_pylist() == notes
    assert table["P"].is_null().to_pylist() == [True] * 6 + [False]


def test_subsets_equal_a_smaller_fileset(study, tmp_path):
    (tmp_path / "keep").write_text("".join(f"f{i} i{i}\n" for i in range(1200)))
    (tmp_path / "remove").write_text("".join(f"f{i} i{i}\n" for i in range(0, 1501, 3)))
    (tmp_path / "extract").write_text(" ".join(f"v{j}" for j in range(50)))
    (tmp_path / "exclude").write_text("v3\nv45\n")
    subsets = {name: tmp_path / name for name in ("keep", "remove", "extract", "exclude")}
    found = snpsel.scan(**study.options("QUANT", chr="1,chr3", **subsets)).table
    rows = [i for i in range(1200) if i % 3]
    kept = [j for j in [*range(20), *range(40, 50)] if j not in (3, 45)]
    assert found["SNP"].to_pylist() == [f"v{j}" for j in kept]
    y, z, g = study.traits["QUANT"][rows], study.z[rows], imputed(study.genotypes[rows][:, kept])
    expected = [plain.fit(y, np.column_stack([z, each])).tvalues[-1] for each in g.T]
    assert_allclose(column(found, "STAT"), expected, atol=1e-5)


def test_condition_holds_variants_in_the_model(study, tmp_path):
    (tmp_path / "held").write_text("v2\nv30\n")
    table = snpsel.scan(**study.options("QUANT", condition=tmp_path / "held", chr=1)).table
    g = imputed(study.genotypes)
    assert table["NOTE"][2].as_py() == "collinear"
    expected = plain.fit(study.traits["QUANT"], np.column_stack([study.z, g[:, [2, 30, 3]]]))
    assert column(table, "STAT")[3] == pytest.approx(expected.tvalues[-1], abs=1e-5)


@pytest.mark.parametrize("trait", ["BINARY", "QUANT"])
def test_a_matrix_of_the_same_numbers_gives_the_same_tests(study, tmp_path, trait):
    frame = pd.DataFrame(study.genotypes * 1e-4 + 7, columns=[f"v{j}" for j in range(60)])
    frame.assign(IID=[f"i{i}" for i in range(len(frame))]).to_parquet(tmp_path / "x.parquet")
    dense = snpsel.scan(**study.options(trait, bfile=None, matrix=tmp_path / "x.parquet")).table
    packed = snpsel.scan(**study.options(trait)).table
    assert_allclose(column(dense, "STAT"), column(packed, "STAT"), atol=1e-5)
    assert_allclose(column(dense, "BETA") * 1e-4, column(packed, "BETA"), atol=1e-6)
    assert dense["BP"].null_count == dense["A1"].null_count == 60


def test_threads_do_not_change_a_bit(study):
    assert (
        snpsel.scan(**study.options(threads=1)).table
        == snpsel.scan(**study.options(threads=3)).table
    )
