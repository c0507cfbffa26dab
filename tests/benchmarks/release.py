"""Today's code against the first release, taken from git."""

import compileall
import subprocess
import sys

from tests.benchmarks import timing
from tests.benchmarks.timing import cohort, with_covariates
from tests.figures import Figure, Findings
from tests.support import ROOT, flags

RELEASE = "c127833"
SNPSEL = [sys.executable, "-P", "-m", "snpsel"]  # -P leaves the choice of code to PYTHONPATH.


def checkout(folder, commit):
    """The environment in which `SNPSEL` runs that commit."""
    tree = folder / commit
    if not tree.exists():
        tree.mkdir()
        archive = subprocess.check_output(["git", "archive", commit, "snpsel"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        compileall.compile_dir(tree, quiet=1)
    return {"PYTHONPATH": str(tree)}


def in_turns(words, environments, rounds):
    """Median seconds in each environment."""
    return timing.in_turns([[*SNPSEL, *words]] * len(environments), rounds, environments)


def against_release(folder, commit=RELEASE):
    environments = checkout(folder, commit), {"PYTHONPATH": str(ROOT)}
    usual = {"threads": 2, "out": folder / "turns"}
    binary = cohort(folder) | usual
    adjusted = with_covariates(binary)
    for command in ("scan", "select"):  # So that no timing includes compiling.
        in_turns([command, *flags(cohort(folder, 20_000, 1000) | usual)], environments, 1)
    jobs = {
        "`--help`": (["--help"], 15),
        "scan, binary": (["scan", *flags(binary)], 15),
        "scan, binary, 10 covariates": (["scan", *flags(adjusted)], 15),
        "scan, linear, 10 covariates": (["scan", *flags(adjusted | {"pheno_name": "QUANT"})], 15),
        "select, binary": (["select", *flags(binary)], 3),
        "select, binary, 10 covariates": (["select", *flags(adjusted)], 3),
    }
    table = []
    for name, (words, rounds) in jobs.items():
        before, now = in_turns(words, environments, rounds)
        table.append({"job": name, "release, s": before, "today, s": now, "ratio": now / before})
    figures = [
        Figure("largest ratio", max(row["ratio"] for row in table), "<= 1.15"),
        Figure("select with covariates: times as fast", 1 / table[-1]["ratio"], ">= 2.5"),
    ]
    return Findings(figures, table)
