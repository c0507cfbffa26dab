"""Real MPI: the number of ranks changes nothing but the speed."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import snpsel
from tests.support import (
    column,
    imputed,
    make_study,
    read_tsv,
    run_simulator,
    write_fileset,
    write_table,
)


def assert_same_selection(out, expected):
    found = read_tsv(f"{out}.selected.tsv")
    assert list(found["SNP"]) == expected.selected["SNP"].to_pylist() != []
    assert list(read_tsv(f"{out}.path.tsv")["SNP"]) == expected.path["SNP"].to_pylist()
    for name in ("BETA", "SE", "BETA_COMBLR"):
        assert_allclose(found[name], column(expected.selected, name), rtol=0, atol=1e-6)


@pytest.mark.parametrize("combine", ["pooled", "fisher"])
@pytest.mark.parametrize(
    ("mpi", "ranks"), [*(("mpich", k) for k in (1, 2, 3, 5)), ("open_mpi", 2)], indirect=["mpi"]
)
def test_select(mpi, cohort, alone, tmp_path, ranks, combine):
    options = cohort | {"combine": combine, "holdout": 0.1}
    mpi(ranks, "select", **options, out=tmp_path / "o")
    assert_same_selection(tmp_path / "o", alone(**options))
    record = json.loads((tmp_path / "o.run.json").read_text())
    assert record["ranks"] == len(record["per_rank"]) == ranks
    assert all(
        rank["busy_seconds"] > 0 and (rank["bytes_sent"] > 0) == (ranks > 1)
        for rank in record["per_rank"]
    )


@pytest.mark.parametrize("combine", ["pooled", "fisher"])
@pytest.mark.parametrize(
    "more", [{"set_size": 700}, {"set_size": 200, "sets_per_group": 3, "pheno_name": "QUANT"}]
)
def test_more_ranks_than_variants_or_sets(mpich, study, tmp_path, combine, more):
    (tmp_path / "three").write_text("v2 v4 v20")
    options = study.options(extract=tmp_path / "three", combine=combine, alpha=1e-3) | more
    mpich(4, "select", **options, out=tmp_path / "o")
    assert_same_selection(tmp_path / "o", snpsel.select(**options))


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A skewed trait, held and lead variants with missing calls, two arrays and a tagged pair."""
    folder, rng, n = tmp_path_factory.mktemp("awkward"), np.random.default_rng(0), 6000
    g = rng.binomial(2, np.repeat([0.3, 0.1, 0.004], [20, 4, 200]), (n, 224)) * 1.0
    g[:, 22] = np.where(rng.random(n) < 0.1, g[:, 23], np.minimum(g[:, 20] + g[:, 21], 2))
    typed = np.arange(n) % 3 == 0
    y = g[:, [0, 2, 10, 20, 21]] @ [2, 2, 1.2, 1.8, 1.8] + rng.lognormal(0.5 * typed, 1)
    g[:, :4] = np.where(rng.random((n, 4)) < 0.05, np.nan, g[:, [0, 0, 2, 2]])
    g[~typed, 10:20] = np.nan
    (folder / "held").write_text("v0")
    return {
        "bfile": write_fileset(folder / "x", g),
        "pheno": write_table(folder / "y", Y=y),
        "condition": folder / "held",
    }


@pytest.mark.parametrize("more", [{}, {"combine": "fisher"}, {"method": "pass", "iterations": 12}])
def test_corrected_tests(mpich, awkward, tmp_path, more):
    options = awkward | more | {"set_size": 2000, "sets_per_group": 2}
    expected = snpsel.select(**options, out=tmp_path / "one")
    assert set(expected.selected["SNP"].to_pylist()) - {"v2", "v3"} == {"v10", "v20", "v21"}
    assert {"SPA", "called_only", "collinear"} <= set(expected.scan["NOTE"].to_pylist())
    mpich(4, "select", **options, out=tmp_path / "o")
    assert_same_selection(tmp_path / "o", expected)
    for kind in ("scan", "proxies", "path"):
        assert_frame_equal(
            *(read_tsv(tmp_path / f"{out}.{kind}.tsv") for out in ("o", "one")), rtol=1e-4
        )


def test_scan_predict_and_simulate(mpi, study, tmp_path):
    one, three = tmp_path / "one", tmp_path / "three"
    snpsel.scan(**study.options("BINARY,QUANT"), out=one)
    mpi(3, "scan", **study.options("BINARY,QUANT"), out=three)
    shape = {"cases": 500, "controls": 501, "variants": 9000, "disease_locus": "snp4000:2:4"}
    run_simulator("genotypes", **shape, out=one)
    mpi(3, "simulate", "genotypes", **shape, out=three)
    for suffix in (".BINARY.scan.tsv", ".QUANT.scan.tsv", ".bed", ".bim", ".fam"):
        assert one.with_suffix(suffix).read_bytes() == three.with_suffix(suffix).read_bytes()

    snpsel.select(**study.options(), out=one)
    expected = snpsel.predict(**study.options(), model=f"{one}.model.json").scores
    done = mpi(3, "predict", **study.options(), model=f"{one}.model.json", out=three)
    assert_allclose(
        read_tsv(f"{three}.scores.tsv")["PREDICTION"], column(expected, "PREDICTION"), rtol=1e-8
    )
    assert done.stdout.count("Wrote") == 1


def test_populations_and_sibships_and_the_structure_test(mpi, tmp_path):
    shape = {"samples": 701, "variants": 9000, "populations": 3, "sibs": 4, "missing_rate": 0.01}
    run_simulator("genotypes", **shape, out=tmp_path / "one")
    mpi(3, "simulate", "genotypes", **shape, out=tmp_path / "three")
    assert (tmp_path / "one.bed").read_bytes() == (tmp_path / "three.bed").read_bytes()
    run_simulator("phenotype", bfile=tmp_path / "one", out=tmp_path / "one")
    options = {"bfile": tmp_path / "one", "pheno": tmp_path / "one.pheno", "pheno_name": "QUANT"}
    mpi(3, "scan", **options, out=tmp_path / "three")
    found = json.loads((tmp_path / "three.run.json").read_text())["structure"]
    assert found == snpsel.scan(**options).record["structure"]


def test_signal_on_one_chromosome_is_dealt_out_evenly(mpich, tmp_path):
    study = make_study(tmp_path / "x", n=6000, m=900, seed=0)
    y = imputed(study.genotypes[:, :300:12]).sum(axis=1) + np.random.default_rng(0).normal(
        size=6000
    )
    mpich(
        3, "select", bfile=study.prefix, pheno=write_table(tmp_path / "y", Y=y), out=tmp_path / "o"
    )
    record = json.loads((tmp_path / "o.run.json").read_text())["pfbp"]
    before, after = (
        np.array(record["repartitions"][0][f"genotypes_by_rank_{when}"])
        for when in ("before", "after")
    )
    assert before.max() > 2.5 * before.mean()
    assert after.max() < 1.05 * after.mean()
    assert after.sum() == before.sum()
    packed_survivors = before.sum() / 4
    assert np.median(record["bytes_sent_by_iteration"]) < packed_survivors / 2


def test_swarms_and_segments(mpi, study, tmp_path):
    options = study.options(method="pass", criterion="aic", particles=40, iterations=9)
    mpi(2, "select", **options, out=tmp_path / "o")
    assert_same_selection(tmp_path / "o", snpsel.select(**options))
    options = study.options(measure="dcor", segments=3, repeats=2, probes=20)
    mpi(4, "screen", **options, out=tmp_path / "o")
    expected = snpsel.screen(**options)
    assert_allclose(
        read_tsv(tmp_path / "o.screen.tsv")["OMEGA"], column(expected.table, "OMEGA"), rtol=1e-5
    )
    assert (tmp_path / "o.kept.txt").read_text().split() == expected.kept
