"""A selection from summary statistics is the same on any ranks, and after a kill."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import snpsel
from tests.parallel.test_resume import assert_same, start_and_await_checkpoint
from tests.summaries import saved, summary_study
from tests.support import read_tsv


def with_wrong_signs(folder, seed, m):
    study = summary_study(folder / "x", n=3000, panel=301 + seed, m=m, seed=seed)
    signs = np.where(np.arange(m) % 29 == 3, -1, 1)
    table = study.scan.assign(BETA=study.scan["BETA"] * signs)
    return {"sumstats": saved(table, folder / "s"), "bfile": study.panel, "alpha": 1e-4}


@pytest.mark.parametrize(("ranks", "m"), [(2, 240), (3, 66), (7, 6)])
def test_ranks_change_nothing(mpich, tmp_path, ranks, m):
    options = with_wrong_signs(tmp_path, ranks, m)
    assert len(snpsel.select(**options, threads=2, out=tmp_path / "one").selected)
    mpich(ranks, "select", **options, out=tmp_path / "many")
    for kind in ("selected", "path", "proxies", "regions", "harmonised"):
        tables = (read_tsv(tmp_path / f"{out}.{kind}.tsv") for out in ("one", "many"))
        assert_frame_equal(*tables, rtol=1e-6)


def test_a_kill_changes_nothing(tmp_path):
    options = with_wrong_signs(tmp_path, 0, 240)
    expected = snpsel.select(**options)
    with start_and_await_checkpoint(options, tmp_path / "o") as process:
        process.kill()
    with pytest.raises(snpsel.InputError, match="other --condition or LD options"):
        snpsel.select(**options, out=tmp_path / "o", resume=True, ld_window_kb=10)
    resumed = snpsel.select(**options, out=tmp_path / "o", resume=True)
    assert resumed.record["checkpoint"]["resumed_after_iteration"]
    assert_same(tmp_path / "o", expected)
