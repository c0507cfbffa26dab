"""The summary at the end of a command."""

from typing import Any

from snpsel.cli.terminal import Terminal
from snpsel.words import short_p

SHOWN = 10
VARIANT_COLUMNS = ["CHR", "SNP", "BP", "A1", "BETA", "SE", "NEG_LOG10_P"]


def _cell(name: str, value: Any) -> str:
    if value is None:
        return "-"
    if name == "NEG_LOG10_P":
        return short_p(value)
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def table_lines(title: str, table: Any, columns: list[str] = VARIANT_COLUMNS) -> list[str]:
    """The first rows of an Arrow table, aligned."""
    rows = [
        [_cell(name, row[name]) for name in columns] for row in table.slice(0, SHOWN).to_pylist()
    ]
    rows.insert(0, [name.replace("NEG_LOG10_", "") for name in columns])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    more = [f"  ... and {len(table) - SHOWN:,} more"] if len(table) > SHOWN else []
    return ["", title, *lines, *more]


def summarise(terminal: Terminal, record: dict[str, Any], *lines: str) -> None:
    terminal.show(
        *lines,
        "",
        f"Done in {record['timings']['total']:.1f} s. Wrote:",
        *(f"  {path}" for path in record["outputs"]),
    )
