"""Mixed models and checkpoints as releases wrote them, for the example's first 200 samples."""

import shutil

import pytest
from numpy.testing import assert_allclose

import snpsel
from tests.support import EXAMPLE, ROOT, chosen, column

SAMPLES = ROOT / "tests" / "samples"


@pytest.fixture
def options(tmp_path):
    first = EXAMPLE.with_suffix(".fam").read_text().splitlines()[:200]
    (tmp_path / "first").write_text("\n".join(" ".join(line.split()[:2]) for line in first))
    files = {"bfile": EXAMPLE, "pheno": f"{EXAMPLE}.pheno", "covar": f"{EXAMPLE}.covar"}
    return files | {"keep": tmp_path / "first", "mixed": True}


def test_a_binary_traits_model_of_format_1_gives_the_same_tests(options):
    result = snpsel.scan(**options, pheno_name="BINARY", null=SAMPLES / "0274b2c.binary.null.npz")
    assert result.record["mixed"]["BINARY"]["h2"] == 0.741
    assert_allclose(column(result.table, "STAT")[:3], [1.83852, -1.76104, -1.05731], atol=1e-5)


@pytest.mark.parametrize(
    ("trait", "expected"),
    [
        ("QUANT", ["snp53", "snp1966", "snp1592", "snp88", "snp9"]),
        ("BINARY", ["snp53", "snp1956", "snp1689", "snp88"]),
    ],
)
def test_a_mixed_selection_of_0274b2c_resumes(options, tmp_path, trait, expected):
    """Its steps stay, and it ends where a new search with the same mixed model does."""
    stored = SAMPLES / f"0274b2c.{trait.lower()}"
    shutil.copy(f"{stored}.checkpoint.json", tmp_path / "o.checkpoint.json")
    shutil.copy(f"{stored}.null.npz", tmp_path / "o.checkpoint.null.npz")
    result = snpsel.select(**options, pheno_name=trait, alpha=1e-4, resume=True, out=tmp_path / "o")
    assert result.record["checkpoint"]["resumed_after_iteration"] == 1
    assert result.path["SNP"].to_pylist()[: len(expected)] == expected
    afresh = snpsel.select(**options, pheno_name=trait, alpha=1e-4, null=f"{stored}.null.npz")
    assert chosen(result) == chosen(afresh)


def test_a_model_of_format_2_gives_the_same_tests(options):
    result = snpsel.scan(**options, pheno_name="QUANT,BINARY", null=SAMPLES / "v2.null.npz")
    for trait, expected in {
        "QUANT": [1.38609, -1.63498, -0.99497],
        "BINARY": [1.81252, -1.70862, -1.08256],
    }.items():
        assert_allclose(column(result.tables[trait], "STAT")[:3], expected, atol=1e-4)


def test_a_model_of_format_3_gives_the_same_tests(options):
    null = SAMPLES / "v3.null.npz"
    result = snpsel.scan(**options, pheno_name="QUANT", prior="mixture", null=null)
    assert_allclose(column(result.table, "STAT")[:3], [1.04163, -0.99941, -0.99121], atol=1e-4)


def test_a_model_of_format_4_gives_the_same_tests(options):
    result = snpsel.scan(**options, pheno_name="QUANT", null=SAMPLES / "v4.null.npz")
    assert result.record["mixed"]["QUANT"]["h2_se"] == pytest.approx(0.1376, abs=1e-4)
    assert_allclose(column(result.table, "STAT")[:3], [1.38609, -1.63498, -0.99497], atol=1e-4)
