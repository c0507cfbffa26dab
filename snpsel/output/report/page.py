"""The report's sections, from whatever results there are."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.io.formats.results import Results
from snpsel.io.formats.runs import Run
from snpsel.io.variants import chromosomes, name_of
from snpsel.options.analysis import GENOME_WIDE_ALPHA
from snpsel.options.common import as_list, flag
from snpsel.options.results import ReportOptions
from snpsel.output.record import options_in_effect
from snpsel.output.report import genome_plots, plots, selection
from snpsel.output.report.accuracy import accuracy_section
from snpsel.output.report.components import components_section
from snpsel.output.report.drawing import PHONE, WIDE
from snpsel.output.report.markup import Html, document, folded, picture, table, tag
from snpsel.output.report.overview import overview
from snpsel.output.report.samples import samples_section
from snpsel.output.tables import strongest, top_rows
from snpsel.stats.tails import inflation
from snpsel.words import counted, short_p

HITS_SHOWN = 10
LOCUS = 500_000  # Base pairs, on each side of a hit or of its clump.
MOST_DRAWN = 10  # Traits.
TRAITS_SHOWN = 25
UNKNOWN = "Maybe from an earlier run, and of another trait: the run record does not list {}."


def report(results: Results, options: ReportOptions) -> str:
    record = results.record()
    scans = results.scan_paths()
    screen = results.table("screen")
    of_samples = [*samples_section(results), *components_section(results, record, options.groups)]
    has_selection = results.path("selected").exists()
    if (
        not (scans or of_samples or has_selection)
        and screen is None
        and record.keys().isdisjoint(["metrics", "polygenic"])
    ):
        raise results.absent("result", "qc, pca, scan, screen, select or polygenic")
    title = f"snpsel report: {Path(results.prefix).name}"
    body = [tag("h1", title), *overview(record)]
    if len(scans) > MOST_DRAWN:
        best = {label: _strongest(results, label, path) for label, path in scans.items()}
        ranked = sorted(scans, key=lambda label: -best[label].get("NEG_LOG10_P", -1))
        body += _of_all_traits([(results.trait_of(k, scans[k]) or k, best[k]) for k in ranked])
        scans = {
            label: scans[label]
            for label in dict.fromkeys([*scans.keys() & {""}, *ranked[:MOST_DRAWN]])
        }
    for label in dict.fromkeys([*scans, *[""] * has_selection]):
        body += _of_one_trait(results, label, scans.get(label), options.alpha)
    if screen is not None:
        body += [tag("h2", "Screen"), *_origin(results, results.path("screen"))]
        body += _screen(screen)
    return document(title, [*body, *accuracy_section(record), *of_samples, *_settings(record)])


def _of_one_trait(
    results: Results, label: str, path: Path | None, alpha: float | None
) -> Iterator[Html]:
    """Its scan, which is at `path`, and its selection, as far as there are those."""
    selected_path = results.path("selected", label)
    selected = results.table("selected", label=label)
    trait = results.trait_of(label, path) if path else None
    if path:
        run = results.run_of(path)
        facts = run.record.get("scan", {}).get(trait, {}) if run else {}
        is_plain = not label and results.is_latest(path)  # The opening has named its trait.
        yield tag("h2", f"Scan of {trait}" if trait and not is_plain else "Scan")
        yield from _origin(results, path)
        level = alpha or facts.get("alpha") or _alpha_of(run)
        yield from _scan(
            results.table("scan", path),
            selected if run is results.run_of(selected_path) else None,
            _loci(results, run, trait),
            level,
            is_permuted=level == facts.get("threshold"),
            is_region=bool(facts.get("is_region")),
        )
        if "interactions" in facts:
            yield from _interactions(facts["interactions"], facts["alpha"])
    if selected is None:
        return
    run = results.run_of(selected_path)
    record = run.record if run else {}
    trait = trait if label else next(iter(record.get("samples", ())), None)
    of = f" of {trait}" * bool(label)
    yield from (tag("h2", f"Selected variants{of}"), *_origin(results, selected_path))
    yield from selection.selected_variants(selected, _loci(results, run, trait), results, label)
    yield from selection.regions(
        results.table("regions", label=label),
        results.table("genes", label=label),
        alpha or _alpha_of(run),
        record.get("conditioned_variants", []),
        of,
    )
    alone = record.get("accuracy", {}).get(trait, {}).get("covariates", {})
    steps, trace = (results.table(kind, label=label) for kind in ("path", "trace"))
    yield from selection.search(steps, trace, alone, of)


def _alpha_of(run: Run | None) -> float:
    return float((run and run.options.get("alpha")) or GENOME_WIDE_ALPHA)


def _loci(results: Results, run: Run | None, trait: str | None) -> pa.Table | None:
    """The trait's rows of the table, if that is this run's."""
    if run is None or results.run_of(results.path("loci")) is not run:
        return None
    loci = results.table("loci")
    return (
        loci if loci is None or len(run.traits) < 2 else loci.filter(pc.equal(loci["TRAIT"], trait))
    )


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
        yield folded(counted(len(rest), "further trait"), table(header, rest))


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
    scan: pa.Table,
    selected: pa.Table | None,
    loci: pa.Table | None,
    alpha: float,
    is_permuted: bool,
    is_region: bool,
) -> Iterator[Html]:
    values = scan["NEG_LOG10_P"].to_numpy()
    marked = _rows_of(selected, scan)
    tested = np.count_nonzero(~np.isnan(values))
    hits = np.count_nonzero(values >= -np.log10(alpha))
    yield tag(
        "p",
        f"{counted(tested, 'variant')} tested one at a time, with {hits:,} at or beyond "
        f"P = {alpha:.3g}, the dashed line{', which 5% of null scans reach' * is_permuted}."
        + (_inflation(values) if tested and not is_region else ""),
    )
    if tested:
        wide, narrow = (
            genome_plots.manhattan(scan, "NEG_LOG10_P", marked, "selected", -np.log10(alpha), width)
            for width in (WIDE, PHONE)
        )
        yield picture(wide, "Manhattan plot", narrow)
        yield tag(
            "p", "The same P-values against those of chance alone, which would follow the line:"
        )
        yield picture(plots.qq(values, marked), "QQ plot")
    if selected is None:
        yield tag("p", f"The strongest variant of each of the strongest loci. {selection.LEGEND}")
        yield table(*selection.variant_rows(_one_a_locus(scan, loci), loci))


def _interactions(found: dict[str, Any], alpha: float) -> Iterator[Html]:
    yield tag(
        "p",
        f"Those are the variants' own effects. The interaction reaches P = {alpha:.3g} at "
        f"{counted(found['hits'], 'variant')}, and is strongest at these:",
    )
    rows = [
        [name_of(row), row["CHR"], row["BP"], f"{row['BETA_INT']:.3g}", short_p(row["NEG_LOG10_P"])]
        for row in found["best"]
    ]
    yield table(["SNP", "CHR", "BP", "BETA_INT", "P_INT"], rows)


def _one_a_locus(scan: pa.Table, loci: pa.Table | None) -> pa.Table:
    """The best variants, less those in the clump of a better one, or near to it."""
    if scan["BP"].null_count:
        return top_rows(scan, "NEG_LOG10_P", HITS_SHOWN)
    clumps = {(row["CHR"], row["BP"]): row for row in ([] if loci is None else loci.to_pylist())}
    left = np.nan_to_num(scan["NEG_LOG10_P"].to_numpy(), nan=-1)
    codes, names = chromosomes(scan)
    position = scan["BP"].to_numpy()
    rows: list[int] = []
    while len(rows) < HITS_SHOWN and left.max(initial=-1) >= 0:
        rows.append(best := int(left.argmax()))
        own = clumps.get((names[codes[best]], position[best]), {})
        first, last = (own.get(end) or position[best] for end in ("SET_START", "SET_END"))
        left[(codes == codes[best]) & (position >= first - LOCUS) & (position <= last + LOCUS)] = -1
    return scan.take(np.array(rows, int))


def _inflation(neg_log10_p: NDArray) -> str:
    return (
        f" The genomic inflation factor, \u03bbGC, is {inflation(-neg_log10_p * np.log(10)):.3f}: "
        "it is 1 where nothing is associated, and many true signals raise it too."
    )


def _screen(screen: pa.Table) -> Iterator[Html]:
    kept = np.flatnonzero(screen["KEPT"].to_numpy())
    yield tag("p", f"{len(kept):,} of {counted(len(screen), 'variant')} kept.")
    wide, narrow = (
        genome_plots.manhattan(screen, "OMEGA", kept, "kept", None, each) for each in (WIDE, PHONE)
    )
    yield picture(wide, "Each variant's OMEGA", narrow)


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
        yield folded("The options in effect", table(["Option", "Value"], rows))


def _value(value: Any) -> str:
    return "on" if value is True else ", ".join(map(str, as_list(value)))
