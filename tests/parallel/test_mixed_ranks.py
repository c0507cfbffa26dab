"""The mixed model on real ranks, with little memory, and across a kill."""

import json

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import snpsel
from snpsel.methods.mixed.iterative import Iterative
from tests.families import make_families
from tests.methods.mixed.test_many_signals import ALPHA, study
from tests.parallel.test_resume import assert_same, start_and_await_checkpoint
from tests.support import cli, read_tsv


@pytest.fixture(scope="module")
def related(tmp_path_factory):
    """Enough markers for several ranks to have some, with a binary and a linear trait."""
    folder = tmp_path_factory.mktemp("related")
    families = make_families(folder / "related", families=150, m=8400)
    g = families.genotypes.copy()
    y = families.background + g[:, [30, 33, 900, 5000]] @ [1.5, -1.1, 1, 1]
    g[np.random.default_rng(0).random(g.shape) < 0.02] = np.nan
    return families.options(folder, {"Y": y, "CASE": (y > np.median(y)).astype(int)}, g)


@pytest.mark.parametrize(("ranks", "trait"), [(2, "CASE"), (4, "Y")])
def test_ranks_threads_and_memory_change_nothing(mpich, related, tmp_path, ranks, trait):
    options = related | {"pheno_name": trait, "pcs": 2, "holdout": 0.1}
    expected = snpsel.select(**options, threads=3, out=tmp_path / "one")
    mpich(ranks, "select", **options, memory="450M", out=tmp_path / "many")
    assert len(expected.selected)
    for name in ("scan", "selected", "proxies", "path"):
        tables = (read_tsv(tmp_path / f"{run}.{name}.tsv") for run in ("one", "many"))
        assert_frame_equal(*tables, rtol=1e-5, atol=1e-7)


def test_ranks_and_threads_change_nothing_among_unrelated_people(mpich, tmp_path):
    options = study(tmp_path, 5000, sibs=1).options | {"alpha": ALPHA}
    result = snpsel.select(**options, threads=3, out=tmp_path / "one")
    assert len(result.selected) >= 20
    assert result.record["mixed"]["Y"]["spread"] <= Iterative.trusted_error
    mpich(2, "select", **options, out=tmp_path / "many")
    for name in ("selected", "proxies", "path"):
        tables = (read_tsv(tmp_path / f"{run}.{name}.tsv") for run in ("one", "many"))
        assert_frame_equal(*tables, rtol=1e-5, atol=1e-7)


def test_a_killed_selection_resumes_without_a_new_fit(related, tmp_path):
    options = related | {"pheno_name": "Y"}
    expected = snpsel.select(**options)
    out = tmp_path / "o"
    with start_and_await_checkpoint(options, out) as process:
        process.kill()
    plain = {name: value for name, value in options.items() if name != "mixed"}
    assert "--mixed True" in cli("select", **plain, out=out, resume=True, status=2).stderr
    assert "o.checkpoint.null.npz" in cli("select", **options, out=out, resume=True).stderr
    assert json.loads(out.with_suffix(".run.json").read_text())["checkpoint"][
        "resumed_after_iteration"
    ]
    assert_same(out, expected)
    assert out.with_suffix(".null.npz").exists() and not [*tmp_path.glob("o.checkpoint*")]
