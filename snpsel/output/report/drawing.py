"""What the report's figures share. They are SVG: clouds are rasterised, and text stays text."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

DARK = "#2b5d8a"
LIGHT = "#8fb4d4"
MARK = "#d1491f"
GREY = "#777777"
WIDE = 9.6  # Inches, as are the next three.
NARROW = 4.7
PHONE = 4.0
HEIGHT = 3.3
X_PIXELS = 1500  # The grid on which a cloud of points is thinned.
Y_PIXELS = 500
FEW = 200  # Marks, steps or iterations. More are drawn plainly, and as pixels, which cannot grow.
LONGEST_LABEL = 30
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
LOG_P = "\u2212log\u2081\u2080 P"


@contextmanager
def figure_in(out: io.BytesIO, width: float, height: float = HEIGHT) -> Iterator[Figure]:
    """Names are not parsed as mathematics, and the browser's fonts draw them."""
    with mpl.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure((width, height), layout="constrained")
        yield figure
        figure.savefig(out, format="svg", dpi=150, metadata={"Date": None, "Creator": None})


@contextmanager
def drawing(out: io.BytesIO, width: float, xlabel: str, ylabel: str) -> Iterator[Axes]:
    with figure_in(out, width) as figure:
        yield figure.add_subplot(xlabel=xlabel, ylabel=ylabel)


def label_of(name: str) -> str:
    short = name if len(name) <= LONGEST_LABEL else name[: LONGEST_LABEL - 1] + "\u2026"
    return re.sub(r"[\x00-\x1f\ufffe\uffff]", "?", short)


def cloud(axes: Axes, x: NDArray, y: NDArray, colours: NDArray | str) -> None:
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


def mark(axes: Axes, x: NDArray, y: NDArray, label: str) -> None:
    if not len(x):
        return
    if len(x) > FEW:
        cloud(axes, x, y, MARK)
    else:
        axes.plot(x, y, "o", color=MARK, markersize=4, markeredgecolor="white", markeredgewidth=0.4)
    axes.lines[-1].set_label(label)
    axes.legend(
        frameon=False, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, handletextpad=0
    )
