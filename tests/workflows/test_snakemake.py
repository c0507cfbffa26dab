import json
import sys

import pytest

from tests.support import ROOT, read_tsv

WORKFLOW = ROOT / "workflows/snakemake"


def test_it_runs(awkward):
    everyone = ["--keep", f"{awkward.files['bfile']}.fam"]  # It must not undo the holdout.
    done = awkward.snakemake("--cores", "2", cohort_flags=everyone)
    assert done.returncode == 0, done.stderr
    awkward.assert_selected(awkward.folder.glob("the results/*/select.selected.tsv"))
    for folder in (awkward.folder / "the results").iterdir():
        assert json.loads((folder / "select.run.json").read_text())["ranks"] == 2
        assert len(read_tsv(folder / "all.scan.tsv")) == 3000
        assert list(read_tsv(folder / "held_out.scores.tsv")["IID"]) == list(
            read_tsv(folder / "select.holdout.txt")["IID"]
        )
        assert "Selected variants" in (folder / "select.report.html").read_text()


@pytest.mark.parametrize(("kind", "holdout"), [("vcf", 0.1), ("pfile", 0)])
def test_a_mixed_model_is_fitted_once_for_the_chromosomes(awkward, kind, holdout):
    """--chr would add up with a job's own, and --mind would vary with its chromosome."""
    files = awkward.split(kind)
    more = {"chr": "1,10", "mind": 0.005}
    done = awkward.snakemake(
        *("--cores", "2"),
        **files | {"bfile": None, "traits": awkward.traits[1:], "holdout": holdout},
        mixed=True,
        pcs=2,
        cohort_flags=[f"--{name}={value}" for name, value in more.items()],
    )
    assert done.returncode == 0, done.stderr
    (folder,) = (awkward.folder / "the results").iterdir()
    assert len(list(folder.glob("chromosomes/*.scan.tsv"))) == 2
    awkward.assert_scanned(folder / "all.scan.tsv", **files, **more, pcs=2)
    fits = {path.name for path in folder.rglob("*.null.npz")}
    assert fits == {"all.null.npz", *["select.null.npz"] * bool(holdout)}
    assert (folder / "held_out.scores.tsv").exists() == bool(holdout)
    assert "2 principal components" in (folder / "select.report.html").read_text()


@pytest.mark.parametrize("mixed", [False, True])
def test_it_passes_the_linter(awkward, mixed):
    done = awkward.snakemake("--lint", mixed=mixed)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("wrong", [{"holdout": 2}, {"vcf": "beside the fileset"}])
def test_the_schema_refuses_a_wrong_value(awkward, wrong):
    done = awkward.snakemake("--dry-run", **wrong)
    assert done.returncode != 0
    assert "ValidationError" in done.stderr + done.stdout


@pytest.mark.parametrize(("cores", "ranks", "each"), [(16, 3, 2), (4, 3, 1), (2, 2, 1)])
def test_a_local_select_keeps_to_the_cores_that_it_claims(awkward, cores, ranks, each):
    words = ["--dry-run", "--printshellcmds", "--cores", str(cores)]
    said = awkward.snakemake(*words, ranks=3, threads=2).stdout
    assert f"mpiexec -n {ranks} snpsel select --threads {each} " in said
    assert f"threads: {min(cores, 6)}\n" in said.split("rule select:")[1].split("\n\n")[0]


def test_the_environment_finds_snpsel_from_any_folder(awkward):
    """Conda hands pip the environment's lines as a file, in a folder of its own."""
    line = (WORKFLOW / "environment.yaml").read_text().splitlines()[-1].removeprefix("      - ")
    (awkward.folder / "requirements.txt").write_text(line)
    pip = f"{sys.executable} -m pip install --dry-run --no-deps -r requirements.txt --report report"
    snakefile = awkward.folder / "Snakefile"
    snakefile.write_text(f'include: "{WORKFLOW}/Snakefile"\nrule pip:\n    shell: "{pip}"\n')
    done = awkward.snakemake("--cores", "1", "pip", snakefile=snakefile)
    assert done.returncode == 0, done.stderr
    (found,) = json.loads((awkward.folder / "report").read_text())["install"]
    assert found["download_info"]["url"] == ROOT.resolve().as_uri()
