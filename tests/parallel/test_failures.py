"""Failures under MPI, and machines that are awkward to start on."""

import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import ROOT, SNPSEL, cli, flags


def errors(done):
    return [line for line in done.stderr.splitlines() if line.startswith("Error")]


def test_bad_input_gets_one_message(mpi, study, tmp_path):
    assert len(errors(mpi(3, "scan", **study.options("ABSENT"), out=tmp_path / "o", status=2))) == 1
    assert len(errors(mpi(3, "scan", "--no-such-flag", status=2))) == 1


def test_a_failure_on_one_rank_ends_them_all(mpi, study, tmp_path):
    def rank(**change):
        return ["-n", "1", *SNPSEL, "select", *flags(study.options(out=tmp_path / "o") | change)]

    command = [*mpi.command, *rank(), ":", *rank(), ":", *rank(covar=tmp_path / "absent")]
    done = subprocess.run(command, env=mpi.env, capture_output=True, text=True, timeout=120)
    assert done.returncode != 0
    assert errors(done) == [f"Error: On rank 2: {tmp_path}/absent: no such file. Check the path."]
    assert not list(tmp_path.iterdir())


def test_a_launcher_of_another_library_is_named(mpich, open_mpi, study, tmp_path):
    for launcher, library in ((mpich, open_mpi), (open_mpi, mpich)):
        done = cli(
            "scan",
            **study.options(),
            out=tmp_path / "o",
            launcher=launcher.launcher(2),
            env=library.env,
            status=2,
        )
        (message,) = errors(done)
        assert "does not match the MPI library" in message


def test_without_an_mpi_library_one_process_still_runs(study, tmp_path):
    env = os.environ | {"MPI4PY_LIBMPI": str(tmp_path / "absent.so"), "SLURM_NTASKS": "4"}
    options = study.options(out=tmp_path / "o")
    cli("scan", **options, env=env)
    assert "no MPI library" in cli("scan", **options, env=env | {"PMI_SIZE": "2"}, status=2).stderr
    cli("scan", **options, env=env | {"PMI_SIZE": "2", "SNPSEL_MPI": "off"})


def test_it_runs_where_no_cache_can_be_written(study, tmp_path):
    shutil.copytree(
        ROOT / "snpsel", tmp_path / "snpsel", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "snpsel/kernels/__pycache__").touch()  # Permissions would not stop root.
    env = {"HOME": "/dev/null/home", "PYTHONPATH": str(tmp_path)}
    assert "Compiling" in cli("scan", **study.options("QUANT"), env=env, cwd=tmp_path).stderr
    assert not list(tmp_path.rglob("*.nbc"))


def test_processes_that_compile_at_once_leave_a_sound_cache(study, tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def scan(k):  # Without covariates, and with many, the same kernel has different signatures.
        more = {"cat_covar_name": "AGE"} if k % 2 else {"covar": None}
        options = {name: value for name, value in study.options("QUANT", **more).items() if value}
        done = cli("scan", **options, out=tmp_path / str(k), env=env)
        return "Compiling" in done.stderr, (tmp_path / f"{k}.scan.tsv").read_bytes()

    with ThreadPoolExecutor(4) as pool:
        first = list(pool.map(scan, range(4)))
    assert first[0][0]
    assert [scan(k) for k in range(2)] == [(False, table) for _, table in first[2:]]


@pytest.mark.parametrize("variable", ["PMIX_RANK", "PMI_ID", "PMI_RANK", "PALS_RANKID"])
@pytest.mark.parametrize("rank", ["0", "1"])
def test_a_rank_that_cannot_join_never_runs_alone(study, tmp_path, variable, rank):
    env = os.environ | {variable: rank}
    (message,) = errors(cli("scan", **study.options(out=tmp_path / "o"), env=env, status=2))
    assert variable in message
    assert "SNPSEL_MPI=off" in message
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_launcher_that_sets_no_size_is_joined(mpich, study, tmp_path, ranks):
    """It runs within a Slurm step of one task, whose variables it inherits."""
    env = os.environ | {"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0"}
    launcher = [*mpich.launcher(ranks), "-pmi-port"]
    cli("scan", **study.options(out=tmp_path / "o"), launcher=launcher, env=env)
    assert json.loads((tmp_path / "o.run.json").read_text())["ranks"] == ranks


def test_one_task_of_srun_with_pmix_needs_no_mpi(study, tmp_path):
    step = {"SLURM_STEP_NUM_TASKS": "1", "PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.7.0"}
    cli("scan", **study.options(out=tmp_path / "o"), env=os.environ | step)
    assert (tmp_path / "o.scan.tsv").exists()
