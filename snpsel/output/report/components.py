"""The report's section on principal components."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.io.formats.loadings import component_names
from snpsel.io.formats.results import PLOTTED_COMPONENTS, Results
from snpsel.io.samples import Samples
from snpsel.io.tables import SampleTables
from snpsel.io.text.values import Parser
from snpsel.options.common import File
from snpsel.output.report import plots
from snpsel.output.report.markup import Html, picture, tag
from snpsel.words import counted


def components_section(
    results: Results, record: dict[str, Any], groups: File | None
) -> Iterator[Html]:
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
    shares = facts.get("shares", [])
    labels = {name: name for name in names}
    labels |= {
        name: f"{name} ({share:.1%} of the variance)"
        for name, share in zip(names, shares, strict=False)
    }
    colours = _groups(scores, groups, results)
    if len(names) == 1:
        yield picture(plots.spread(scores, names[0]), names[0])
    else:
        for k in range(0, len(names), 2):
            x, y = names[min(k, len(names) - 2) :][:2]  # An odd one out goes with the one before.
            yield picture(
                plots.scatter(scores, {x: labels[x], y: labels[y]}, colours), f"{x} against {y}"
            )
    if shares:
        percents = [100 * share for share in shares]
        yield picture(plots.scree(percents, "Share of the variance, %"), "Eigenvalues")
    elif eigenvalues:
        yield picture(plots.scree(eigenvalues, "Eigenvalue"), "Eigenvalues")


def _groups(scores: pa.Table, file: File | None, results: Results) -> NDArray | None:
    """Each sample's, or "": from the file, or else its FID, if those make a few large groups."""
    fid, iid = (scores[name].combine_chunks() for name in ("#FID", "IID"))
    if file is None:
        sizes = np.sort(pc.value_counts(fid).field("counts").to_numpy())[::-1]
        are_few = len(sizes) > 1 and sizes[: len(plots.GROUP_COLOURS)].sum() > len(fid) / 2
        return np.array(fid.to_pylist()) if are_few else None
    samples = Samples.of(Path(f"{results.prefix}.eigenvec"), fid, iid)
    tables = SampleTables(file, samples, "GROUP", results.journal)
    joined, *others = tables.join(None)
    if others:
        raise InputError(f"{file} has several columns beside the IDs. --groups takes one.")
    codes, levels = Parser.of(None, results.journal).categories(joined.column)
    codes = joined.spread(joined.column, codes)
    return np.array([*levels, ""])[np.nan_to_num(codes, nan=-1).astype(int)]
