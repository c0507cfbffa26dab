"""VCF and BCF as callers and imputers write them: odd dosages, doubtful calls and filters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import snpsel
from tests.io.callers import N, Y, assert_read_as, calls, counts, record, scan, write_records
from tests.support import cli, column, plink, read_tsv, write_table

BOTH = pytest.mark.parametrize("name", ["x.vcf", "x.bcf"])
G = counts(1)
GT = calls(G)
BLURRED = (0.9 * G + 0.06).round(3)
BATCH = np.arange(N) % 3 == 0
OUTSIDE_BATCH = np.where(BATCH, np.nan, G)


def in_batch(inside, outside):
    return np.where(BATCH, inside, outside)


def joined(*columns):
    return [",".join(f"{value:.4g}" for value in cell) for cell in zip(*columns, strict=True)]


@BOTH
def test_a_dosage_that_counts_ref_is_turned_round(tmp_path, name):
    rare = (np.arange(N) % 30 == 0) * 1
    haploid = counts(2, 1)
    chances = joined(G == 0, G == 1, G == 2)
    records = [
        record(GT=GT, DS=BLURRED),
        record(GT=GT, DS=(2 - BLURRED).round(3)),
        record(GT=calls(rare), DS=2 - rare),
        record(GT=calls(haploid, 1), DS=1 - haploid),
        record(GP=chances, DS=2 - G),
        record(GT=GT, DS=in_batch(".", 2 - G)),
    ]
    table, warnings = scan(tmp_path, vcf=write_records(tmp_path / name, records))
    assert_read_as(table, [BLURRED, BLURRED, rare, 2 * haploid, G, G])
    assert "DS counts REF in 5 records" in warnings and "contradicts" not in warnings


def test_a_dosage_on_another_scale_is_warned_of(tmp_path):
    stray = np.where(np.arange(N) == np.argmin(G), 2, G)
    records = [record(GT=GT, DS=G / 2), record(GT=GT, DS=stray)]
    table, warnings = scan(tmp_path, vcf=write_records(tmp_path / "x.vcf", records))
    assert_read_as(table, [G / 2, stray])
    assert "DS contradicts the genotypes beside it in 1 record" in warnings


@BOTH
def test_haplotype_dosages_and_probabilities_are_read_without_calls(tmp_path, name):
    rng = np.random.default_rng(0)
    one, other = rng.random((2, N)).round(2)
    chances = rng.dirichlet([1, 1, 1], N).T
    expected = chances[1] + 2 * chances[2]
    records = [
        record(HDS=joined(one, other)),
        record(HDS=in_batch(".", joined(one, other))),
        record(HDS=in_batch(joined(one), joined(one, other))),
        record(GP=joined(*chances)),
        record(GP=joined(*-10 * np.log10(chances))),
        record(GP=in_batch("0,0,0", joined(*chances))),
    ]
    path = write_records(tmp_path / name, records)
    table, warnings = scan(tmp_path, vcf=path)
    both = one + other
    rows = [both, in_batch(np.nan, both), in_batch(2 * one, both), expected, expected]
    assert_read_as(table, [*rows, in_batch(np.nan, expected)])
    assert name not in warnings
    with pytest.raises(snpsel.InputError, match="no GT for --hard-calls"):
        scan(tmp_path, vcf=path, hard_calls=True)


@BOTH
def test_a_record_without_genotypes_stops_nothing(tmp_path, name):
    odd = record(alt="<CNV>", CN=G)
    records = [record(GT=GT), odd, record(GT=GT)]
    table, warnings = scan(tmp_path, vcf=write_records(tmp_path / name, records))
    assert_read_as(table.loc[[0, 2]], [G, G])
    assert table.NOTE[1] == "all_missing" and "1 record without genotypes" in warnings
    with pytest.raises(snpsel.InputError, match=f"{name} has no genotypes"):
        scan(tmp_path, vcf=write_records(tmp_path / name, [odd]))


def test_positions_beyond_32_bits(tmp_path):
    positions = [2**31 - 1, 2**31, 2**32 + 5]
    path = write_records(tmp_path / "x.vcf", [record(pos=at, GT=GT) for at in positions])
    assert list(scan(tmp_path, vcf=path)[0].BP) == positions
    assert list(scan(tmp_path, vcf=path, from_bp=2**32)[0].SNP) == ["v2"]


@BOTH
def test_calls_without_reads_are_missing_unless_they_were_imputed(tmp_path, name):
    filled = in_batch("0/0", GT)
    depth = in_batch(0, 30)
    records = [
        record(GT=filled, DP=depth),
        record(GT=filled, AD=in_batch("0,0", "9,9")),
        record(GT=filled, DP=in_batch(".", "30"), GQ=in_batch(0, 99)),
        record(GT=filled, DS=in_batch(0, G), DP=depth),
        record(GT=filled, FT=in_batch("low", "PASS")),
        record(GT=GT, DS=BLURRED, DP=depth),
        record(GT=calls(G, mark="|"), DP=depth),
        record(GT=GT, DP=in_batch(".", "30"), FT=in_batch(".", "PASS")),
        record(GT=GT, DP=[0] * N, GQ=[0] * N),
    ]
    path = write_records(tmp_path / name, records)
    table, warnings = scan(tmp_path, vcf=path)
    assert_read_as(table, [*[OUTSIDE_BATCH] * 5, BLURRED, G, G, G])
    assert "320 calls made without reads" in warnings and "80 calls that failed" in warnings
    assert list(scan(tmp_path, vcf=path, vcf_min_dp=0)[0].N[:4]) == [N] * 4


@BOTH
def test_least_depth_and_quality_agree_with_plink(tmp_path, name):
    rng = np.random.default_rng(0)

    def some_of(most):
        return np.where(rng.random(N) < 0.1, ".", rng.integers(0, most, N))

    records = [record(GT=calls(counts(j)), DP=some_of(40), GQ=some_of(99)) for j in range(5)]
    records += [record(GT=GT, GQ=some_of(99)), record(GT=GT)]
    path = write_records(tmp_path / name, records)
    words = ["--vcf-min-dp", 8, "--vcf-min-gq", 20, "--id-delim", "_", "--make-bed"]
    plink("plink2", "--vcf", tmp_path / "x.vcf", *words, "--out", tmp_path / "p")
    table = scan(tmp_path, vcf=path, vcf_min_dp=8, vcf_min_gq=20)[0]
    assert_frame_equal(table, scan(tmp_path, bfile=tmp_path / "p")[0])
    assert (table.N[:6] < 0.9 * N).all()


def test_a_flag_that_can_do_nothing_says_so(tmp_path, study):
    path = write_records(tmp_path / "x.vcf", [record(GT=GT)])
    assert "no GQ in 1 record" in scan(tmp_path, vcf=path, vcf_min_gq=20)[1]
    assert "no FILTER column" in scan(tmp_path, bfile=study.prefix, var_filter=True)[1]
    with pytest.raises(snpsel.InputError, match="--vcf-min-dp goes with --vcf"):
        scan(tmp_path, bfile=study.prefix, vcf_min_dp=5)


@pytest.mark.parametrize("name", ["x.vcf", "x.bcf", "x.pgen"])
def test_records_that_failed_their_filter_are_counted_or_left_out(tmp_path, name):
    verdicts = ["PASS", "low", ".", "low", "PASS"]
    records = [
        record(verdict=verdict, alt="A,T" if j == 3 else "A", GT=calls(counts(j)))
        for j, verdict in enumerate(verdicts)
    ]
    source = {"vcf": write_records(tmp_path / name.replace("pgen", "vcf"), records)}
    if name == "x.pgen":
        plink("plink2", "--vcf", source["vcf"], "--make-pgen", "--out", tmp_path / "x")
        source = {"pfile": tmp_path / "x"}
    table, warnings = scan(tmp_path, **source)
    assert len(table) == 6 and "nor '.' in 2 records" in warnings
    table, warnings = scan(tmp_path, **source, var_filter=True)
    assert_read_as(table, [counts(j) for j in (0, 2, 4)])
    assert list(table.SNP) == ["v0", "v2", "v4"] and "FILTER" not in warnings


def test_a_filter_that_leaves_nothing_is_named(tmp_path):
    path = write_records(tmp_path / "x.vcf", [record(verdict="low", GT=GT)])
    with pytest.raises(snpsel.InputError, match="--var-filter leaves no variant"):
        scan(tmp_path, vcf=path, var_filter=True)


def test_every_command_reads_the_same_calls(tmp_path):
    """A file with failed records, shallow calls and DS of REF, against one without them."""
    g = [counts(j) for j in range(120)]
    is_shallow = np.random.default_rng(0).random((120, N)) < 0.05
    clean, dirty = [], []
    for own, shallow in zip(g, is_shallow, strict=True):
        clean += [record(GT=np.where(shallow, "./.", calls(own)))]
        wrong = np.where(shallow, 2, own)
        dirty += [record(GT=calls(wrong), DS=2 - wrong, DP=30 - 27 * shallow)]
    dirty += [record(verdict="low", GT=calls(1 * (Y > 0)))]
    one = {"vcf": write_records(tmp_path / "a.vcf", clean)}
    other = {"vcf": write_records(tmp_path / "b.vcf", dirty), "var_filter": True, "vcf_min_dp": 4}
    pheno = write_table(tmp_path / "y", Y=Y + g[3])
    expected, found = (
        snpsel.select(**source, pheno=pheno, out=tmp_path / "m") for source in (one, other)
    )
    assert found.selected.equals(expected.selected) and len(found.selected) == 1
    want, got = (snpsel.pca(**source, pcs=2) for source in (one, other))
    assert got.loadings.equals(want.loadings)
    cli("predict", **other, vcf_min_gq=5, model=tmp_path / "m.model.json", out=tmp_path / "o")
    scores = snpsel.predict(**one, model=expected.model).scores
    assert_allclose(read_tsv(tmp_path / "o.scores.tsv").SCORE, column(scores, "SCORE"), rtol=1e-5)
