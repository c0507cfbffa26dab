"""A selection in rounds is the same on any ranks and threads, and after a kill."""

import pytest
from pandas.testing import assert_frame_equal

import snpsel
from tests.parallel.test_resume import assert_same, start_and_await_checkpoint
from tests.support import polygenic_study, read_tsv


@pytest.fixture(scope="module")
def polygenic(tmp_path_factory):
    return polygenic_study(tmp_path_factory.mktemp("polygenic") / "x")


@pytest.mark.parametrize(
    ("name", "ranks", "more"), [("QUANT", 2, {}), ("BINARY", 3, {"set_size": 4000})]
)
def test_ranks_threads_and_a_kill_change_nothing(mpich, polygenic, tmp_path, name, ranks, more):
    options = polygenic.options(name, alpha=1e-4, holdout=0.05, **more)
    expected = snpsel.select(**options, threads=2, out=tmp_path / "one")
    assert expected.record["pfbp"]["in_rounds"]
    mpich(ranks, "select", **options, out=tmp_path / "many")
    for kind in ("selected", "path", "proxies"):
        tables = (read_tsv(tmp_path / f"{out}.{kind}.tsv") for out in ("one", "many"))
        assert_frame_equal(*tables, rtol=1e-4)

    with start_and_await_checkpoint(options, tmp_path / "o") as process:
        process.kill()
    resumed = snpsel.select(**options, out=tmp_path / "o", resume=True)
    assert resumed.record["checkpoint"]["resumed_after_iteration"]
    assert_same(tmp_path / "o", expected)
