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
from snpsel.output.report.accuracy import accuracy_section
from snpsel.output.report.components import components_section
from snpsel.output.report.markup import Html, document, picture, table, tag
from snpsel.output.report.overview import overview
from snpsel.output.tables import strongest, top_rows
from snpsel.stats.tails import inflation
from snpsel.words import counted, short_p

HITS_SHOWN = 10
MOST_DRAWN = 10  # Traits.
TRAITS_SHOWN = 25
UNKNOWN = "Maybe from an earlier run, and of another trait: the run record does not list {}."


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
        and record.keys().isdisjoint(["metrics", "polygenic"])
    ):
        raise results.absent("result", "pca, scan, screen, select or polygenic")
    title = f"snpsel report: {Path(results.prefix).name}"
    body = [tag("h1", title), *overview(record)]
    selected_path = Path(f"{results.prefix}.selected.tsv")
    if len(scans) > MOST_DRAWN:
        best = {label: _strongest(results, label, path) for label, path in scans.items()}
        ranked = sorted(scans, key=lambda label: -best[label].get("NEG_LOG10_P", -1))
        body += _of_all_traits([(results.trait_of(k, scans[k]) or k, best[k]) for k in ranked])
        scans = {
            label: scans[label]
            for label in dict.fromkeys([*scans.keys() & {""}, *ranked[:MOST_DRAWN]])
        }
    for label, path in scans.items():
        run = results.run_of(path)
        is_of_selection = not label and run is results.run_of(selected_path)
        alpha = (run and run.options.get("alpha")) or GENOME_WIDE_ALPHA
        is_plain = not label and results.is_latest(path)  # The opening has named its trait.
        trait = None if is_plain else results.trait_of(label, path)
        body += [tag("h2", f"Scan of {trait}" if trait else "Scan"), *_origin(results, path)]
        scanned = run.record.get("scan", {}).values() if run else []
        is_region = any(each.get("is_region") and each["tested"] for each in scanned)
        marked = selected if is_of_selection else None
        body += _scan(results.table("scan", path), marked, alpha, is_region)
    if screen is not None:
        body += [tag("h2", "Screen"), *_origin(results, Path(f"{results.prefix}.screen.tsv"))]
        body += _screen(screen)
    if selected is not None:
        body += [tag("h2", "Selected variants"), *_origin(results, selected_path)]
        body += selection.selected_variants(selected, results)
        body += selection.regions(results.table("regions"))
        body += selection.search(results.table("path"), results.table("trace"))
    return document(title, [*body, *accuracy_section(record), *components, *_settings(record)])


def _strongest(results: Results, label: str, path: Path) -> dict[str, Any]:
    """From the run record if it tells, as thousands of tables take long to read."""
    run = results.run_of(path)
    facts = run.record.get("scan", {}).get(results.trait_of(label, path), {}) if run else {}
    return facts["strongest"] if "strongest" in facts else strongest(results.table("scan", path))


def _of_all_traits(ranked: list[tuple[str, dict[str, Any]]]) -> Iterator[Html]:
    yield tag("h2", "All traits")
    yield tag("p", f"Each one's strongest variant. The first {MOST_DRAWN} traits are drawn below.")
    rows = [
        [
            trait,
            *map(best.get, ("SNP", "CHR", "BP")),
            short_p(best["NEG_LOG10_P"]) if best else None,
        ]
        for trait, best in ranked
    ]
    header = ["Trait", "SNP", "CHR", "BP", "P"]
    yield table(header, rows[:TRAITS_SHOWN])
    if rest := rows[TRAITS_SHOWN:]:
        yield tag(
            "details", tag("summary", counted(len(rest), "further trait")), table(header, rest)
        )


def _origin(results: Results, path: Path) -> Iterator[Html]:
    """For a file that is not of the run which the opening describes: its own, and the warnings."""
    if results.is_latest(path) or not results.runs:
        return
    if run := results.run_of(path):
        yield tag("aside", f"This is from an earlier run under this prefix: {run}.")
        yield from (tag("aside", warning) for warning in run.record.get("warnings", []))
    else:
        yield tag("aside", UNKNOWN.format(path.name))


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


def _scan(
    scan: pa.Table, selected: pa.Table | None, alpha: float, is_region: bool
) -> Iterator[Html]:
    values = scan["NEG_LOG10_P"].to_numpy()
    marked = _rows_of(selected, scan)
    tested = np.count_nonzero(~np.isnan(values))
    hits = np.count_nonzero(values >= -np.log10(alpha))
    yield tag(
        "p",
        f"{counted(tested, 'variant')} tested one at a time, with {hits:,} at or beyond "
        f"P = {alpha:g}, the dashed line."
        + (_inflation(values) if tested and not is_region else ""),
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
