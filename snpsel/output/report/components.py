"""The report's section on principal components."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from snpsel.io.formats.loadings import component_names
from snpsel.io.formats.results import PLOTTED_COMPONENTS, Results
from snpsel.output.report import plots
from snpsel.output.report.markup import Html, picture, tag
from snpsel.words import counted


def components_section(results: Results, record: dict[str, Any]) -> Iterator[Html]:
    """Nothing, unless the recorded run wrote them: files of that name may be another cohort's."""
    facts = record.get("components")
    scores = results.table("eigenvec", Path(f"{results.prefix}.eigenvec")) if facts else None
    if not facts or scores is None:
        return
    eigenvalues = facts.get("eigenvalues")
    source = f"from {facts['variants']:,} variants" if eigenvalues else "projected with loadings"
    yield tag("h2", "Principal components")
    yield tag("p", f"{counted(facts['count'], 'component')} of {len(scores):,} samples, {source}.")
    names = [name for name in component_names(PLOTTED_COMPONENTS) if name in scores.column_names]
    if len(names) == 1:
        yield picture(plots.spread(scores, names[0]), names[0])
    else:
        for k in range(0, len(names), 2):
            x, y = names[min(k, len(names) - 2) :][:2]  # An odd one out goes with the one before.
            yield picture(plots.scatter(scores, x, y), f"{x} against {y}")
    if eigenvalues:
        yield picture(plots.scree(eigenvalues), "Eigenvalues")
