import json
import subprocess

from tests.support import ROOT, needs_tool, read_tsv

WORKFLOW = ROOT / "workflows/snakemake"


def snakemake(awkward, *words, **config):
    path = awkward.folder / "config.json"
    path.write_text(
        json.dumps(awkward.files | {"traits": awkward.traits, "results": "the results"} | config)
    )
    command = [
        needs_tool("tools", "snakemake"),
        "-s",
        WORKFLOW / "Snakefile",
        "--configfile",
        path,
        *words,
    ]
    return subprocess.run(
        command, cwd=awkward.folder, env=awkward.env, capture_output=True, text=True
    )


def test_it_runs(awkward):
    everyone = ["--keep", f"{awkward.files['bfile']}.fam"]  # It must not undo the holdout.
    done = snakemake(awkward, "--cores", "2", cohort_flags=everyone)
    assert done.returncode == 0, done.stderr
    awkward.assert_selected(awkward.folder.glob("the results/*/select.selected.tsv"))
    for folder in (awkward.folder / "the results").iterdir():
        assert json.loads((folder / "select.run.json").read_text())["ranks"] == 2
        assert len(read_tsv(folder / "all.scan.tsv")) == 3000
        assert list(read_tsv(folder / "held_out.scores.tsv")["IID"]) == list(
            read_tsv(folder / "select.holdout.txt")["IID"]
        )
        assert "Selected variants" in (folder / "select.report.html").read_text()


def test_it_passes_the_linter(awkward):
    done = snakemake(awkward, "--lint")
    assert done.returncode == 0, done.stderr


def test_the_schema_refuses_a_wrong_value(awkward):
    done = snakemake(awkward, "--dry-run", holdout=2)
    assert done.returncode != 0
    assert "holdout" in done.stderr + done.stdout


def test_the_slurm_profile_launches_select_with_srun(awkward):
    done = snakemake(
        awkward, "--dry-run", "--printshellcmds", "--profile", WORKFLOW / "profiles/slurm"
    )
    assert done.returncode == 0, done.stderr
    assert "srun -n 2 snpsel select" in done.stdout + done.stderr
