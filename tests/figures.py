"""Measured figures, and their tables in the docs."""

import operator
import re
from dataclasses import dataclass, field

from tests.support import ROOT

COMPARE = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}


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
class Findings:
    figures: list
    table: list = field(default_factory=list)  # Rows as dicts.

    def markdown(self, judged=True):
        """The docs give the figures alone. Unless `judged`, targets and results are left out."""
        rows = []
        for f in self.figures:
            row = {"figure": f.name, "measured": f.value, "paper": f.paper}
            if judged:
                result = ("pass" if f.passed else "**FAIL**") if f.target else ""
                row |= {"target": f.target, "result": result}
            if row not in rows:  # A figure with two bounds.
                rows.append(row)
        return "\n\n".join(markdown(table) for table in (self.table, rows) if table)


def markdown(rows):
    def text(value):
        return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else str(value)

    names = [name for name in rows[0] if any(row[name] != "" for row in rows)]
    lines = [names, ["---"] * len(names), *([text(row[name]) for name in names] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def publish(page, name, findings):
    """Print the findings, and put them between <!-- name --> and <!-- end --> in a page."""
    print(f"\n{name}\n\n{findings.markdown()}", flush=True)
    path = ROOT / "docs" / page
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    tables = findings.markdown(judged=False)
    text, count = block.subn(lambda m: f"{m[1]}{tables}\n{m[2]}", path.read_text())
    assert count == 1, f"{path} has no place for {name}"
    path.write_text(text)
    return all(figure.passed for figure in findings.figures)
