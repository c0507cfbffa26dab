import json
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
