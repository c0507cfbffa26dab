"""python -m tests.benchmarks [BENCHMARK ...]. Cohorts go in the temporary folder: see TMPDIR."""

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
from tests.figures import publish
from tests.support import ROOT

USUAL = [
    peers.scans,
    peers.scans_of_real_ld,
    peers.trend_test,
    peers.selection,
    polygenic.polygenic,
    summaries.from_summaries,
    events_and_grades.events_and_grades,
    peers.screening,
    swarms.pass_against_release,
    release.against_release,
    last_release.against_last_release,
    studies.kinship,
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
    chosen = [BENCHMARKS[name] for name in sys.argv[1:]] or USUAL
    missed = [
        each.__name__
        for each in chosen
        if not publish("performance.md", each.__name__, each(folder))
    ]
print(f"\nTargets missed in: {', '.join(missed)}" if missed else "\nAll targets met.")
