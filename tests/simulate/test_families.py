"""Populations, sibships, and traits that differ between populations."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from snpsel import InputError
from snpsel.simulate import families
from tests.support import (
    populations_of,
    read_genotypes,
    read_tsv,
    run_simulator,
    sibships,
    thousand_genomes,
    write_fileset,
)


def cohort(prefix, **options):
    run_simulator("genotypes", **options, out=prefix)
    return read_genotypes(prefix), pd.read_csv(f"{prefix}.fam", sep="\t", header=None)[0]


def hudson(a, b):
    """Bhatia and others' (2013) ratio of averages."""
    p, q = a.mean(axis=0) / 2, b.mean(axis=0) / 2
    sampling = p * (1 - p) / (2 * len(a) - 1) + q * (1 - q) / (2 * len(b) - 1)
    return ((p - q) ** 2 - sampling).sum() / (p * (1 - q) + q * (1 - p)).sum()


def neighbours_r2(g):
    common = g[:, np.abs(g.mean(axis=0) - 1) < 0.9]
    x = (common - common.mean(axis=0)) / common.std(axis=0)
    return np.mean((x[:, 1:] * x[:, :-1]).mean(axis=0) ** 2)


@pytest.mark.parametrize("fst", [0.01, 0.1])
@pytest.mark.parametrize("is_real", [False, True])
def test_populations_have_the_fst_and_keep_the_ld(tmp_path, fst, is_real):
    shape = {"variants": 4000} | (thousand_genomes() if is_real else {})
    g, fids = cohort(tmp_path / "o", **shape, samples=1500, populations=5, fst=fst)
    parts = [g[populations_of(fids) == k] for k in range(1, 6)]
    assert [len(part) for part in parts] == [300] * 5
    found = np.mean([hudson(a, b) for a, b in combinations(parts, 2)])
    assert found == pytest.approx(fst, rel=0.2 if is_real else 0.1)  # The real sites span few Mb.
    plain, _ = cohort(tmp_path / "plain", **shape, samples=300)
    assert 0.9 < np.mean([neighbours_r2(part) for part in parts]) / neighbours_r2(plain) < 1.5


def test_sibs_share_as_much_as_real_ones(tmp_path):
    g, _ = cohort(tmp_path / "o", samples=800, variants=12000, sibs=2)
    g = g[:, np.abs(g.mean(axis=0) - 1) < 0.8]
    # Sibs have the same genotype wherever they share both haplotypes.
    differences = ((g[::2] - g[1::2]) ** 2).mean(axis=1)
    strangers = ((g[2::2] - g[1:-1:2]) ** 2).mean(axis=1)
    shared = 1 - differences / strangers.mean()
    assert shared.mean() == pytest.approx(0.5, abs=0.01)
    # Visscher and others (2006) found 0.036. Without crossovers it would be 0.08.
    assert 0.03 < np.sqrt(shared.var() - strangers.var() / strangers.mean() ** 2 / 2) < 0.05


def test_a_large_sibship_segregates_as_mendel_says(tmp_path):
    g, _ = cohort(tmp_path / "o", samples=4000, variants=1000, sibs=4000)
    found = np.array([(g == k).mean(axis=0) for k in range(3)]).T
    crosses = np.array([[4, 0, 0], [2, 2, 0], [0, 4, 0], [1, 2, 1], [0, 2, 2], [0, 0, 4]]) / 4
    nearest = np.abs(found[:, None] - crosses).max(axis=2).argmin(axis=1)
    assert len(set(nearest)) == len(crosses)
    assert np.abs(found - crosses[nearest]).max() < 0.04  # Five standard errors.
    assert not found[crosses[nearest] == 0].any()


def test_labels_gaps_and_the_same_bytes_however_the_work_is_cut(tmp_path, monkeypatch):
    shape = {"samples": 1003, "variants": 5000, "sibs": 3, "populations": 4, "missing_rate": 0.05}
    g, fids = cohort(tmp_path / "a", **shape, threads=1)
    assert fids.value_counts(sort=False).tolist() == [3] * 334 + [1]
    assert fids.iloc[[0, -1]].tolist() == ["pop1_fam1", "pop4_fam335"]
    assert np.ptp(np.bincount(populations_of(fids))[1:]) <= 3
    gaps = np.isnan(g)
    assert gaps.mean() == pytest.approx(0.05, rel=0.01)
    assert (gaps[:-1:3] & gaps[1::3]).mean() == pytest.approx(0.05**2, rel=0.1)
    monkeypatch.setattr(families, "PIECE_BYTES", 1)
    run_simulator("genotypes", **shape, threads=3, out=tmp_path / "b")
    assert (tmp_path / "a.bed").read_bytes() == (tmp_path / "b.bed").read_bytes()


@pytest.mark.parametrize("is_labelled", [True, False])
def test_a_trait_shifts_between_populations(tmp_path, is_labelled):
    prefix = tmp_path / "o"
    g, fids = cohort(prefix, samples=2000, variants=3000, populations=2, fst=0.1)
    chromosomes = pd.read_csv(f"{prefix}.bim", sep="\t", header=None, index_col=1)[0]
    if not is_labelled:
        (tmp_path / "o.fam").write_text("".join(f"f i{i} 0 0 0 -9\n" for i in range(len(g))))
    trait = {"h2": 0.3, "population_h2": 0.2, "causal_chr": "1-3,chr7"}
    run_simulator("phenotype", bfile=prefix, **trait, out=prefix)
    assert set(chromosomes[read_tsv(f"{prefix}.truth.tsv")["SNP"]]) == {1, 2, 3, 7}
    table = read_tsv(f"{prefix}.pheno")
    assert table["QUANT"].var(ddof=0) == pytest.approx(1, abs=1e-4)
    assert table["GENETIC"].var(ddof=0) == pytest.approx(0.3, abs=1e-4)
    means = (table["QUANT"] - table["GENETIC"]).groupby(populations_of(fids)).mean()
    assert means.var(ddof=0) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fst": 0.1}, "--fst needs --populations"),
        ({"sibs": 2, "cases": 10}, "not with --cases"),
        ({"samples": 8, "sibs": 4, "populations": 3}, "more than the number of families, 2"),
    ],
)
def test_cohorts_that_cannot_be_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run_simulator("genotypes", **options, out=tmp_path / "o")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population_h2": 0.4}, "add up to more than 1"),
        ({"population_h2": 0.3}, "too few common variants"),
        ({"causal_chr": 9}, "--causal-chr 9 matches no variant"),
        ({"causal_chr": 1}, "10 variants on --causal-chr"),
    ],
)
def test_traits_that_cannot_be_are_refused(tmp_path, options, message):
    prefix = write_fileset(
        tmp_path / "x", np.random.default_rng(0).integers(3, size=(50, 30)) * 1.0
    )
    with pytest.raises(InputError, match=message):
        run_simulator("phenotype", bfile=prefix, **options, out=tmp_path / "o")


def test_the_shared_design_has_its_major_variants_and_cases(tmp_path):
    options, majors = sibships(tmp_path / "o", samples=1000, variants=2000, major=5, small=200)
    table = read_tsv(options["pheno"])
    assert [(table[name] == 2).sum() for name in ("BINARY20", "BINARY1")] == [200, 10]
    assert len(set(majors)) == 5
