"""The report's section on the checks of snpsel qc."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from snpsel.io.formats.results import Results
from snpsel.output.report import plots
from snpsel.output.report.markup import Html, picture, table, tag
from snpsel.words import counted

SHOWN = 50
COLUMNS = {"IID": "Sample", "CALL_RATE": "Call rate", "F": "F", "NOTE": "Note"}


def samples_section(results: Results) -> Iterator[Html]:
    """Nothing, unless a run on record wrote its table."""
    path = Path(f"{results.prefix}.samples.tsv")
    run = results.run_of(path)
    if not run or (samples := results.table("samples")) is None:
        return
    facts = run.record["qc"]
    why = ", ".join(f"{count:,} for {word}" for word, count in facts["by"].items() if count)
    yield tag("h2", "Sample checks")
    yield tag(
        "p",
        f"Of {counted(facts['samples'], 'sample')}, {facts['remove']:,} should be left out"
        f"{why and f': {why}'}. Kinship is above {run.options['king_table_filter']:g} in "
        f"{counted(facts['pairs'], 'pair')}. F is how far a sample falls short of the expected "
        "heterozygosity: inbreeding raises it, and contamination lowers it.",
    )
    has_note = pc.not_equal(samples["NOTE"], "NA")
    groups = np.where(has_note.to_numpy(), "with a note", "the rest")
    labels = {"F": "F", "CALL_RATE": "Call rate"}
    yield picture(plots.scatter(samples, labels, groups), "Call rate against F")
    if len(noted := samples.filter(has_note).select(list(COLUMNS))):
        rows = (row.values() for row in noted[:SHOWN].to_pylist())
        yield table(COLUMNS.values(), rows)
    if len(noted) > SHOWN:
        yield tag("p", f"And {len(noted) - SHOWN:,} more, in {path.name}.")
