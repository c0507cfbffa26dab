"""Any ploidy is scaled to two copies, in VCF and in BGEN, and the filters allow for it."""

import numpy as np
import pytest
from bgen import BgenWriter
from numpy.testing import assert_allclose

import snpsel
from tests.io.callers import IDS, N, assert_read_as, calls, counts, record, scan, write_records

MIXED = np.resize([2, 4, 6, 1, 3], N)


def write_bgen(path, variants, phased=False, first=1):
    """From each variant's copies of the second allele, with -1 for none, and its ploidy."""
    with BgenWriter(path, N, IDS) as writer:
        for j, (copies, ploidy) in enumerate(variants):
            ploidy = np.resize(ploidy, N).astype(np.uint8)
            steps = np.arange(ploidy.max() + (not phased))
            if phased:
                carries = steps < copies[:, None]
                chances = np.stack([~carries, carries], axis=2).reshape(N, -1)
                has_place = (steps < ploidy[:, None]).repeat(2, axis=1)
            else:
                chances, has_place = steps == copies[:, None], steps <= ploidy[:, None]
            chances = np.where(has_place & (copies[:, None] >= 0), chances, np.nan)
            names = f"v{j}", f"v{j}", "1", first + j, ["G", "A"]
            writer.add_variant(*names, chances, ploidy, phased=phased, bit_depth=16)
    return path


@pytest.mark.parametrize("name", ["x.vcf", "x.bcf"])
def test_polyploid_dosages(tmp_path, name):
    four, mixed = counts(1, 4), counts(2, MIXED)
    few = np.minimum(four, 2)  # Nothing but the calls shows that these run to 4.
    blurred = (0.9 * four + 0.1).round(3)
    chances = [",".join(str(int(k == each)) for k in range(5)) for each in four]
    records = [
        record(GT=calls(four, 4), DS=blurred),
        record(GT=calls(few, 4), DS=few),
        record(GT=calls(four, 4), DS=four / 2),
        record(GT=calls(four, 4), DS=4 - four),
        record(GT=calls(mixed, MIXED), DS=mixed),
        record(GT=np.where(MIXED == 2, ".", calls(four, 4)), DS=four),
        record(GP=chances),
    ]
    table = scan(tmp_path, vcf=write_records(tmp_path / name, records))[0]
    expected = [blurred / 2, few / 2, four / 2, four / 2, 2 * mixed / MIXED, four / 2, four / 2]
    assert_read_as(table, expected)


def test_polyploid_dosages_without_calls_are_refused(tmp_path):
    with pytest.raises(snpsel.InputError, match=r"outside 0 to 2.*ploidy"):
        scan(tmp_path, vcf=write_records(tmp_path / "x.vcf", [record(DS=counts(1, 4))]))


@pytest.mark.parametrize("phased", [False, True])
@pytest.mark.parametrize("hard_calls", [False, True])
def test_polyploid_bgen(tmp_path, phased, hard_calls):
    ploidies = [4, 6, MIXED, 2]
    copies = [np.where(np.arange(N) % 50 == 7, -1, counts(1, each)) for each in ploidies]
    path = write_bgen(tmp_path / "x.bgen", zip(copies, ploidies, strict=True), phased)
    expected = [np.where(k < 0, np.nan, 2 * k / of) for k, of in zip(copies, ploidies, strict=True)]
    assert_read_as(scan(tmp_path, bgen=path, hard_calls=hard_calls)[0], expected)


def test_a_bgen_position_is_unsigned(tmp_path):
    path = write_bgen(tmp_path / "x.bgen", [(counts(1), 2)] * 2, first=2**31 - 1)
    assert list(scan(tmp_path, bgen=path)[0].BP) == [2**31 - 1, 2**31]


@pytest.mark.parametrize("flag", ["vcf", "bgen"])
def test_the_filters_allow_for_ploidy(tmp_path, flag):
    inbred = 2 * counts(3, 1)
    six, four = ((np.arange(N) < carriers) * 1 for carriers in (6, 4))
    variants = [(counts(1, 4), 4), (counts(2, 1), 1), (inbred, 2), (six, 4), (four, 4)]
    if flag == "bgen":
        path = write_bgen(tmp_path / "x.bgen", variants)
    else:
        path = write_records(tmp_path / "x.vcf", [record(GT=calls(*each)) for each in variants])
    table, warnings = scan(tmp_path, **{flag: path}, hwe=1e-6, min_info=0.8)
    assert list(table.P.notna()) == [True, True, False, True, False]
    assert list(table.NOTE[[2, 4]]) == ["under_hwe", "under_mac"]
    assert "passes the 4 variants with calls of another ploidy" in warnings
    copies = variants[0][0]
    assert_allclose(table.INFO[0], copies.var() / (copies.mean() * (1 - copies.mean() / 4)), 1e-4)
