"""python -m tests.validation [page] [EXPERIMENT ...]"""

import sys
import tempfile
from pathlib import Path

from tests.figures import run_experiments
from tests.validation.experiments import EXPERIMENTS


def run(name):
    with tempfile.TemporaryDirectory() as folder:
        return EXPERIMENTS[name](Path(folder), small=False)


missed = run_experiments("validation.md", run, EXPERIMENTS, sys.argv[1:])
sys.exit(f"Targets missed in: {', '.join(missed)}" if missed else 0)
