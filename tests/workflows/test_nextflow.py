"""The Nextflow engine is not to be had from PyPI or Debian. So the files are parsed, Groovy runs
lib/Inputs.groovy, and each process's script is filled in and run by hand, on inputs that are staged
as the process declares them."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import pytest

import snpsel
from tests.support import ROOT, needs_program, needs_tool, read_tsv

WORKFLOW = ROOT / "workflows/nextflow"
PARSE = """
import json, sys
from reftrace import ConfigFile, Module, ParseError
found = {}
for path in sys.argv[2:]:
    module = Module.from_file(path)
    assert not isinstance(module, ParseError), module
    found[path] = [process.name for process in module.processes]
config = ConfigFile.from_file(sys.argv[1])
assert config.error is None, config.error
print(json.dumps(found))
"""
COHORT = """
def params = new groovy.json.JsonSlurper().parse(new File(args[0]))
def folder = new File(args[0]).toPath().parent
def cohorts = ['qc', 'scan', 'select', 'polygenic', 'predict', 'sumstats'].collectEntries { job ->
    def failed = job == 'qc' ? [] : args.toList().drop(1)
    def (flags, filesets, files) = Inputs.of(job, params, folder, failed)
    [job, [flags.line, filesets*.toString(), files*.toString()]]
}
def traits = params.traits.collect { line -> Inputs.traitOf(line, params) }
def answers = [cohorts, traits, Inputs.unknown(params), Inputs.sharesFit(params)]
println groovy.json.JsonOutput.toJson(answers)
"""
VALUES = {
    "task.cpus": "1",
    "task.memory.toMega()": "2000",
    "task.process": "PROCESS",
    "task.ext.launcher": "mpiexec -n 2",
    "task.ext.threads": "1",
    "task.ext.memory_mb": "2000",
}


def test_the_files_parse_and_the_workflow_calls_every_process():
    paths = sorted(WORKFLOW.rglob("*.nf"))
    command = [needs_tool("tools", "python"), "-c", PARSE, WORKFLOW / "nextflow.config", *paths]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    processes = [name for names in json.loads(done.stdout).values() for name in names]
    assert len(processes) == 10
    assert set(processes) == set(re.findall(r"(SNPSEL_\w+)\(", (WORKFLOW / "main.nf").read_text()))


def test_no_selector_stands_twice_and_no_setting_is_taken_for_a_number():
    config = re.sub(r"//.*", "", (WORKFLOW / "nextflow.config").read_text())
    selectors = re.findall(r"with(?:Name|Label): *(\S+)", config)
    assert len(selectors) == len(set(selectors)) > 0
    bare = re.findall(r"(?<!\$\{)params\.(\w+)\b(?! as Integer)(?! \}$)", config, re.MULTILINE)
    assert not bare


class Pipeline:
    """As main.nf joins the processes. Settings are text, as they may be from a command line."""

    def __init__(self, awkward, block, failed=(), **given):
        self.folder, self.env, self.block = awkward.folder, awkward.env, block
        config = (WORKFLOW / "nextflow.config").read_text().split("params {")[1].split("\n}")[0]
        defaults = re.findall(r"^ +(\w+) += '?([^\s']*)", config, re.MULTILINE)
        params = {name: None if value == "null" else value for name, value in defaults}
        path = self.folder / "params.json"
        path.write_text(json.dumps(params | awkward.files | {"traits": awkward.traits} | given))
        command = [needs_program("groovy"), "-cp", WORKFLOW / "lib", "-e", COHORT, path, *failed]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        self.cohorts, self.traits, self.unknown, self.shares_fit = json.loads(done.stdout)

    def run(self, process, trait, *inputs, index=""):
        """`inputs` go to the process's own path(...) inputs. Returns its outputs, by name."""
        text = (WORKFLOW / f"modules/snpsel/{process}/main.nf").read_text()
        declared, outputs = re.search(r"input:(.*)output:(.*)when:", text, re.DOTALL).groups()
        folder = self.folder / f"{process} {trait} {index}"
        folder.mkdir()
        line, *cohort = self.cohorts.get(process, self.cohorts["scan"])
        inputs = [*inputs, *cohort] if "flags" in declared else inputs
        for pattern, paths in zip(re.findall(r"path\('(\S+?)'\)", declared), inputs, strict=True):
            for k, path in enumerate(map(Path, paths), 1):
                staged = folder / pattern.replace("?", str(k)).replace("*", path.name)
                staged.parent.mkdir(exist_ok=True)
                staged.symlink_to(path)
        script = re.search(rf'{self.block}:.*?"""(.*?)"""', text, re.DOTALL)[1]
        values = VALUES | {"args": "", "index": str(index), "meta.flag": self.traits[trait]["flag"]}
        values |= {"flags.line": line}
        script = re.sub(r"\\(.)|\$\{(.*?)\}", lambda match: match[1] or values[match[2]], script)
        self.bash(script, folder)
        found = {}
        for pattern, name, rest in re.findall(r"path.'(\S+)'\)?, emit: (\w+)(.*)", outputs):
            listing = f"for f in {pattern}; do test ! -e $f || echo $f; done"
            found[name] = [folder / path for path in self.bash(listing, folder).split()]
            assert found[name] or "optional: true" in rest, name
        return found

    def bash(self, script, folder):
        command = ["bash", "-ue", "-c", script]
        done = subprocess.run(command, cwd=folder, env=self.env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def plain(self, trait):
        self.run("scan", trait)
        selection = self.run("select", trait, [])
        self.run("predict", trait, selection["model"], selection["held_out"])
        self.run("report", trait, selection["results"])
        return selection

    def by_chromosome(self, trait):
        fitted = self.run("fit", trait)
        count = len(fitted["chromosomes"][0].read_text().splitlines())
        parts = [self.run("chromosome", trait, fitted["fit"], index=k + 1) for k in range(count)]
        joined = self.run("join", trait, [part["scan"][0] for part in reversed(parts)])
        return joined["results"][0], self.run("select", trait, fitted["fit"])


def test_the_scripts_run(awkward):
    """The list of --keep is named from where the run starts, and must not undo the holdout."""
    pipeline = Pipeline(awkward, "script", cohort_flags="--keep 'a cohort.fam' --maf=0")
    versions = [pipeline.plain(trait)["versions"][0].read_text() for trait in (0, 1)]
    assert versions == [f'"PROCESS":\n    snpsel: {snpsel.__version__}\n'] * 2
    awkward.assert_selected(awkward.folder.glob("select*/select.selected.tsv"))
    (scores,) = awkward.folder.glob("predict 0*/held_out.scores.tsv")
    assert read_tsv(scores)["PREDICTION"].count() == 200


def test_qc_polygenic_models_times_and_summary_statistics(awkward):
    settings = awkward.whole_study()
    settings["traits"] = [awkward.traits[1], "TIME\t--event-name EVENT", "GRADE\t--family=ordinal"]
    settings |= {"qc_flags": "--mind 0.005", "polygenic": "true"}
    checked = Pipeline(awkward, "script", **settings).run("qc", 0)
    pipeline = Pipeline(awkward, "script", checked["failed"], **settings)
    assert [trait["polygenic"] for trait in pipeline.traits] == [True, False, False]
    jobs = [("sumstats", 0), ("polygenic", 0), ("select", 1, []), ("select", 2, [])]
    results = [checked["results"], *(pipeline.run(*job)["results"] for job in jobs)]
    for k, files in enumerate(results[:3]):
        assert pipeline.run("report", 0, files, index=k)["results"]
    awkward.assert_whole_study(*(own[0].with_name(own[0].name.split(".")[0]) for own in results))


def test_a_mixed_model_is_fitted_once_for_the_chromosomes(awkward):
    files = awkward.split("bgen") | {"sample": str(awkward.folder / "part chr1.sample")}
    settings = {"bfile": None, "mixed": "true", "pcs": "2", "holdout": "0"}
    pipeline = Pipeline(awkward, "script", **files, **settings)
    assert pipeline.shares_fit
    joined, selection = pipeline.by_chromosome(1)
    awkward.assert_scanned(joined, **files, pcs=2)
    assert not selection["held_out"]
    assert len([p for p in awkward.folder.rglob("*.null.npz") if not p.is_symlink()]) == 1


def test_filesets_are_staged_whole_and_once(awkward):
    pattern = awkward.split("pfile")["pfile"].replace("#", "{1:2}")
    more = f"--grm-bfile={shlex.quote(awkward.files['bfile'])}"
    pipeline = Pipeline(
        awkward, "stub", bfile=None, pfile=pattern, mixed="false", cohort_flags=more
    )
    endings = [Path(path).name.split(".", 1)[1] for path in pipeline.cohorts["scan"][1]]
    assert endings == ["pgen", "pvar.zst", "psam"] * 2 + ["bed", "bim", "fam"]
    words = shlex.split(pipeline.cohorts["scan"][0])
    assert words[:2] == ["--pfile=filesets/part chr1", "--pfile=filesets/part chr2"]
    assert "--mixed" not in words


def test_no_setting_is_lost_in_silence(awkward):
    pipeline = Pipeline(awkward, "stub", maf="0.01", holdout="0", select_flags="--holdout 0.2")
    assert pipeline.unknown == ["maf"]
    assert not pipeline.shares_fit
    for wrong, message in (({"mixed": "yes"}, "true or false"), ({"scan_flags": "o'x"}, "quote")):
        with pytest.raises(AssertionError, match=message):
            Pipeline(awkward, "stub", **wrong)


def test_the_stubs_make_the_declared_outputs(awkward):
    pipeline = Pipeline(awkward, "stub")
    assert pipeline.plain(0)["model"]
    assert pipeline.by_chromosome(1)[0].exists()
    for process in ("qc", "polygenic", "sumstats"):
        assert pipeline.run("report", 0, pipeline.run(process, 0)["results"], index=process)


def test_every_file_that_a_flag_names_is_staged(awkward, named_files):
    """-resume looks at staged files only."""
    words, files = named_files
    given = dict.fromkeys(["cohort_flags", "qc_flags", "sumstats_flags"], " ".join(words))
    for _, *staged in Pipeline(awkward, "stub", **given).cohorts.values():
        assert set(files) <= {Path(path).name for paths in staged for path in paths}
