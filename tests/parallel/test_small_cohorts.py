"""Ranks decide from shared sums: on 1 to 7 of them, every command gives what one process does."""

import subprocess
import sys

import pytest
from pandas.testing import assert_frame_equal

import snpsel
from tests.parallel.small_cohorts import run_all, write_cohort
from tests.support import EXAMPLE, ROOT, chosen, read_tsv


def python_on(mpi, ranks, *words):
    command = [*mpi.launcher(ranks), sys.executable, *map(str, words)]
    env = mpi.env | {"SNPSEL_MPI": "on"}
    return subprocess.run(command, capture_output=True, text=True, env=env, cwd=ROOT, timeout=900)


def assert_ranks_change_nothing(mpi, folder, ranks, seeds):
    for seed in seeds:
        write_cohort(folder, seed)
        run_all(folder, "alone", seed)
    done = python_on(mpi, ranks, "-m", "tests.parallel.small_cohorts", folder, "ranks", *seeds)
    assert done.returncode == 0, done.stderr
    tables = [path for path in folder.glob("alone.*.tsv") if not path.name.endswith("trace.tsv")]
    assert len(tables) >= 30 * len(seeds)
    for path in tables:
        found = read_tsv(path.with_name(path.name.replace("alone", "ranks")))
        assert_frame_equal(found, read_tsv(path), rtol=1e-4, atol=1e-5, obj=path.name)
    assert all(len(read_tsv(folder / f"alone.{seed}.pooled.proxies.tsv")) > 3 for seed in seeds)


@pytest.mark.parametrize("ranks", range(1, 8))
def test_every_command(mpich, tmp_path, ranks):
    """More ranks than cores are slow, so from five on each count has one cohort."""
    seeds = [2 * ranks, 2 * ranks + 1]
    assert_ranks_change_nothing(mpich, tmp_path, ranks, seeds if ranks < 5 else [seeds[ranks % 2]])


def test_the_examples_disease_on_four_ranks(mpich, tmp_path):
    options = {"bfile": EXAMPLE, "pheno": f"{EXAMPLE}.pheno", "pheno_name": "BINARY"}
    mpich(4, "select", **options, out=tmp_path / "o")
    assert list(read_tsv(tmp_path / "o.selected.tsv")["SNP"]) == chosen(snpsel.select(**options))


@pytest.mark.parametrize(
    ("fault", "differing"),
    [
        ("comm.sum(([1.0] * (1 + comm.rank),))", "shapes"),
        ("comm.agree([3, 5 + comm.rank]); comm.sum(([1.0, 1.0],))", "variants"),
        ("(comm.gather(1) if comm.rank else\n comm.gather(2))", "lines"),
    ],
)
def test_ranks_that_are_out_of_step_are_caught(mpich, fault, differing):
    program = f"from snpsel.parallel.mpi import connect\ncomm = connect()\n{fault}"
    assert f"their {differing} differ" in python_on(mpich, 2, "-c", program).stderr


def test_ranks_with_unequal_threads_reckon_with_the_same_memory(mpich):
    program = """
from snpsel.parallel.mpi import connect
from snpsel.parallel.workers import Workers
workers = Workers(connect(), threads=1 + 3 * connect().rank)
assert len(set(connect().gather(workers.memory))) == 1 < max(connect().gather(workers.threads))
"""
    assert python_on(mpich, 2, "-c", program).returncode == 0
