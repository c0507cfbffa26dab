"""The report's figures, as SVG. Clouds of points are thinned and rasterised; text stays text."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from snpsel.io.variants import chromosomes

DARK = "#2b5d8a"
LIGHT = "#8fb4d4"
MARK = "#d1491f"
GREY = "#777777"
WIDE = 9.6  # Inches, as are the next two.
NARROW = 4.7
HEIGHT = 3.3
X_PIXELS = 1500  # The grid on which a cloud of points is thinned.
Y_PIXELS = 500
FEW = 200  # Marks, steps or iterations. More are drawn plainly, and as pixels, which cannot grow.
LABELLED = 8  # Of the marked variants, the highest.
LONGEST_LABEL = 30
LABELS_ACROSS = 10  # Labels stand a tenth of the axis apart, or a fifteenth of the highest point.
LABELS_DOWN = 15
CHARACTERS_ACROSS = 130  # Of chromosomes' names along the axis.
GENOME_TO_GAPS = 15  # The chromosomes' total length, over that of the gaps after them.
TICKS = 6  # At the most, on an axis of scores, whose labels are long.
BINS = 50
ZERO_DRAWN_AT = 0.7  # A count of zero has no place on a logarithmic axis.
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "font.size": 9,
}
LOG_P = "\u2212log\u2081\u2080 P"


@contextmanager
def _drawing(out: io.BytesIO, width: float, xlabel: str, ylabel: str) -> Iterator[Axes]:
    """Names are not parsed as mathematics, and the browser's fonts draw them."""
    with mpl.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure((width, HEIGHT), layout="constrained")
        axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel)
        axes.spines[["top", "right"]].set_visible(False)
        yield axes
        figure.savefig(out, format="svg", dpi=150, metadata={"Date": None, "Creator": None})


def _label(name: str) -> str:
    short = name if len(name) <= LONGEST_LABEL else name[: LONGEST_LABEL - 1] + "\u2026"
    return re.sub(r"[\x00-\x1f\ufffe\uffff]", "?", short)


def _cloud(axes: Axes, x: NDArray, y: NDArray, colours: NDArray | str) -> None:
    """Of points that fall on one pixel, one is drawn."""
    shown = np.flatnonzero(np.isfinite(y))
    if len(shown):
        column, row = [
            np.rint((v[shown] - v[shown].min()) / (np.ptp(v[shown]) or 1) * size)
            for v, size in ((x, X_PIXELS), (y, Y_PIXELS))
        ]
        shown = shown[np.unique(column * (Y_PIXELS + 1) + row, return_index=True)[1]]
    for colour in {colours} if isinstance(colours, str) else (DARK, LIGHT):
        at = shown if isinstance(colours, str) else shown[colours[shown] == (colour == LIGHT)]
        axes.plot(x[at], y[at], ".", color=colour, markersize=3, rasterized=True)


def _mark(axes: Axes, x: NDArray, y: NDArray, label: str) -> None:
    if not len(x):
        return
    if len(x) > FEW:
        _cloud(axes, x, y, MARK)
    else:
        axes.plot(x, y, "o", color=MARK, markersize=4, markeredgecolor="white", markeredgewidth=0.4)
    axes.lines[-1].set_label(label)
    axes.legend(
        frameon=False, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, handletextpad=0
    )


def _along_genome(table: pa.Table, axes: Axes) -> tuple[NDArray, NDArray]:
    """Each variant's place on the axis, and whether its chromosome is an odd one."""
    if table["BP"].null_count:
        axes.set_xlabel("Feature")
        return np.arange(len(table)) + 1.0, np.zeros(len(table), bool)
    codes, names = chromosomes(table)
    position = table["BP"].to_numpy().astype(float)
    low = np.full(len(names), np.inf)
    high = np.zeros(len(names))
    np.minimum.at(low, codes, position)
    np.maximum.at(high, codes, position)
    widths = (high - low) + max((high - low).sum() / GENOME_TO_GAPS / len(names), 1)
    starts = widths.cumsum() - widths
    ticks: list[tuple[float, str]] = []
    for middle, name in zip(starts + (high - low) / 2, names, strict=True):
        if not ticks or middle - ticks[-1][0] > widths.sum() * (len(name) + 1) / CHARACTERS_ACROSS:
            ticks.append((middle, _label(name)))
    axes.set_xticks(*zip(*ticks, strict=True))
    return starts[codes] + position - low[codes], codes % 2 == 1


def _spaced_out(x: NDArray, y: NDArray, marked: NDArray) -> list[int]:
    """The points to label, so that labels do not overlap. `marked` has the highest first."""
    named: list[int] = []
    for row in marked[:LABELLED]:
        x_gap = np.ptp(x) / LABELS_ACROSS
        y_gap = y[marked[0]] / LABELS_DOWN
        if all(abs(x[row] - x[k]) > x_gap or y[k] - y[row] > y_gap for k in named):
            named.append(row)
    return named


def manhattan(
    table: pa.Table, column: str, marked: NDArray, label: str, line: float | None
) -> bytes:
    y = table[column].to_numpy()
    ylabel = LOG_P if column == "NEG_LOG10_P" else column
    with _drawing(out := io.BytesIO(), WIDE, "Chromosome", ylabel) as axes:
        x, odd = _along_genome(table, axes)
        _cloud(axes, x, y, odd)
        if line:
            axes.axhline(line, color=GREY, linewidth=0.7, linestyle="--")
        marked = marked[np.argsort(-y[marked])]
        _mark(axes, x[marked], y[marked], label)
        for row in _spaced_out(x, y, marked):
            name = _label(table["SNP"][row].as_py())
            axes.annotate(name, (x[row], y[row]), (4, 2), textcoords="offset points", fontsize=8)
        axes.margins(x=0.01)
    return out.getvalue()


def qq(neg_log10_p: NDArray, marked: NDArray) -> bytes:
    """Under the null, the i-th smallest of m p-values is expected at (i - 1/2) / m."""
    order = np.argsort(-neg_log10_p)[: np.count_nonzero(~np.isnan(neg_log10_p))]
    expected = np.full(len(neg_log10_p), np.nan)
    expected[order] = -np.log10((np.arange(len(order)) + 0.5) / max(len(order), 1))
    with _drawing(out := io.BytesIO(), NARROW, f"Expected {LOG_P}", f"Observed {LOG_P}") as axes:
        axes.axline((0, 0), slope=1, color=GREY, linewidth=0.7)
        _cloud(axes, expected, neg_log10_p, DARK)
        _mark(axes, expected[marked], neg_log10_p[marked], "selected")
    return out.getvalue()


def held_out_curve(path: pa.Table, figures: list[str]) -> bytes:
    is_long = len(path) > FEW
    with _drawing(out := io.BytesIO(), NARROW, "Step", "On the held-out samples") as axes:
        for name, colour in zip(figures, (DARK, MARK), strict=False):
            axes.plot(
                path["STEP"].to_numpy(),
                path[name].to_numpy(),
                "-" if is_long else ".-",
                color=colour,
                markersize=4,
                label=name,
                rasterized=is_long,
            )
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.legend(frameon=False, loc="lower right")
    return out.getvalue()


def pruning(trace: pa.Table) -> bytes:
    """The forward iterations, each cut evenly among its events.

    Alive falls within every iteration, so many would fill the plot. Then only their ends are drawn.
    """
    backward = trace["ITERATION"].filter(pc.equal(trace["EVENT"], "backward"))
    trace = trace.filter(pc.invert(pc.is_in(trace["ITERATION"], backward)))
    _, first, which, sizes = np.unique(
        trace["ITERATION"].to_numpy(), return_index=True, return_inverse=True, return_counts=True
    )
    x = 1 + which + (np.arange(len(trace)) - first[which]) / sizes[which]
    is_long = len(sizes) > FEW
    shown = first + sizes - 1 if is_long else slice(None)
    alive = "Alive at the iteration's end" if is_long else "Alive"
    lines = (("ALIVE", alive, MARK, 0.7), ("REMAINING", "Remaining", DARK, 1.6))
    with _drawing(out := io.BytesIO(), WIDE, "Forward iteration", "Variants") as axes:
        for name, label, colour, width in lines:
            counts = np.log10(np.maximum(trace[name].to_numpy(), ZERO_DRAWN_AT))
            (line,) = axes.step(x[shown], counts[shown], where="post", color=colour, label=label)
            line.set(linewidth=width, rasterized=is_long)
        powers = range(int(axes.get_ylim()[1]) + 1)
        axes.set_yticks(powers, [f"{10**power:,}" for power in powers])
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.legend(
            frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0
        )
    return out.getvalue()


def scatter(table: pa.Table, x: str, y: str) -> bytes:
    with _drawing(out := io.BytesIO(), NARROW, x, y) as axes:
        _cloud(axes, table[x].to_numpy(), table[y].to_numpy(), DARK)
        axes.locator_params(nbins=TICKS)
    return out.getvalue()


def spread(table: pa.Table, column: str) -> bytes:
    with _drawing(out := io.BytesIO(), NARROW, column, "Samples") as axes:
        axes.hist(table[column].to_numpy(), BINS, color=DARK)
        axes.locator_params(nbins=TICKS)
    return out.getvalue()


def scree(eigenvalues: list[float]) -> bytes:
    with _drawing(out := io.BytesIO(), NARROW, "Component", "Eigenvalue") as axes:
        axes.bar(np.arange(len(eigenvalues)) + 1, eigenvalues, color=DARK)
        axes.locator_params("x", integer=True, min_n_ticks=1)
    return out.getvalue()
