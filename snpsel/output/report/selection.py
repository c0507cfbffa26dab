"""The report's sections on a selection: its variants, their regions, and how the search went."""

from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snpsel.io.formats.results import Results
from snpsel.io.variants import name_of
from snpsel.output.report import genome_plots, plots
from snpsel.output.report.markup import Html, folded, picture, table, tag
from snpsel.output.report.overview import FIGURES
from snpsel.words import counted, short_p

MEMBERS_SHOWN = 12
SELECTED_SHOWN = 100
LEGEND = (
    "A1 is the allele whose copies are counted, Effect is that of one copy (a log odds ratio for "
    "cases or grades, and a log hazard ratio for events), and SE is its standard error."
)


def variant_rows(variants: pa.Table, loci: pa.Table | None) -> tuple[list[str], list[list[Any]]]:
    """The header and the rows of a table of associations, with the genes that the loci name."""
    header = ["Variant", "Chr", "Position", "A1", "Frequency", "Effect", "SE", "P"]
    columns = ["CHR", "BP", "A1", "A1_FREQ", "BETA", "SE"]
    rows = [] if loci is None else loci.to_pylist()
    genes = {(row["CHR"], row["BP"]): row["GENE"] for row in rows if row["GENE"] != "NA"}

    def cells(row: dict[str, Any]) -> list[Any]:
        values = [row.get(name) for name in columns]
        log_p = row["NEG_LOG10_P"]
        rounded = [f"{value:.3g}" if isinstance(value, float) else value for value in values]
        gene = [genes.get((row["CHR"], row["BP"]), "")] * bool(genes)
        return [name_of(row), *rounded, None if log_p is None else short_p(log_p), *gene]

    return header + ["Nearest gene"] * bool(genes), list(map(cells, variants.to_pylist()))


def selected_variants(
    selected: pa.Table, loci: pa.Table | None, results: Results, label: str
) -> Iterator[Html]:
    if not len(selected):
        yield tag("p", "None. The model holds the covariates alone.")
        return
    shown = _strongest(selected)
    header, rows = variant_rows(shown, loci)
    for row, alone in zip(rows, shown["P_MARGINAL"].to_pylist(), strict=True):
        row.append(alone and short_p(-float(Decimal(alone).log10())))
    for row, members in zip(rows, _sets(shown, results.table("proxies", label=label)), strict=True):
        more = len(members) - MEMBERS_SHOWN
        listed = ", ".join(members[:MEMBERS_SHOWN]) + (f", and {more} more" if more > 0 else "")
        row.append(folded(counted(len(members), "variant"), tag("p", listed)) if members else "")
    hidden = len(selected) - len(shown)
    which = f"The {len(shown)} strongest of " if hidden else ""
    yield tag(
        "p",
        f"{which}{counted(len(selected), 'variant')}, in order of entry. Effects and P are given "
        "all the others. P alone is the scan's, which can be far weaker where signals mask each "
        f"other. {LEGEND} Each variant leads one signal, whose 95% credible set should hold "
        "the causal variant if that was genotyped. Its members come with their posterior inclusion "
        "probability, and their linkage disequilibrium (r\u00b2) with the lead.",
    )
    yield table([*header, "P alone", "95% credible set"], rows)
    if hidden:
        prefix = results.path("selected", label).name.removesuffix(".selected.tsv")
        yield tag(
            "p",
            f"And {hidden:,} more. All are in {prefix}.selected.tsv, and their sets in "
            f"{prefix}.proxies.tsv.",
        )


def _strongest(selected: pa.Table) -> pa.Table:
    """As many as a reader can take in, still in order of entry."""
    if len(selected) <= SELECTED_SHOWN:
        return selected
    order = np.argsort(-selected["NEG_LOG10_P"].to_numpy(), kind="stable")
    return selected.take(np.sort(order[:SELECTED_SHOWN]))


def _sets(shown: pa.Table, proxies: pa.Table | None) -> list[list[str]]:
    """Each lead's members, in words. IDs may repeat, so the step names a lead where it can."""
    if proxies is None:
        return [[]] * len(shown)
    theirs, ours = ("STEP", "STEP") if "STEP" in proxies.column_names else ("LEAD", "SNP")
    sets = defaultdict(list)
    for row in proxies.filter(pc.is_in(proxies[theirs], shown[ours])).to_pylist():
        name = name_of(row)
        sets[row[theirs]].append(f"{name} ({row['PROBABILITY']:.0%}, r\u00b2 {row['R2']:.2f})")
    return [sets[lead] for lead in shown[ours].to_pylist()]


def regions(
    variants: pa.Table | None,
    genes: pa.Table | None,
    alpha: float,
    conditioned: list[dict[str, Any]],
    of: str,
) -> Iterator[Html]:
    if variants is None or not len(variants):
        return
    yield tag("h2", f"The strongest signals{of}")
    yield tag(
        "p",
        "Each plot spans a credible set and its flanks. Above, each variant is tested on its own, "
        "and below given all the other selected variants. If the selection explains the region, "
        "what stands out below is the lead and the variants in linkage disequilibrium with it. The "
        f"dashed line is P = {alpha:.3g}.",
    )
    for step in variants["STEP"].unique():
        region = variants.filter(pc.equal(variants["STEP"], step))
        for lead in region.filter(pc.equal(region["ROLE"], "lead")).to_pylist():
            name = name_of(lead)
            chromosome = genome_plots.without_chr(lead["CHR"])
            held = [each["BP"] for each in conditioned if each["CHR"] == lead["CHR"]]
            own = genes if genes is None else genes.filter(pc.equal(genes["CHR"], lead["CHR"]))
            drawn = genome_plots.region(
                genome_plots.around_set(region), -np.log10(alpha), held, own
            )
            title = tag("h3", f"{name}, on chromosome {chromosome} at {lead['BP']:,}")
            yield tag("figure", title, picture(drawn, f"The region of {name}"))


def search(
    path: pa.Table | None, trace: pa.Table | None, alone: dict[str, Any], of: str
) -> Iterator[Html]:
    names = path.column_names if path else []
    if path and (figures := [name for name in FIGURES if name in names]):
        yield tag("h2", f"Prediction{of} as the model grew")
        yield tag(
            "p",
            "Each step adds or removes a variant. The held-out samples played no part. A dashed "
            "line is what the covariates give alone.",
        )
        yield picture(
            plots.held_out_curve(path, figures, alone), "Held-out performance after each step"
        )
    if trace and pc.equal(trace["EVENT"], "forward").combine_chunks().true_count > 1:
        yield tag("h2", f"How the search{of} narrowed")
        yield tag(
            "p",
            "Variants that add too little to the model so far are set aside, which saves testing "
            "them again. Where the line jumps back up, all of them get another chance.",
        )
        yield picture(plots.narrowing(trace), "Variants still considered")
