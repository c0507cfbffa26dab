"""Measured figures: all are printed against their targets, and the docs show some.

A page asks for a table with `<!-- NAME ... -->`, a header row, and `<!-- end -->`. It gets the rows
of the experiments so named, in the header's columns. A figure counts as a column of every row.
A page asks for an experiment's plot by showing `NAME.svg`.
"""

import operator
import re
from dataclasses import dataclass, field

import matplotlib as mpl
from matplotlib import figure, ticker

from tests.support import ROOT

COMPARE = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
TABLE = re.compile(r"<!-- ([\w ]+) -->\n\|(.*?)\|\n.*?<!-- end -->", re.DOTALL)
PLOT = re.compile(r"\((\w+)\.svg\)")


@dataclass
class Figure:
    name: str
    value: float
    target: str = ""  # Such as ">= 0.9". Without one, the figure is only reported.
    paper: str = ""

    @property
    def passed(self):
        comparison, _, bound = self.target.partition(" ")
        return not self.target or bool(COMPARE[comparison](self.value, float(bound)))


@dataclass
class Plot:
    """Lines on logarithmic axes."""

    x_label: str
    y_label: str
    x: list
    lines: dict  # Each one's label, and its value at each x.

    def save(self, path):
        drawing = figure.Figure(figsize=(7.5, 3.6), layout="constrained")
        axes = drawing.subplots()
        for label, y in self.lines.items():
            axes.loglog(self.x, y, marker="o", markersize=3, label=label)
        axes.set(xlabel=self.x_label, ylabel=self.y_label)
        axes.set_xticks(self.x, [f"{x:,g}" for x in self.x])
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.grid(color="0.9")
        drawing.legend(loc="outside right upper", frameon=False)
        with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "snpsel"}):
            drawing.savefig(path, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))


@dataclass
class Findings:
    figures: list
    table: list = field(default_factory=list)  # Rows as dicts.
    plot: Plot | None = None

    @property
    def passed(self):
        return all(each.passed for each in self.figures)

    def rows(self):
        return [{f.name: f.value for f in self.figures} | row for row in self.table or [{}]]

    def markdown(self):
        judged = [
            {"figure": f.name, "measured": f.value, "paper": f.paper, "target": f.target}
            | {"result": ("pass" if f.passed else "**FAIL**") if f.target else ""}
            for f in self.figures
        ]
        return "\n\n".join(
            markdown(rows, [name for name in rows[0] if any(row[name] != "" for row in rows)])
            for rows in (self.table, judged)
            if rows
        )


def text_of(value):
    """Counts are exact. Other numbers get three digits, or two from 2 to 100."""
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    digits = 2 if 2 <= abs(value) < 100 else 3
    rounded = float(f"{value:.{digits}g}")
    if abs(rounded) >= 10:
        return f"{rounded:,.0f}"
    return f"{value:g}" if rounded == value else f"{value:#.{digits}g}"


def markdown(rows, names):
    lines = [names, ["---"] * len(names), *([text_of(row[name]) for name in names] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def shown_in(page):
    """The names of the experiments that a page of the docs shows."""
    text = (ROOT / "docs" / page).read_text()
    tabulated = [name for names, _ in TABLE.findall(text) for name in names.split()]
    return list(dict.fromkeys(tabulated + PLOT.findall(text)))


def publish(path, found):
    """Fill a page's tables and plots from the findings, which are given by name."""

    def filled(match):
        rows = [row for name in match[1].split() for row in found[name].rows()]
        table = markdown(rows, [name.strip() for name in match[2].split("|")])
        return f"<!-- {match[1]} -->\n{table}\n<!-- end -->"

    text = TABLE.sub(filled, path.read_text())
    for name in PLOT.findall(text):
        found[name].plot.save(path.with_name(f"{name}.svg"))
    path.write_text(text)


def run_experiments(page, run, known, chosen):
    """Run those chosen, or all that are known; `page` stands for those that the page shows.

    A page holds one run, so it is written only by a run that has all of it.
    Returns the names of the experiments that missed a target.
    """
    shown = shown_in(page)
    names = [name for word in chosen or known for name in (shown if word == "page" else [word])]
    found = {}
    for name in sorted(dict.fromkeys(names), key=lambda name: name not in shown):
        found[name] = run(name)
        print(f"\n{name}\n\n{found[name].markdown()}", flush=True)
        if found.keys() == set(shown):
            publish(ROOT / "docs" / page, found)
    return [name for name, findings in found.items() if not findings.passed]
