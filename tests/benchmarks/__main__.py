"""python -m tests.benchmarks [page] [BENCHMARK ...]. Cohorts go in the folder of TMPDIR."""

import compileall
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import (
    events_and_grades,
    formats,
    last_release,
    many_traits,
    parts,
    peers,
    polygenic,
    prediction,
    relatives,
    release,
    scaling,
    simulators,
    studies,
    summaries,
    swarms,
)
from tests.benchmarks.timing import cohort, ours
from tests.figures import run_experiments
from tests.support import ROOT

USUAL = [
    peers.scans,
    peers.scans_of_real_ld,
    peers.trend_test,
    peers.selection,
    polygenic.polygenic,
    polygenic.polygenic_against_release,
    summaries.from_summaries,
    events_and_grades.events_and_grades,
    peers.screening,
    swarms.pass_against_release,
    release.against_release,
    last_release.against_last_release,
    studies.kinship,
    studies.large_qc,
    studies.null_scans,
    relatives.components,
    relatives.against_bolt,
    relatives.mixed_growth,
    prediction.mixed_against_release,
    prediction.mixture_against_bolt,
    prediction.whole_genome_fit,
    formats.formats,
    formats.formats_with_gaps,
    formats.format_memory,
    scaling.traits,
    many_traits.binary_traits,
    many_traits.expression_study,
    scaling.growth,
    scaling.growth_with_samples,
    polygenic.ranks,
    parts.start_up,
    simulators.simulator,
    parts.kernels,
]
BENCHMARKS = {
    each.__name__: each for each in [*USUAL, scaling.biobank, polygenic.polygenic_biobank]
}

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    compileall.compile_dir(ROOT / "snpsel", quiet=1)  # As an installation does.
    ours("select", cohort(folder, 5000, 1000), 1)  # So that no timing includes compiling.
    usual = [each.__name__ for each in USUAL]
    missed = run_experiments(
        "performance.md", lambda name: BENCHMARKS[name](folder), usual, sys.argv[1:]
    )
print(f"\nTargets missed in: {', '.join(missed)}" if missed else "\nAll targets met.")
