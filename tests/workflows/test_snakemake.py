import json
import os
import re
import shutil
import sys

import pytest

from tests.support import EXAMPLE, ROOT, read_tsv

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


def test_qc_polygenic_models_times_and_summary_statistics(awkward):
    done = awkward.snakemake(
        *("--cores", "2"),
        **awkward.whole_study(),
        traits=[awkward.traits[1], "TIME", "GRADE"],
        trait_flags={"TIME": ["--event-name", "EVENT"], "GRADE": ["--family=ordinal"]},
        qc_flags=["--mind", 0.005],
        polygenic=True,
        ranks=1,
    )
    assert done.returncode == 0, done.stderr
    folder = awkward.folder / "the results"
    (page,) = folder.glob("*/polygenic.report.html")
    assert {path.name for path in folder.glob("*.html")} == {
        "qc.report.html",
        "sumstats.report.html",
    }
    prefixes = ("qc", "sumstats", page.with_name("polygenic"), "TIME/select", "GRADE/select")
    awkward.assert_whole_study(*(folder / prefix for prefix in prefixes))


def test_summary_statistics_need_no_trait_and_flags_need_theirs(awkward):
    alone = {"traits": None, "pheno": None, "sumstats": awkward.files["covar"]}
    said = awkward.snakemake("--dry-run", **alone).stdout
    assert set(re.findall(r"rule (\w+):", said)) == {"sumstats", "report", "all"}
    done = awkward.snakemake("--dry-run", trait_flags={"TIEM": ["--event-name=EVENT"]})
    assert "TIEM" in done.stderr + done.stdout
    assert done.returncode != 0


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


@pytest.mark.parametrize(("setting", "rule"), [("scan_flags", "fit"), ("select_flags", "select")])
def test_every_file_that_a_flag_names_is_an_input(awkward, named_files, setting, rule):
    words, files = named_files
    said = awkward.snakemake("--dry-run", mixed=True, **{setting: words}).stdout
    inputs = dict(re.findall(r"(?:rule|checkpoint) (fit|select):\n +input: (.*)", said))
    assert set(files) <= set(inputs.pop(rule).split(", "))
    assert not set(files) & set(inputs.popitem()[1].split(", "))


def test_withdrawals_reach_every_result(awkward):
    """The longer list has the date of the first, and a stopped select has left a checkpoint."""
    people = (awkward.folder / "a cohort.fam").read_text().splitlines(keepends=True)
    gone, folder = awkward.folder / "gone", awkward.folder / "the results" / "QUANT"
    settings = {"pheno": f"{EXAMPLE}.pheno", "traits": ["QUANT"], "ranks": 1}
    settings |= {"cohort_flags": ["--remove", "gone"]}
    targets = [f"the results/QUANT/{name}" for name in ("all.scan.tsv", "select.model.json")]
    for count in (10, 510):
        gone.write_text("".join(people[:count]))
        os.utime(gone, (0, 0))
        done = awkward.snakemake("--cores", "2", "--", *targets, **settings)
        assert done.returncode == 0, done.stderr
        assert read_tsv(folder / "all.scan.tsv")["N"].max() == 2000 - count
        model = json.loads((folder / "select.model.json").read_text())
        assert model["samples"] == 0.9 * (2000 - count)
        shutil.copy(ROOT / "tests/samples/v1.checkpoint.json", folder / "select.checkpoint.json")
    assert "Nothing to be done" in awkward.snakemake("-n", "--", *targets, **settings).stdout
