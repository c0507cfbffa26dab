"""python -m tests.validation [EXPERIMENT ...]"""

import sys
import tempfile
from pathlib import Path

from tests.figures import publish
from tests.validation.experiments import EXPERIMENTS

failed = []
for name in sys.argv[1:] or EXPERIMENTS:
    with tempfile.TemporaryDirectory() as folder:
        if not publish("validation.md", name, EXPERIMENTS[name](Path(folder), small=False)):
            failed.append(name)
sys.exit(f"Targets missed in: {', '.join(failed)}" if failed else 0)
