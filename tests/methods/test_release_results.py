"""Results that the release c127833 had right stay as they were.

tests/samples/c127833.*.tsv are its own output, and are never regenerated: of each scan, the 20 best
rows and every 50th.
"""

import pytest
from pandas.testing import assert_frame_equal

import snpsel
from tests.support import EXAMPLE, ROOT, read_tsv

COHORT = {"bfile": EXAMPLE, "pheno": f"{EXAMPLE}.pheno", "covar": f"{EXAMPLE}.covar"}


def assert_as_released(path, name):
    expected, found = read_tsv(ROOT / f"tests/samples/c127833.{name}.tsv"), read_tsv(path)
    if name.endswith("scan"):
        found = found[found["SNP"].isin(expected["SNP"])].reset_index(drop=True)
    expected = expected.drop(columns=["P", "P_MARGINAL"], errors="ignore")  # Its log is compared.
    if name == "binary.selected":  # It had Wald's test, which is not the one that selects.
        expected = expected.drop(columns="NEG_LOG10_P")
    assert_frame_equal(found[expected.columns], expected, rtol=2e-5, atol=2e-6, check_dtype=False)


@pytest.mark.parametrize("trait", ["BINARY", "QUANT"])
def test_the_example(tmp_path, trait):
    snpsel.select(**COHORT, pheno_name=trait, out=tmp_path / "o")
    for kind in ("scan", "selected"):
        assert_as_released(tmp_path / f"o.{kind}.tsv", f"{trait.lower()}.{kind}")


def test_the_mice(mouse, tmp_path):
    snpsel.scan(bfile=mouse, mac=0, out=tmp_path / "o")
    assert_as_released(tmp_path / "o.scan.tsv", "mice.scan")
