"""The report's sections, from whatever results there are."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.cohort.subsets import describe
from snpsel.io.formats.results import Results
from snpsel.options.analysis import GENOME_WIDE_ALPHA
from snpsel.options.common import as_list, flag
from snpsel.output.record import options_in_effect
from snpsel.output.report import plots
from snpsel.output.report.components import components_section
from snpsel.output.report.markup import Html, document, picture, table, tag
from snpsel.output.tables import top_rows
from snpsel.output.tsv import p_text
from snpsel.stats.accuracy import describe_figures
from snpsel.stats.tails import inflation

PROXIES_SHOWN = 12
HITS_SHOWN = 10
SELECTED_SHOWN = 100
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
    body = [tag("h1", title), *_overview(record)]
    alpha = record.get("options", {}).get("alpha") or GENOME_WIDE_ALPHA
    is_older = record.get("command") == "scan"  # Which has then replaced the selection's own scan.
    for label, path in scans.items():
        marked = None if label or is_older else selected
        body += _scan(results.table("scan", path), label, marked, alpha)
    if screen is not None:
        body += _screen(screen)
    if selected is not None:
        body += [tag("h2", "Selected variants"), *([tag("aside", OLDER)] if is_older else [])]
        body += _selection(selected, results.table("proxies"), Path(results.prefix).name)
        body += _search(results.table("path"), results.table("trace"))
    return document(title, [*body, *components, *_settings(record)])


def _overview(record: dict[str, Any]) -> Iterator[Html]:
    for trait, facts in record.get("samples", {}).items():
        classes = f" ({facts['cases']:,} cases)" if "cases" in facts else ""
        yield tag(
            "p",
            f"{trait}: {facts['kept']:,} of {facts['read']:,} "
            f"samples{classes}{describe(facts['left_out'])}.",
        )
    if facts := record.get("variants"):
        left_out = describe(facts["left_out"])
        yield tag("p", f"{facts['kept']:,} of {facts['read']:,} variants{left_out}.")
    for trait, facts in record.get("structure", {}).items():
        if facts:
            yield tag(
                "p",
                f"Structure test for {trait}: {facts['ratio']:.2f}, with standard error "
                f"{facts['standard_error']:.2g}. It is 1 if the covariates leave no ancestry or "
                "relatives. Unlike \u03bbGC, it does not rise with true signals.",
            )
    for where, figures in (
        ("Held out", record.get("held_out", {}).get("end")),
        ("Prediction", record.get("metrics")),
    ):
        if figures := {name: value for name, value in (figures or {}).items() if value is not None}:
            yield tag("p", f"{where}: {describe_figures(figures)}.")
    yield from (tag("aside", warning) for warning in record.get("warnings", []))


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
    yield tag("h2", f"Scan of {trait}" if trait else "Scan")
    yield tag(
        "p",
        f"{tested:,} variants tested one at a time; "
        f"{np.count_nonzero(values >= -np.log10(alpha)):,} reach P = {alpha:g}, the dashed line. "
        f"\u03bbGC is {inflation(-values * np.log(10)):.3f}.",
    )
    if tested:
        manhattan = plots.manhattan(scan, "NEG_LOG10_P", marked, "selected", -np.log10(alpha))
        yield picture(manhattan, "Manhattan plot")
        yield picture(plots.qq(values, marked), "QQ plot")
    if selected is None:
        yield table(*_variant_rows(top_rows(scan, "NEG_LOG10_P", HITS_SHOWN)))


def _variant_rows(variants: pa.Table) -> tuple[list[str], list[list[Any]]]:
    if not pa.types.is_string(variants["P"].type):
        p = p_text(variants["NEG_LOG10_P"].to_numpy())
        variants = variants.drop_columns("P").append_column("P", p)
    names = ["SNP", "CHR", "BP", "A1", "A1_FREQ", "BETA", "SE", "P"]
    return names, [[row.get(name) for name in names] for row in variants.to_pylist()]


def _screen(screen: pa.Table) -> Iterator[Html]:
    kept = np.flatnonzero(screen["KEPT"].to_numpy())
    yield tag("h2", "Screen")
    yield tag("p", f"{len(kept):,} of {len(screen):,} variants kept.")
    yield picture(plots.manhattan(screen, "OMEGA", kept, "kept", None), "Each variant's OMEGA")


def _selection(selected: pa.Table, proxies: pa.Table | None, prefix: str) -> Iterator[Html]:
    if not len(selected):
        yield tag("p", "None. The model holds the covariates alone.")
        return
    shown = _strongest(selected)
    sets = defaultdict(list)
    if proxies is not None:
        proxies = proxies.filter(pc.is_in(proxies["LEAD"], shown["SNP"]))
    for row in [] if proxies is None else proxies.to_pylist():
        sets[row["LEAD"]].append(
            f"{row['SNP']} ({row['PROBABILITY']:.0%}, r\u00b2 {row['R2']:.2f})"
        )
    names, rows = _variant_rows(shown)
    for row in rows:
        members = sets[row[0]]
        more = len(members) - PROXIES_SHOWN
        row.append(", ".join(members[:PROXIES_SHOWN]) + (f", and {more} more" if more > 0 else ""))
    hidden = len(selected) - len(shown)
    which = f"The {len(shown)} strongest of " if hidden else ""
    yield tag(
        "p",
        f"{which}{len(selected):,} variants, in order of entry, with their effects for one A1 "
        "allele in the joint fit. The proxies are those that could stand in for each, with their "
        "chances.",
    )
    yield table([*names, "Proxies (95% set)"], rows)
    if hidden:
        yield tag(
            "p",
            f"And {hidden:,} more. All are in {prefix}.selected.tsv, and their proxies in "
            f"{prefix}.proxies.tsv.",
        )


def _strongest(selected: pa.Table) -> pa.Table:
    """As many as a reader can take in, still in order of entry."""
    if len(selected) <= SELECTED_SHOWN:
        return selected
    order = np.argsort(-selected["NEG_LOG10_P"].to_numpy(), kind="stable")
    return selected.take(np.sort(order[:SELECTED_SHOWN]))


def _search(path: pa.Table | None, trace: pa.Table | None) -> Iterator[Html]:
    if path is not None and len(path):
        yield tag("h2", "Held-out performance")
        if figures := [name for name in ("ACCURACY", "AUC", "R2") if name in path.column_names]:
            curve = plots.held_out_curve(path, figures)
            yield picture(curve, "Held-out performance after each step")
        else:
            yield tag("p", "Not measured. Add --holdout 0.1 to select, to see it after each step.")
    if trace is not None and len(trace):
        yield tag("h2", "Pruning")
        yield tag(
            "p",
            "Early Dropping cuts the Remaining variants for a Run; Early Stopping and Return cut "
            "the Alive ones within an iteration.",
        )
        yield picture(plots.pruning(trace), "Remaining and Alive variants")


def _settings(record: dict[str, Any]) -> Iterator[Html]:
    if "options" in record:
        given = options_in_effect(record)
        yield tag("h2", "Settings")
        yield tag(
            "p",
            f"snpsel {record.get('version')} {record.get('command')}, finished "
            f"{record.get('finished')}.",
        )
        yield table(
            ["Option", "Value"],
            ([flag(name), ", ".join(map(str, as_list(value)))] for name, value in given.items()),
        )
