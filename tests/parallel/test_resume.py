"""Kills, checkpoints and full disks."""

import json
import resource
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

import snpsel
from tests.support import (
    EXAMPLE,
    ROOT,
    SNPSEL,
    chosen,
    cli,
    column,
    flags,
    read_genotypes,
    read_tsv,
    write_fileset,
)


def start_and_await_checkpoint(options, out, launcher=(), env=None, command="select"):
    words = [*launcher, *SNPSEL, command, *flags(options | {"out": out, "quiet": True})]
    process = subprocess.Popen(words, stderr=subprocess.PIPE, text=True, env=env)
    while not out.with_suffix(".checkpoint.json").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    return process


def assert_same(out, expected):
    found = read_tsv(f"{out}.selected.tsv")
    assert list(found["SNP"]) == chosen(expected)
    assert_allclose(found["BETA"], column(expected.selected, "BETA"), atol=1e-6)
    trace = read_tsv(f"{out}.trace.tsv").query("EVENT != 'repartition'")
    whole = expected.trace.to_pandas().query("EVENT != 'repartition'")
    assert (
        trace.drop(columns="SECONDS").to_numpy().tolist()
        == whole.drop(columns="SECONDS").to_numpy().tolist()
    )


@pytest.mark.parametrize("combine", ["pooled", "fisher"])
def test_sigkill_at_random_moments(cohort, tmp_path, combine):
    options = cohort | {"combine": combine}
    expected = snpsel.select(**options, out=tmp_path / "whole")
    span, resumed = expected.record["timings"]["search"] + expected.record["timings"]["model"], 0
    for k, delay in enumerate(np.random.default_rng(0).uniform(0, span, 5)):
        out = tmp_path / f"o{k}"
        with start_and_await_checkpoint(options, out) as process:
            time.sleep(delay)
            process.kill()
        for path in tmp_path.glob(f"o{k}.*"):  # Whatever has a final name is whole.
            if path.suffix == ".json":
                json.loads(path.read_text())
            elif path.suffix == ".tsv":
                assert (
                    read_tsv(path).shape
                    == read_tsv(tmp_path / path.name.replace(out.name, "whole")).shape
                )
        record = snpsel.select(**options, out=out, resume=True).record
        resumed += record["checkpoint"]["resumed_after_iteration"] is not None
        assert_same(out, expected)
        assert not [*tmp_path.glob(f"o{k}.checkpoint*"), *tmp_path.glob(".*")]
    assert resumed


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_cleanly_and_other_ranks_resume(cohort, alone, mpich, tmp_path, stop):
    options, out = (
        cohort | {"combine": "fisher", "no_early_drop": True, "max_vars": 4},
        tmp_path / "o",
    )
    with start_and_await_checkpoint(options, out) as process:
        process.send_signal(stop)
        (message,) = process.stderr.read().splitlines()
    assert process.returncode == 1
    assert message.startswith(f"Error: Stopped by {stop.name}")
    assert [path.name for path in tmp_path.iterdir()] == ["o.checkpoint.json"]
    assert "Resuming" in mpich(3, "select", **options, out=out, resume=True).stderr
    assert_same(out, alone(**options))


def test_sigterm_stops_all_ranks_and_one_process_resumes(cohort, alone, mpi, tmp_path):
    options, out = (
        cohort | {"combine": "fisher", "no_early_drop": True, "max_vars": 4},
        tmp_path / "o",
    )
    with start_and_await_checkpoint(options, out, mpi.launcher(2), mpi.env) as process:
        process.terminate()
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode != 0
    snpsel.select(**options, out=out, resume=True)
    assert_same(out, alone(**options))


@pytest.fixture
def stored(tmp_path):
    """The options of the stored checkpoint, with a copy of it in place."""
    shutil.copy(ROOT / "tests/samples/v1.checkpoint.json", tmp_path / "o.checkpoint.json")
    files = {"bfile": EXAMPLE, "pheno": f"{EXAMPLE}.pheno", "covar": f"{EXAMPLE}.covar"}
    return files | {"pheno_name": "BINARY", "out": tmp_path / "o", "resume": True}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 1e-6}, "made with --alpha 5e-08, not 1e-06"),
        ({"seed": 2}, "made with --seed 1"),
        ({"pheno_name": "QUANT"}, "other samples or trait"),
        ({"covar_name": "AGE,SEX"}, "other covariates"),
        ({"chr": "1-21"}, "other variants"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused(stored, tmp_path, change, message):
    with pytest.raises(snpsel.InputError, match=message):
        snpsel.select(**(stored | change))
    assert (tmp_path / "o.checkpoint.json").exists()


def test_shuffled_genotypes_and_a_damaged_checkpoint_are_refused(stored, tmp_path):
    write_fileset(tmp_path / "x", read_genotypes(EXAMPLE)[::-1])
    shutil.copy(f"{EXAMPLE}.fam", tmp_path / "x.fam")
    with pytest.raises(snpsel.InputError, match="other genotypes"):
        snpsel.select(**(stored | {"bfile": tmp_path / "x"}))
    (tmp_path / "o.checkpoint.json").write_text('{"format_version": 1')
    with pytest.raises(snpsel.InputError, match="damaged"):
        snpsel.select(**stored)


def test_a_full_disk_leaves_earlier_results_intact(cohort, tmp_path):
    cli("select", **cohort, out=tmp_path / "o", max_vars=1)
    earlier = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = subprocess.run(
        [*SNPSEL, "select", *flags(cohort | {"out": tmp_path / "o", "quiet": True})],
        preexec_fn=lambda: resource.setrlimit(
            resource.RLIMIT_FSIZE, (30_000, 30_000)
        ),  # Writes then fail.
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "o.scan.tsv: File too large. Earlier results are untouched." in done.stderr
    (tmp_path / "o.checkpoint.json").unlink()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == earlier


def test_swarms_resume(study, tmp_path):
    options, out = study.options(method="pass", criterion="aic", iterations=25), tmp_path / "o"
    with start_and_await_checkpoint(options, out) as process:
        process.kill()
    resumed, whole = snpsel.select(**options, out=out, resume=True), snpsel.select(**options)
    assert resumed.record["checkpoint"]["resumed_after_iteration"] < 25
    assert chosen(resumed) == chosen(whole)
    assert resumed.record["pass"] == pytest.approx(whole.record["pass"])
