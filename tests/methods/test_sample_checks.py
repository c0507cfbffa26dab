"""snpsel qc, --king-cutoff, and the warning of duplicates."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel.genotypes import kinship
from snpsel.stats import graphs
from tests.families import sibling_genotypes
from tests.support import EXAMPLE, cli, plink, read_tsv, write_fileset, write_table

N, M, ON_X = 402, 6600, 600
COPIES = {400: 8, 401: 8, 399: 20}  # Each sample, and the one that it repeats.
WRONG_SEX, CONTAMINATED, FEW_CALLS, FOREIGN = 30, 41, 52, 63


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Sibships of four, with one of each fault."""
    rng = np.random.default_rng(0)
    g = sibling_genotypes(rng, 101, M, fst=0.002, ld=0.3)[0][:N]
    sex = 1 + np.arange(N) % 2
    on_x = rng.uniform(0.2, 0.8, ON_X)
    g[:, -ON_X:] = np.where(
        sex[:, None] == 1, 2 * (rng.random((N, ON_X)) < on_x), rng.binomial(2, on_x, (N, ON_X))
    )
    frequency = g.mean(axis=0) / 2
    g[CONTAMINATED, :-ON_X][rng.random(M - ON_X) < 0.2] = 1
    far = rng.beta(frequency * 1.5, (1 - frequency) * 1.5)
    g[FOREIGN, :-ON_X] = rng.binomial(2, far[:-ON_X])
    for copy, original in COPIES.items():
        g[copy], sex[copy] = g[original], sex[original]
        g[copy, rng.choice(M - ON_X, 20)] = 1
    g[rng.random(g.shape) < 0.005] = np.nan
    g[8, rng.random(M) < 0.02] = np.nan
    g[FEW_CALLS, rng.random(M) < 0.3] = np.nan
    sex[WRONG_SEX] = 3 - sex[WRONG_SEX]
    chromosome = np.append(1 + np.arange(M - ON_X) // 600, [23] * ON_X).astype(str)
    prefix = tmp_path_factory.mktemp("qc") / "x"
    write_fileset(
        prefix, g, chromosome=chromosome, sex=sex, bp_position=3_000_000 + 1000 * np.arange(M)
    )
    return prefix, g


def assert_as_plink(prefix, out, least, **options):
    snpsel.qc(bfile=prefix, out=out, king_table_filter=least, **options)
    plink(
        "plink2",
        "--bfile",
        prefix,
        "--make-king-table",
        "--king-table-filter",
        least,
        "--out",
        f"{out}-plink",
    )
    found, expected = read_tsv(f"{out}.kin0"), read_tsv(f"{out}-plink.kin0")
    assert len(expected) > 100
    pd.testing.assert_frame_equal(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("least", [0.0884, 0.005])
def test_kinship_is_plinks(cohort, tmp_path, least):
    assert_as_plink(cohort[0], tmp_path / "o", least)


def test_kinship_from_a_screen_of_some_variants_and_in_batches(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(kinship, "MOST_STAGES", 1)
    monkeypatch.setattr(kinship, "MOST_WAITING", 5000)
    assert_as_plink(cohort[0], tmp_path / "o", 0.0884, threads=1)


def test_each_fault_is_found_and_nothing_else(cohort, tmp_path):
    prefix, _ = cohort
    done = cli("qc", bfile=prefix, out=tmp_path / "o")
    assert "i8 = i400" in " ".join(done.stderr.split())
    table = read_tsv(tmp_path / "o.samples.tsv")
    notes = table.NOTE.dropna().to_dict()
    assert "ancestry" in notes.pop(FOREIGN)
    expected = dict.fromkeys([*COPIES, *COPIES.values()], "duplicate")
    assert notes == expected | {
        WRONG_SEX: "sex",
        CONTAMINATED: "heterozygosity",
        FEW_CALLS: "calls",
    }
    plink("plink2", "--bfile", prefix, "--het", "--missing", "--out", tmp_path / "p")
    assert_allclose(table.F, read_tsv(tmp_path / "p.het").F, atol=2e-3)
    assert_allclose(table.CALL_RATE, 1 - read_tsv(tmp_path / "p.smiss").F_MISS, atol=1e-5)
    assert list(np.flatnonzero(table.SEX != table.SEX_FROM_X)) == [WRONG_SEX]
    removed = set(read_tsv(tmp_path / "o.remove.txt").IID)
    assert len(removed) == 7 and "i8" in removed and len(removed & {"i400", "i401"}) == 1
    again = snpsel.qc(bfile=prefix, remove=tmp_path / "o.remove.txt")
    assert len(again.samples) == N - 7 and not len(again.remove)
    cli("report", tmp_path / "o")
    assert "7 should be left out" in (tmp_path / "o.report.html").read_text()


def test_scan_and_select_warn_of_duplicates(cohort, tmp_path):
    y = np.random.default_rng(0).normal(size=N)
    options = {"bfile": cohort[0], "pheno": write_table(tmp_path / "y", Y=y), "autosome": True}
    for command in (snpsel.scan, snpsel.select):
        assert "genotypes of 3 samples" in " ".join(command(**options).record["warnings"])
    pruned = snpsel.scan(**options, king_cutoff=0.354).record
    assert "duplicates" not in pruned and pruned["samples"]["Y"]["kept"] == N - 3


def test_the_cutoff_keeps_as_many_as_it_can_and_cases_first(cohort, tmp_path):
    """Each sibship has one case. The sample from afar is nobody's sib."""
    y = (np.arange(N) % 4 == 1) & (np.arange(N) < 399)
    options = {"bfile": cohort[0], "pheno": write_table(tmp_path / "y", Y=1 + y), "chr": 1}
    facts = snpsel.scan(**options, king_cutoff=0.15).record["samples"]["Y"]
    assert (facts["kept"], facts["cases"]) == (101, 100)
    assert len(snpsel.pca(bfile=cohort[0], pcs=2, king_cutoff=0.15).eigenvec) == 101
    listed = snpsel.qc(bfile=cohort[0], king_cutoff=0.15)
    assert len(listed.samples) - len(listed.remove) == 100


def test_pruning_is_that_of_brute_force(monkeypatch):
    rng = np.random.default_rng(0)
    for _ in range(30):
        pairs = np.array(np.nonzero(np.triu(rng.random((9, 9)) < 0.3, 1)))
        worth = rng.integers(2, size=9) * 1.0
        sets = map(np.array, itertools.product([False, True], repeat=9))
        best = max((s.sum(), worth[s].sum()) for s in sets if not s[pairs].all(axis=0).any())
        kept = ~graphs.to_leave_out(9, pairs, worth)
        assert (kept.sum(), worth[kept].sum()) == best and not kept[pairs].all(axis=0).any()
        with monkeypatch.context() as patch:
            patch.setattr(graphs, "MOST_EXACT", 0)
            greedy = ~graphs.to_leave_out(9, pairs, worth)
        assert greedy.sum() >= best[0] - 1 and not greedy[pairs].all(axis=0).any()


def test_inbred_lines(tmp_path):
    rng = np.random.default_rng(0)
    g = 2.0 * (rng.random((120, 3000)) < rng.uniform(0.1, 0.9, 3000))
    g[1], g[3, :1500] = g[0], g[2, :1500]
    g[rng.random(g.shape) < 0.002] = 1
    prefix = write_fileset(tmp_path / "x", g, chromosome=(1 + np.arange(3000) // 500).astype(str))
    result = snpsel.qc(bfile=prefix)
    assert "inbred" in result.record["warnings"][0]
    assert result.kinship["IID1"].to_pylist() == ["i1", "i3"]
    assert_allclose(result.kinship["KINSHIP"], [0.5, 0.25], atol=0.03)
    assert result.remove["REASON"].to_pylist() == ["duplicate"]


def test_kinship_from_variants_in_close_ld_is_called_rough():
    """The example's people are unrelated, and its 3,000 SNPs span 15 Mb."""
    result = snpsel.qc(bfile=EXAMPLE)
    (warning,) = result.record["warnings"]
    stated = float(re.search(r"deviation of ([\d.]+)", warning)[1])
    every = snpsel.qc(bfile=EXAMPLE, king_table_filter=-1).kinship["KINSHIP"].to_numpy()
    assert stated == pytest.approx(every.std(), rel=0.25)


def test_a_list_of_nobody_to_remove_draws_no_warning(tmp_path):
    snpsel.qc(bfile=EXAMPLE, out=tmp_path / "o")
    assert read_tsv(tmp_path / "o.remove.txt").empty
    assert snpsel.pca(bfile=EXAMPLE, remove=tmp_path / "o.remove.txt").record["warnings"] == []


def test_too_few_variants(tiny):
    with pytest.raises(snpsel.InputError, match="Kinship takes genotypes at 100"):
        snpsel.qc(bfile=tiny)
