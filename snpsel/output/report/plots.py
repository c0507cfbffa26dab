"""The report's figures that have no axis of positions."""

import io
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.output.report.drawing import (
    DARK,
    FEW,
    GREY,
    LOG_P,
    MARK,
    NARROW,
    cloud,
    drawing,
    label_of,
    mark,
)
from snpsel.stats.accuracy import WORDS

TICKS = 6  # At the most, on an axis of scores, whose labels are long.
GROUP_COLOURS = (DARK, MARK, "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#000000", "#b5b335")
OTHERS = "#c8c8c8"
BINS = 50
Z_95 = 1.96
ZERO_DRAWN_AT = 0.7  # A count of zero has no place on a logarithmic axis.


def qq(neg_log10_p: NDArray, marked: NDArray) -> bytes:
    """Under the null, the i-th smallest of m p-values is expected at (i - 1/2) / m."""
    order = np.argsort(-neg_log10_p)[: np.count_nonzero(~np.isnan(neg_log10_p))]
    expected = np.full(len(neg_log10_p), np.nan)
    expected[order] = -np.log10((np.arange(len(order)) + 0.5) / max(len(order), 1))
    with drawing(out := io.BytesIO(), NARROW, f"Expected {LOG_P}", f"Observed {LOG_P}") as axes:
        axes.axline((0, 0), slope=1, color=GREY, linewidth=0.7)
        cloud(axes, expected, neg_log10_p, DARK)
        mark(axes, expected[marked], neg_log10_p[marked], "selected")
    return out.getvalue()


def held_out_curve(path: pa.Table, figures: list[str], alone: dict[str, float | None]) -> bytes:
    """`alone` has the figures of the covariates' own model."""
    is_long = len(path) > FEW
    with drawing(out := io.BytesIO(), NARROW, "Step", "On the held-out samples") as axes:
        for name, colour in zip(figures, (DARK, MARK), strict=False):
            axes.plot(
                path["STEP"].to_numpy(),
                path[name].to_numpy(),
                "-" if is_long else ".-",
                color=colour,
                markersize=4,
                label=WORDS.get(name, name),
                rasterized=is_long,
            )
            if (start := alone.get(name)) is not None:
                axes.axhline(start, color=colour, linewidth=0.7, linestyle="--")
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return out.getvalue()


def narrowing(trace: pa.Table) -> bytes:
    """The Remaining variants, as each forward iteration begins."""
    remaining = trace["REMAINING"].filter(pc.equal(trace["EVENT"], "forward")).to_numpy()
    counts = np.log10(np.maximum(remaining, ZERO_DRAWN_AT))
    with drawing(out := io.BytesIO(), NARROW, "Iteration", "Variants still considered") as axes:
        x = np.arange(len(counts)) + 1
        axes.step(x, counts, where="mid", color=DARK, rasterized=len(counts) > FEW)
        powers = range(int(axes.get_ylim()[1]) + 1)
        axes.set_yticks(powers, [f"{10**power:,}" for power in powers])
        axes.locator_params("x", integer=True, min_n_ticks=1)
    return out.getvalue()


def accuracy(alone: dict[str, float | None], with_variants: dict[str, float | None]) -> bytes:
    """The last of the figures, such as the AUC, of the covariates' model and of the whole one."""
    *_, name = alone
    chance = 0.5 if name in ("AUC", "C_INDEX") else 0.0
    values = np.nan_to_num(np.array([alone[name], with_variants[name]], float), nan=chance)
    label = f"{WORDS.get(name, name)} on the held-out samples"
    with drawing(out := io.BytesIO(), NARROW, "", label) as axes:
        labels = ["Covariates alone", "With the variants"]
        bars = axes.bar(labels, values - chance, 0.6, chance, color=[GREY, DARK])
        axes.bar_label(bars, [f"{value:.3f}" for value in values])
        axes.margins(y=0.1)
    return out.getvalue()


def calibration(predicted: list[float], observed: list[float], error: list[float]) -> bytes:
    x, y, se = np.array([predicted, observed, error], float)
    with drawing(out := io.BytesIO(), NARROW, "Predicted", "Observed") as axes:
        axes.errorbar(x, y, Z_95 * se, fmt="o", color=DARK, markersize=4)
        middle = float(np.nan_to_num(x.mean()))
        axes.axline((middle, middle), slope=1, color=GREY, linewidth=0.7)
        axes.locator_params(nbins=TICKS)
    return out.getvalue()


def survival(times: list[float], survival: list[list[float]]) -> bytes:
    """Kaplan-Meier curves, from that of the lowest scores to that of the highest."""
    styles = [("lowest scores", DARK), ("middle", GREY), ("highest scores", MARK)]
    styles = {1: [("all", DARK)], 2: styles[::2]}.get(len(survival), styles)
    with drawing(out := io.BytesIO(), NARROW, "Time", "Share without the event") as axes:
        for curve, (label, colour) in zip(survival, styles, strict=True):
            axes.step(times, curve, where="post", color=colour, label=label)
        axes.legend(frameon=False, loc="lower left")
    return out.getvalue()


def scatter(table: pa.Table, labels: dict[str, str], groups: NDArray | None = None) -> bytes:
    """Two columns, by their labels. The largest `groups` get a colour, and the larger lie below."""
    x, y = (table[column].to_numpy() for column in labels)
    with drawing(out := io.BytesIO(), NARROW, *labels.values()) as axes:
        axes.locator_params(nbins=TICKS)
        if groups is None:
            cloud(axes, x, y, DARK)
        else:
            names, sizes = np.unique(groups[groups != ""], return_counts=True)
            names = names[np.argsort(-sizes, kind="stable")[: len(GROUP_COLOURS)]]
            key = {}
            if (rest := ~np.isin(groups, names)).any():
                cloud(axes, x[rest], y[rest], OTHERS)
                key[axes.lines[-1]] = "others"
            for name, colour in zip(names, GROUP_COLOURS, strict=False):
                cloud(axes, x[groups == name], y[groups == name], colour)
                key[axes.lines[-1]] = label_of(name)
            style: Any = {"frameon": False, "markerscale": 3, "handletextpad": 0, "fontsize": 8}
            axes.figure.legend(key.keys(), key.values(), loc="outside right upper", **style)
    return out.getvalue()


def spread(table: pa.Table, column: str) -> bytes:
    with drawing(out := io.BytesIO(), NARROW, column, "Samples") as axes:
        axes.hist(table[column].to_numpy(), BINS, color=DARK)
        axes.locator_params(nbins=TICKS)
    return out.getvalue()


def scree(values: list[float], label: str) -> bytes:
    with drawing(out := io.BytesIO(), NARROW, "Component", label) as axes:
        axes.bar(np.arange(len(values)) + 1, values, color=DARK)
        axes.locator_params("x", integer=True, min_n_ticks=1)
    return out.getvalue()
