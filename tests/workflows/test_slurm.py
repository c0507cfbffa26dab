import json
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

import snpsel
from tests.support import ROOT, chosen, flags, read_tsv
from tests.workflows.slurm import running_slurm, wait_for

SCRIPTS = ROOT / "workflows/slurm"


@pytest.fixture(scope="module")
def slurm():
    with tempfile.TemporaryDirectory() as folder, running_slurm(Path(folder)) as cluster:
        yield cluster


def submit(slurm, awkward, *words):
    return slurm("sbatch", "--parsable", *words, env=awkward.env, cwd=awkward.folder)


def test_select_resumes_when_it_is_requeued(slurm, awkward):
    """The signal is the one that Slurm sends shortly before the time limit."""
    slow = {
        "combine": "fisher",
        "no_early_drop": True,
        "no_early_stop": True,
        "set_size": 500,
        "alpha": 1e-3,
        "max_vars": 8,
    }
    options, out = (
        awkward.files | slow | {"pheno_name": awkward.traits[0]},
        awkward.folder / "the result",
    )
    job = submit(slurm, awkward, SCRIPTS / "select.sbatch", *flags(options | {"out": out}))
    wait_for(out.with_suffix(".checkpoint.json").exists)
    slurm("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: slurm("squeue", "--noheader", "--format=%T", "--jobs", job) == "PENDING")
    assert slurm.finish(job) == ["COMPLETED"], (awkward.folder / f"slurm-{job}.out").read_text()
    record = json.loads(out.with_suffix(".run.json").read_text())
    assert record["checkpoint"]["resumed_after_iteration"] >= 1
    assert (record["ranks"], record["options"]["threads"], record["options"]["memory"]) == (
        2,
        1,
        "1740M",
    )
    assert list(read_tsv(f"{out}.selected.tsv")["SNP"]) == chosen(snpsel.select(**options))


def test_an_array_over_traits(slurm, awkward):
    (awkward.folder / "trait list").write_bytes("\r\n".join(awkward.traits).encode("utf-8-sig"))
    words = flags(awkward.files | {"holdout": 0.1})
    job = submit(
        slurm,
        awkward,
        "--array=1-2",
        SCRIPTS / "traits.sbatch",
        "trait list",
        "the results",
        *words,
    )
    assert slurm.finish(job) == ["COMPLETED"] * 2, [
        path.read_text() for path in awkward.folder.glob("*.out")
    ]
    awkward.assert_selected(awkward.folder.glob("the results/*.selected.tsv"))
    assert len(list(awkward.folder.glob("the results/*.report.html"))) == 2


def test_tasks_that_cannot_join_stop(slurm, awkward):
    words = flags(awkward.files | {"pheno_name": awkward.traits[0], "out": "alone"})
    job = submit(
        slurm, awkward, "--ntasks=2", "--wrap", shlex.join(["srun", "snpsel", "scan", *words])
    )
    assert slurm.finish(job) == ["FAILED"]
    assert "srun --mpi=pmi2" in (awkward.folder / f"slurm-{job}.out").read_text()
    assert not list(awkward.folder.glob("alone*"))


def test_the_ranks_of_an_mpiexec_share_their_tasks_memory(slurm, awkward):
    words = flags(awkward.files | {"pheno_name": awkward.traits[0], "out": "shared"})
    line = shlex.join(["mpiexec", "-launcher", "fork", "-n", "2", "snpsel", "scan", *words])
    job = submit(slurm, awkward, "--cpus-per-task=2", "--mem-per-cpu=1000", "--wrap", line)
    assert slurm.finish(job) == ["COMPLETED"]
    record = json.loads((awkward.folder / "shared.run.json").read_text())
    assert (record["ranks"], record["options"]["memory"]) == (2, "850M")


@pytest.mark.parametrize("ranks", [1, 2])
def test_snakemakes_profile(slurm, awkward, ranks):
    awkward.env |= slurm.env | {"PATH": f"{slurm.programs}:{awkward.env['PATH']}"}
    without_accounting = ["--slurm-no-account", "--slurm-status-command", "squeue"]
    promptly = [
        "--slurm-init-seconds-before-status-checks",
        "1",
        "--seconds-between-status-checks",
        "1",
    ]
    profile = ["--profile", ROOT / "workflows/snakemake/profiles/slurm", "--retries", "0"]
    trait = awkward.traits[0]
    done = awkward.snakemake(*profile, *without_accounting, *promptly, traits=[trait], ranks=ranks)
    assert done.returncode == 0, done.stderr
    (folder,) = (awkward.folder / "the results").iterdir()
    assert json.loads((folder / "select.run.json").read_text())["ranks"] == ranks
    alone = snpsel.select(**awkward.files, pheno_name=trait, holdout=0.1)
    assert list(read_tsv(folder / "select.selected.tsv")["SNP"]) == chosen(alone)
    assert len(read_tsv(folder / "held_out.scores.tsv")) == 200
    assert (folder / "select.report.html").exists()


def test_an_array_task_does_not_resume_with_people_who_have_withdrawn(awkward):
    """The checkpoint is of all samples. The script needs nothing of Slurm but its variable."""
    (awkward.folder / "traits").write_text(awkward.traits[0])
    (awkward.folder / "gone").write_text(
        (awkward.folder / "a cohort.fam").read_text().split("\n")[0]
    )
    name = re.sub(r"[^A-Za-z0-9]", "_", awkward.traits[0])
    shutil.copy(
        ROOT / "tests/samples/v1.checkpoint.json", awkward.folder / f"1-{name}.checkpoint.json"
    )
    command = [
        "bash",
        SCRIPTS / "traits.sbatch",
        "traits",
        ".",
        *flags(awkward.files | {"remove": "gone"}),
    ]
    env = awkward.env | {"SLURM_ARRAY_TASK_ID": "1"}
    done = subprocess.run(command, cwd=awkward.folder, env=env, capture_output=True, text=True)
    assert done.returncode == 2
    assert "was made from other samples" in done.stderr
    assert not list(awkward.folder.glob("*.report.html"))
