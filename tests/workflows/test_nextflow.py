"""The Nextflow engine is not to be had from PyPI or Debian. So the files are parsed, and each
process's script is filled in and run by hand, on inputs staged as the process declares them."""

import json
import re
import subprocess

import snpsel
from tests.support import ROOT, needs_tool, read_tsv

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
    assert len(processes) == 4
    assert set(processes) == set(re.findall(r"(SNPSEL_\w+)\(", (WORKFLOW / "main.nf").read_text()))


def run(process, block, folder, inputs, env, args=""):
    """`inputs` go to the process's path(...) inputs in order. Returns the declared outputs."""
    text = (WORKFLOW / f"modules/snpsel/{process}/main.nf").read_text()
    declared, outputs = re.search(r"input:(.*)output:(.*)when:", text, re.DOTALL).groups()
    folder.mkdir(parents=True)
    for name, source in zip(re.findall(r"path\((\S+?)\)", declared), inputs, strict=True):
        for path in source if isinstance(source, list) else [source]:
            (folder / (name.strip("'") if name[0] == "'" else path.name)).symlink_to(path)
    script = re.search(rf'{block}:.*?"""(.*?)"""', text, re.DOTALL)[1]
    values = VALUES | {"args": args}
    script = re.sub(r"\\(.)|\$\{(.*?)\}", lambda match: match[1] or values[match[2]], script)
    done = subprocess.run(
        ["bash", "-ue", "-c", script], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert (
        folder / "versions.yml"
    ).read_text() == f'"PROCESS":\n    snpsel: {snpsel.__version__}\n'
    found = [sorted(folder.glob(pattern)) for pattern in re.findall(r"path\('(\S+)'\)", outputs)]
    assert all(found)
    return found


def pipeline(awkward, block, number, covar):
    work, name = awkward.folder / f"work {number}", awkward.folder / f"name {number}"
    name.write_text(awkward.traits[number])
    cohort = [
        *(f"{awkward.files['bfile']}.{end}" for end in ("bed", "bim", "fam")),
        awkward.files["pheno"],
        covar,
    ]
    run("scan", block, work / "scan", [name, *cohort], awkward.env)
    results, model, held = run(
        "select", block, work / "select", [name, *cohort], awkward.env, "--holdout 0.1"
    )
    run("predict", block, work / "predict", [name, *model, *held, *cohort], awkward.env)
    run("report", block, work / "report", [results], awkward.env)
    return work


def test_the_scripts_run(awkward):
    works = [pipeline(awkward, "script", number, awkward.files["covar"]) for number in (0, 1)]
    awkward.assert_selected(work / "select/select.selected.tsv" for work in works)
    assert read_tsv(works[0] / "predict/held_out.scores.tsv")["PREDICTION"].count() == 200


def test_the_stubs_make_the_declared_outputs(awkward):
    assert (pipeline(awkward, "stub", 0, []) / "report/select.report.html").exists()
