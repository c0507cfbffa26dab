"""qc, and the scan's further tests, on real ranks."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import snpsel
from tests.families import make_families
from tests.support import read_tsv


@pytest.mark.parametrize(("ranks", "count"), [(2, 70), (7, 23)])
def test_ranks_change_nothing(mpich, tmp_path, ranks, count):
    """With seven, most ranks have no pair of samples to compare."""
    families = make_families(tmp_path / "x", count, m=2400, seed=ranks)
    y = families.background + 2 * families.genotypes[:, 9]
    traits = {"Q": y, "B": (y > np.median(y)) * 1}
    scan = families.options(tmp_path, traits, chr=1, alpha=1e-3)
    if ranks > 2:
        del scan["mixed"]
    for command, options, files in (
        (
            "qc",
            {"bfile": families.prefix, "king_cutoff": 0.15},
            ["kin0", "samples.tsv", "remove.txt"],
        ),
        (
            "scan",
            scan | {"interaction": "AGE", "perm": 40},
            ["Q.scan.tsv", "B.scan.tsv", "loci.tsv"],
        ),
    ):
        one = getattr(snpsel, command)(**options, out=tmp_path / "one")
        done = mpich(ranks, command, **options, out=tmp_path / "many")
        for suffix in files:
            expected, found = (read_tsv(tmp_path / f"{run}.{suffix}") for run in ("one", "many"))
            assert len(expected)
            assert_frame_equal(found, expected, rtol=1e-3, atol=1e-5)
    assert f"5% reach P = {one.record['threshold']:.3g}" in " ".join(done.stderr.split())
