"""The report's figures along the genome: the Manhattan plot, and a signal's region."""

import io
from typing import Any

import matplotlib as mpl
import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.lines import Line2D
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from snpsel.io.variants import chromosomes, name_of
from snpsel.output.report.drawing import (
    DARK,
    FEW,
    GREY,
    LOG_P,
    NARROW,
    WIDE,
    cloud,
    drawing,
    figure_in,
    label_of,
    mark,
)

LABELLED = 8  # Of the marked variants, the highest.
LABEL_GAP = 3  # Pixels between labels.
# The label's end that is nearest to its mark, and its offset from that in points. The best first.
LABEL_PLACES = (("left", 4, 2), ("right", -4, 2), ("center", 0, 5))
MOST_HIDDEN = 2  # Points under a label. With more, it is left off.
HEADROOM = 0.08  # Of the axis, above the highest point, for its label.
CHARACTERS_AN_INCH = 13  # Of chromosomes' names along the axis.
GENOME_TO_GAPS = 15  # The chromosomes' total length, over that of the gaps after them.
MEGABASE = 1e6
R2_EDGES = [0, 0.2, 0.4, 0.6, 0.8, 1]
R2_COLOURS = ["#b9c4d0", "#6fb1d6", "#58b368", "#f2a93b", "#d1352b"]
ROLES = {  # Each one's label, marker and size.
    "set": ("in its credible set", "o", 30),
    "other_signal": ("another selected variant", "s", 30),
    "lead": ("the lead", "D", 42),
}
# A region spans the credible set, and on each side so many base pairs and variants, or more.
FLANK, FLANK_VARIANTS = 250_000, 15
GENE_ROWS = 5
GENE_FONT = 7  # Points.
PANELS = {"NEG_LOG10_P_ALONE": "On its own", "NEG_LOG10_P_GIVEN": "Given the other signals"}


def without_chr(chromosome: str) -> str:
    return chromosome.removeprefix("chr") or chromosome


def _position_axis(axes: Axes, chromosome: str) -> None:
    axes.set_xlabel(f"Position on chromosome {label_of(without_chr(chromosome))} (Mb)")
    axes.ticklabel_format(axis="x", style="plain", useOffset=False)
    axes.locator_params("x", nbins=6)


def _along_genome(table: pa.Table, axes: Axes, width: float) -> tuple[NDArray, NDArray]:
    """Each variant's place on the axis, and whether its chromosome is an odd one."""
    if table["BP"].null_count:
        axes.set_xlabel("Feature")
        return np.arange(len(table)) + 1.0, np.zeros(len(table), bool)
    codes, names = chromosomes(table)
    position = table["BP"].to_numpy().astype(float)
    if len(names) == 1:
        _position_axis(axes, names[0])
        return position / MEGABASE, np.zeros(len(table), bool)
    low = np.full(len(names), np.inf)
    high = np.zeros(len(names))
    np.minimum.at(low, codes, position)
    np.maximum.at(high, codes, position)
    widths = (high - low) + max((high - low).sum() / GENOME_TO_GAPS / len(names), 1)
    starts = widths.cumsum() - widths
    ticks: list[tuple[float, str]] = []
    taken_to = -np.inf
    for middle, name in zip(
        starts + (high - low) / 2, (label_of(without_chr(name)) for name in names), strict=True
    ):
        half = widths.sum() * (len(name) + 1) / (CHARACTERS_AN_INCH * width) / 2
        if middle - half >= taken_to:
            ticks.append((middle, name))
            taken_to = middle + half
    axes.set_xticks(*zip(*ticks, strict=True))
    return starts[codes] + position - low[codes], codes % 2 == 1


def _name_points(axes: Axes, names: dict[int, str], x: NDArray, y: NDArray) -> None:
    """Label these rows in turn, each where it hides the fewest points and no other label."""
    axes.figure.draw_without_rendering()  # type: ignore[union-attr]
    frame = axes.get_window_extent()
    points = axes.transData.transform(np.column_stack([x, y]))
    taken = [Bbox([points[row], points[row]]).padded(2) for row in names]
    for row, name in names.items():
        text = axes.annotate(name, (x[row], y[row]), (0, 0), textcoords="offset points", fontsize=8)
        text.set_in_layout(False)
        hidden = {}
        for place in LABEL_PLACES:
            box = _moved(text, *place)
            if frame.x0 <= box.x0 and box.x1 <= frame.x1 and not box.count_overlaps(taken):
                hidden[place] = box.padded(2).count_contains(points)
        if hidden and min(hidden.values()) <= MOST_HIDDEN:
            taken.append(_moved(text, *min(hidden, key=hidden.__getitem__)).padded(LABEL_GAP))
        else:
            text.remove()


def _moved(text: Annotation, side: str, right: int, up: int) -> Bbox:
    text.set(horizontalalignment=side, position=(right, up))
    return text.get_window_extent()


def manhattan(
    table: pa.Table,
    column: str,
    marked: NDArray,
    label: str,
    line: float | None,
    width: float = WIDE,
) -> bytes:
    y = table[column].to_numpy()
    ylabel = LOG_P if column == "NEG_LOG10_P" else column
    with drawing(out := io.BytesIO(), width, "Chromosome", ylabel) as axes:
        x, odd = _along_genome(table, axes, width)
        cloud(axes, x, y, odd)
        if line:
            axes.axhline(line, color=GREY, linewidth=0.7, linestyle="--")
        marked = marked[np.isfinite(y[marked])]
        marked = marked[np.argsort(-y[marked])]
        mark(axes, x[marked], y[marked], label)
        axes.margins(x=0.01, y=HEADROOM)
        axes.set_ylim(bottom=min(0, np.nanmin(y, initial=0)))
        if named := marked[:LABELLED].tolist():
            names = [label_of(name_of(row)) for row in table.take(named).to_pylist()]
            _name_points(axes, dict(zip(named, names, strict=True)), x, y)
    return out.getvalue()


def around_set(variants: pa.Table) -> pa.Table:
    """Those of one signal's rows that lie in its credible set or in the flanks."""
    variants = variants.sort_by("BP")
    position = variants["BP"].to_numpy()
    members = np.flatnonzero(np.isin(variants["ROLE"].to_numpy(), ["lead", "set"]))
    if not len(members):
        return variants
    first, last = position[members[[0, -1]]]
    flank = max(FLANK, (last - first) // 2)
    start, stop = np.searchsorted(position, [first - flank, last + flank + 1])
    start = max(min(start, members[0] - FLANK_VARIANTS), 0)
    return variants[start : max(stop, members[-1] + 1 + FLANK_VARIANTS)]


def region(
    variants: pa.Table, line: float, conditioned: list[int], genes: pa.Table | None
) -> bytes:
    """One signal's rows of O.regions.tsv, above the genes of its chromosome.

    The panels share their axes, so that they compare. `conditioned` are positions.
    """
    variants = variants.sort_by("R2")  # So that the closest are drawn on top.
    x = variants["BP"].to_numpy() / MEGABASE
    r2 = variants["R2"].to_numpy()
    role = variants["ROLE"].to_numpy()
    held = [at / MEGABASE for at in conditioned if x.min() <= at / MEGABASE <= x.max()]
    colours: Any = {"cmap": ListedColormap(R2_COLOURS)}
    colours["norm"] = BoundaryNorm(R2_EDGES, len(R2_COLOURS), clip=True)
    heights = [2.0, 2.0] + [1.1] * (genes is not None)
    with figure_in(out := io.BytesIO(), NARROW, sum(heights) + 0.8) as figure:
        panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        panels[1].sharey(panels[0])
        for axes, (column, title) in zip(panels, PANELS.items(), strict=False):
            y = variants[column].to_numpy()
            axes.scatter(x, y, 12, r2, linewidths=0, rasterized=True, **colours)
            for name, (_, marker, size) in ROLES.items():
                at = role == name
                style = {"marker": marker, "edgecolors": "black", "linewidths": 0.7} | colours
                axes.scatter(x[at], y[at], size, r2[at], rasterized=at.sum() > FEW, **style)
            axes.axhline(line, color=GREY, linewidth=0.7, linestyle="--")
            for place in held:
                axes.axvline(place, color="black", linewidth=0.8, linestyle=":")
            axes.set_title(title, fontsize=9)
            axes.set_ylabel(LOG_P)
        panels[0].set_ylim(0, None)
        _position_axis(panels[-1], variants["CHR"][0].as_py())
        if genes is not None:
            _gene_track(panels[2], genes)
        key = [
            Line2D([], [], ls="", marker=marker, color="black", fillstyle="none", label=label)
            for name, (label, marker, _) in reversed(ROLES.items())
            if name in role
        ]
        key += [Line2D([], [], ls=":", color="black", label="held by --condition")] * bool(held)
        figure.legend(handles=key, loc="outside upper center", ncols=2, frameon=False)
        scale = mpl.cm.ScalarMappable(**colours)
        figure.colorbar(scale, ax=panels[:2], label="r\u00b2 with the lead", pad=0.02, aspect=40)
    return out.getvalue()


def _gene_track(axes: Axes, genes: pa.Table) -> None:
    """Each in the first row that has room for it and its name. Those near the middle go first."""
    left, right = axes.set_xlim(axes.get_xlim())
    a_character = (right - left) * GENE_FONT * 0.65 / 72 / (0.7 * NARROW)
    start, end = (genes[name].to_numpy() / MEGABASE for name in ("START", "END"))
    shown = np.flatnonzero((end >= left) & (start <= right))
    start, end = start.clip(left, right), end.clip(left, right)
    taken: list[list[tuple[float, float]]] = [[] for _ in range(GENE_ROWS)]
    hidden = 0
    for k in shown[np.argsort(np.abs(start + end - left - right)[shown], kind="stable")]:
        arrows = {"+": "{}\u2192", "-": "\u2190{}"}
        name = arrows.get(genes["STRAND"][k].as_py(), "{}").format(
            label_of(genes["GENE"][k].as_py())
        )
        half = a_character * (len(name) + 1) / 2
        middle = np.clip((start[k] + end[k]) / 2, left + half, right - half)
        low, high = min(start[k], middle - half), max(end[k], middle + half)
        free = (r for r, row in enumerate(taken) if all(high < a or b < low for a, b in row))
        if (row := next(free, None)) is None:
            hidden += 1
            continue
        taken[row].append((low, high))
        axes.plot([start[k], end[k]], [-row, -row], color=DARK, linewidth=2)
        text = axes.text(middle, 0.12 - row, name, fontsize=GENE_FONT, ha="center", style="italic")
        text.set_in_layout(False)
    axes.set(ylim=(0.7 - GENE_ROWS, 0.8), yticks=[], ylabel="Genes")
    axes.spines["left"].set_visible(False)
    if hidden or not len(shown):
        axes.set_title(f"and {hidden} more" if hidden else "none here", fontsize=8, loc="right")
