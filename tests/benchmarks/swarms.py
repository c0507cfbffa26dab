"""PaSS against the first release."""

import json
import os
import statistics
import subprocess
import sys

from tests.benchmarks.release import RELEASE, checkout
from tests.figures import Figure, Findings
from tests.support import ROOT
from tests.validation.swarms import ing_and_lai_options

# The first call loads libraries and kernels, and the second is timed.
CALLS = """
import json, sys, time, snpsel
for _ in range(2):
    start = time.perf_counter()
    result = snpsel.select(**json.loads(sys.argv[1]))
    seconds = time.perf_counter() - start
print(json.dumps(result.record["timings"] | {"call": seconds} | result.record["pass"]))
"""
STAGES = {"call": "`snpsel.select`", "read": "reading", "search": "search", "model": "final model"}


def _call(options, environment):
    """The seconds of the call and of its stages, and what the search found."""
    command = [sys.executable, "-P", "-c", CALLS, json.dumps(options, default=str)]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | environment
    return json.loads(subprocess.check_output(command, env=env))


def pass_against_release(folder, seeds=5):
    """Medians over data sets of Ing and Lai's design, each given to both in turn."""
    environments = checkout(folder, RELEASE), {"PYTHONPATH": str(ROOT)}
    runs = []
    for seed in range(seeds):
        options = ing_and_lai_options(folder, seed) | {"threads": 2}
        runs.append([_call(options, environment) for environment in environments])
    table = []
    for stage, name in STAGES.items():
        before, now = (statistics.median(run[k][stage] for run in runs) for k in range(2))
        table.append(
            {"part": name, "release, s": before, "today, s": now, "times as fast": before / now}
        )
    gap = max(abs(before["criterion"] - now["criterion"]) for before, now in runs)
    return Findings(
        [
            Figure("times as fast as the release", table[0]["times as fast"], ">= 3"),
            Figure("largest gap in the best criterion", gap, "< 1e-6"),
        ],
        table,
    )
