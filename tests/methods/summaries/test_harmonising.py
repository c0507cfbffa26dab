"""Every row is matched to the panel, or left out for a reason."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.summaries import complemented, turned
from tests.support import column, read_tsv


def warnings_of(result):
    return " ".join(result.record["warnings"])


def test_a_clean_file_has_no_warning(clean):
    assert not clean.record["warnings"]
    assert set(clean.harmonised["STATUS"].to_pylist()) == {"same"}


@pytest.mark.parametrize("dropped", [[], ["SNP"], ["CHR", "BP"]], ids=str)
@pytest.mark.parametrize("are_places", [False, True])
def test_by_id_or_position(summary, clean, tmp_path, dropped, are_places):
    """Half of the effects are of A2, indels' too, and all SNPs are on the other strand."""
    scan = summary.scan
    table = complemented(turned(scan, scan.index % 2 == 0), scan.index >= 0)
    if are_places:
        table["SNP"] = "chr" + scan["CHR"] + ":" + scan["BP"].astype(str)
    result = summary.select(table.drop(columns=dropped), tmp_path)
    assert_allclose(column(result.harmonised, "Z"), column(clean.harmonised, "Z"))


def test_on_both_strands_frequency_tells_palindromes(summary, clean, tmp_path):
    scan = summary.scan
    result = summary.select(complemented(scan, scan.index % 2 == 0), tmp_path)
    assert "on both strands" in warnings_of(result)
    rows = result.harmonised.to_pandas()
    is_out = rows["NOTE"] == "ambiguous_strand"
    is_palindrome = (scan["A1"] + scan["A2"]).isin(["AT", "GC"])
    from_half = abs(scan["A1_FREQ"] - 0.5)
    assert is_out[is_palindrome & (from_half < 0.1)].all()
    assert not is_out[~is_palindrome | (from_half > 0.15)].any()
    assert_allclose(rows["Z"][~is_out], column(clean.harmonised, "Z")[~is_out])


def test_another_build_goes_by_id(summary, assert_clean, tmp_path):
    """Seven places on, the panel has a variant with the same alleles."""
    table = summary.scan.assign(BP=summary.scan["BP"] + 7000)
    table.loc[20, "SNP"] = "unknown"
    result = summary.select(table, tmp_path)
    assert "different genome builds" in warnings_of(result)
    assert result.record["sumstats"]["left_out"] == {"absent": 1}
    assert_clean(result)


def test_another_ancestry(summary, tmp_path):
    p, fst = summary.scan["A1_FREQ"], 0.05
    drifted = np.random.default_rng(0).beta(p * (1 - fst) / fst, (1 - p) * (1 - fst) / fst)
    result = summary.select(summary.scan.assign(A1_FREQ=drifted), tmp_path)
    assert "different ancestries" in warnings_of(result)


def test_frequencies_of_the_minor_allele(summary, clean, assert_clean, tmp_path):
    p = summary.scan["A1_FREQ"]
    result = summary.select(summary.scan.assign(A1_FREQ=np.minimum(p, 1 - p)), tmp_path)
    assert "minor allele's" in warnings_of(result)
    assert_clean(result)
    assert_allclose(*(column(each.selected, "A1_FREQ") for each in (result, clean)), atol=0.04)


def test_the_minor_alleles_frequency_tells_no_strand(summary, clean, tmp_path):
    table = complemented(summary.scan, summary.scan.index % 2 == 0)
    table["A1_FREQ"] = np.minimum(table["A1_FREQ"], 1 - table["A1_FREQ"])
    rows = summary.select(table, tmp_path).harmonised.to_pandas()
    is_used = rows["NOTE"].isna()
    assert is_used.equals(~(table["A1"] + table["A2"]).isin(["AT", "TA", "GC", "CG"]))
    assert_allclose(rows["Z"][is_used], column(clean.harmonised, "Z")[is_used])


def test_hits_that_are_left_out_are_named(summary, tmp_path):
    table = summary.scan.copy()
    table.loc[table["CHR"] == "2", ["CHR", "SNP"]] = "9", "."
    table.loc[230, "N"] = np.nan
    (warning,) = summary.select(table, tmp_path).record["warnings"]
    assert "such as '9:122000', 'rs230'" in warning


def test_an_id_that_the_panel_has_twice_places_nothing(summary, tmp_path):
    bim = summary.panel.with_suffix(".bim").read_text().replace("rs9\t", "rs121\t")
    (tmp_path / "bim").write_text(bim)
    table = summary.scan.drop(columns=["CHR", "BP", "A1_FREQ"])
    result = summary.select(table, tmp_path, bim=tmp_path / "bim")
    assert result.record["sumstats"]["left_out"] == {"absent": 1, "shared_id": 1}


def test_every_row_is_accounted_for(summary, assert_clean, tmp_path):
    table = summary.scan.copy()
    lopsided = table.index[(table["A1_FREQ"] < 0.2) & (table.index > 190)][0]
    table.loc[14, ["BETA", "STAT", "P"]] = np.nan
    table.loc[15, ["SNP", "BP"]] = "elsewhere", 15_500
    table.loc[21, "A2"] = "C"
    table.loc[lopsided, "A1_FREQ"] = 0.9
    repeats = table.loc[[30, 31, 32]].assign(N=[100, table["N"][31], table["N"][32]])
    repeats.loc[32, "NEG_LOG10_P"] += 2
    table = pd.concat([table, repeats], ignore_index=True)
    (tmp_path / "out").write_text("rs40")
    result = summary.select(table, tmp_path, exclude=tmp_path / "out", out=tmp_path / "o")
    rows = read_tsv(tmp_path / "o.harmonised.tsv")
    assert rows["LINE"].tolist() == list(range(2, len(table) + 2))
    expected = {14: "no_test", 15: "absent", 21: "other_alleles", 40: "not_chosen"}
    expected |= {lopsided: "frequency"} | dict.fromkeys([32, 240, 241, 242], "duplicate")
    assert rows["NOTE"].dropna().to_dict() == expected
    assert rows["Z"].isna().equals(rows["NOTE"] == "no_test")
    assert "rows that disagree for 1 variant" in warnings_of(result)
    assert_clean(result)


def test_the_panels_filters(summary, tmp_path):
    rows = summary.select(summary.scan, tmp_path, maf=0.2).harmonised.to_pandas()
    minor = 0.5 - abs(summary.scan["A1_FREQ"] - 0.5)
    assert set(rows["NOTE"][minor < 0.17]) == {"under_maf"}
    assert rows["NOTE"][minor > 0.23].isna().all()
