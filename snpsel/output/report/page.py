"""The report's sections, from whatever results there are."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.io.formats.results import Results
from snpsel.options.analysis import GENOME_WIDE_ALPHA
from snpsel.options.common import as_list, flag
from snpsel.output.record import options_in_effect
from snpsel.output.report import genome_plots, plots, selection
from snpsel.output.report.components import components_section
from snpsel.output.report.markup import Html, document, picture, table, tag
from snpsel.output.report.overview import overview
from snpsel.output.tables import top_rows
from snpsel.stats.tails import inflation
from snpsel.words import counted

HITS_SHOWN = 10
OLDER = "These are from an earlier run under this prefix than the scan, maybe of another trait."


def report(results: Results) -> str:
    record = results.record()
    scans = results.scan_paths()
    selected = results.table("selected")
    screen = results.table("screen")
    components = list(components_section(results, record))
    if (
        not (scans or components)
        and selected is None
        and screen is None
        and "metrics" not in record
    ):
        raise results.absent("result", "pca, scan, screen or select")
    title = f"snpsel report: {Path(results.prefix).name}"
    body = [tag("h1", title), *overview(record)]
    alpha = record.get("options", {}).get("alpha") or GENOME_WIDE_ALPHA
    is_older = record.get("command") == "scan"  # Which has then replaced the selection's own scan.
    for label, path in scans.items():
        marked = None if label or is_older else selected
        body += _scan(results.table("scan", path), label, marked, alpha)
    if screen is not None:
        body += _screen(screen)
    if selected is not None:
        body += [tag("h2", "Selected variants"), *([tag("aside", OLDER)] if is_older else [])]
        body += selection.selected_variants(selected, results)
        body += selection.regions(results.table("regions"))
        body += selection.search(results.table("path"), results.table("trace"))
    return document(title, [*body, *components, *_settings(record)])


def _rows_of(selected: pa.Table | None, scan: pa.Table) -> NDArray:
    """IDs may repeat, so the place counts too."""
    if selected is None:
        return np.empty(0, int)
    chosen = _keys(selected)
    return np.flatnonzero(pc.is_in(_keys(scan), chosen).to_numpy())


def _keys(variants: pa.Table) -> pa.ChunkedArray:
    names = ("SNP", "CHR", "BP", "A1")
    parts = (variants[name].cast(pa.string()).fill_null("NA") for name in names)
    return pc.binary_join_element_wise(*parts, "\t")


def _scan(scan: pa.Table, trait: str, selected: pa.Table | None, alpha: float) -> Iterator[Html]:
    values = scan["NEG_LOG10_P"].to_numpy()
    marked = _rows_of(selected, scan)
    tested = np.count_nonzero(~np.isnan(values))
    hits = np.count_nonzero(values >= -np.log10(alpha))
    yield tag("h2", f"Scan of {trait}" if trait else "Scan")
    yield tag(
        "p",
        f"{counted(tested, 'variant')} tested one at a time, with {hits:,} at or beyond "
        f"P = {alpha:g}, the dashed line." + (_inflation(values) if tested else ""),
    )
    if tested:
        manhattan = genome_plots.manhattan(
            scan, "NEG_LOG10_P", marked, "selected", -np.log10(alpha)
        )
        yield picture(manhattan, "Manhattan plot")
        yield tag(
            "p", "The same P-values against those of chance alone, which would follow the line:"
        )
        yield picture(plots.qq(values, marked), "QQ plot")
    if selected is None:
        yield tag("p", f"The strongest. {selection.LEGEND}")
        yield table(*selection.variant_rows(top_rows(scan, "NEG_LOG10_P", HITS_SHOWN)))


def _inflation(neg_log10_p: NDArray) -> str:
    return (
        f" The genomic inflation factor, \u03bbGC, is {inflation(-neg_log10_p * np.log(10)):.3f}: "
        "it is 1 where nothing is associated, and many true signals raise it too."
    )


def _screen(screen: pa.Table) -> Iterator[Html]:
    kept = np.flatnonzero(screen["KEPT"].to_numpy())
    yield tag("h2", "Screen")
    yield tag("p", f"{len(kept):,} of {counted(len(screen), 'variant')} kept.")
    yield picture(
        genome_plots.manhattan(screen, "OMEGA", kept, "kept", None), "Each variant's OMEGA"
    )


def _settings(record: dict[str, Any]) -> Iterator[Html]:
    if "options" in record:
        given = options_in_effect(record)
        yield tag("h2", "Settings")
        yield tag(
            "p",
            f"snpsel {record.get('version')} {record.get('command')}, finished "
            f"{record.get('finished')}.",
        )
        rows = ([flag(name), _value(value)] for name, value in given.items())
        summary = tag("summary", "The options in effect")
        yield tag("details", summary, table(["Option", "Value"], rows))


def _value(value: Any) -> str:
    return "on" if value is True else ", ".join(map(str, as_list(value)))
