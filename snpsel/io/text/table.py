"""The one reader of tables, such as traits and ID lists, as text, a workbook or Parquet.

It finds the delimiter, the header and the ID columns. Cells stay text until they are parsed.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.io.text.cells import (
    DELIMITERS,
    NUMBER,
    SPACES,
    Cells,
    guess_delimiter,
    quote_names,
    rejoin_quoted,
    split_line,
    usual_width,
    with_delimiters,
)
from snpsel.io.text.lines import Lines, read_lines, reading, to_mask
from snpsel.io.text.workbook import is_workbook, read_sheet

HEAD = 200  # Lines that decide the layout.


@dataclass(frozen=True)
class TextColumn:
    path: Path
    name: str
    cells: pa.Array
    lines: NDArray
    unit: str = "line"

    def take(self, rows: NDArray) -> "TextColumn":
        return TextColumn(self.path, self.name, self.cells.take(rows), self.lines[rows], self.unit)

    def error(self, row: int, problem: str) -> InputError:
        where = f"{self.path}, {self.unit} {self.lines[row]}"
        return InputError(
            f"{where}: {some([self.cells[row].as_py()])} in column {self.name} {problem}"
        )


def key(name: str) -> str:
    """A column's name without its case and punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def is_parquet(path: Path) -> bool:
    with reading(path):
        if not path.is_file():  # A pipe can be read only once.
            return False
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"


class ParquetTable:
    def __init__(self, path: Path) -> None:
        import pyarrow.parquet as pq

        self.path = path
        with reading(path):
            self.file = pq.ParquetFile(path)
            self.schema = self.file.schema_arrow
        names = self.schema.names
        self.names = ["" if name.startswith("__index_level_") else name for name in names]
        self.has_header = True

    def read(self, indices: list[int], ragged: bool = False) -> list[TextColumn]:
        with reading(self.path):
            return self._columns(
                self.file.read([self.schema.names[k] for k in indices]), indices, 0
            )

    def batches(self, indices: list[int]) -> Iterator[list[TextColumn]]:
        """The same, some thousands of rows at a time."""
        before = 0
        with reading(self.path):
            for batch in self.file.iter_batches(columns=[self.schema.names[k] for k in indices]):
                yield self._columns(pa.table(batch), indices, before)
                before += len(batch)

    def _columns(self, table: pa.Table, indices: list[int], before: int) -> list[TextColumn]:
        rows = before + np.arange(1, len(table) + 1)
        names = (self.schema.names[index] for index in indices)
        return [TextColumn(self.path, name, self._text(table, name), rows, "row") for name in names]

    def top(self, index: int) -> pa.Array:
        """A column's first cells."""
        with reading(self.path):
            batches = self.file.iter_batches(
                HEAD, columns=[self.schema.names[index]], use_threads=False
            )
            first = next(batches, None)
        cells = [str(cell).strip() for cell in first[0].to_pylist()] if first else []
        return pa.array(cells, pa.string())

    def all_cells(self) -> pa.Array:
        return self.read([0])[0].cells

    def _text(self, table: pa.Table, name: str) -> pa.Array:
        try:
            text = table[name].combine_chunks().cast(pa.string())
        except (pa.ArrowException, KeyError):
            raise InputError(
                f"{self.path}: column {name} must occur once, with text or numbers."
            ) from None
        return pc.ascii_trim_whitespace(text.fill_null(""))


class TextTable:
    """A text table. It is read once, front to back, so it may be a pipe."""

    def __init__(self, path: Path, id_names: frozenset[str], known: pa.Array) -> None:
        self.path = path
        is_sheet = is_workbook(path)
        batches = [read_sheet(path, known)] if is_sheet else read_lines(path)
        self._batches = (lines for lines in map(_records, batches) if len(lines.text))
        self._first = next(self._batches, Lines(pa.array([], pa.string()), np.empty(0, int)))
        self.delimiter = "\t"
        if not is_sheet:
            self._find_delimiter(known)
        head = self._first.text[:HEAD].to_pylist()
        rows = [split_line(line, self.delimiter) for line in head]
        self._width = usual_width(rows) if rows else 0
        self._start, header = _find_header(rows, self._width, id_names, known)
        self.has_header = header is not None
        self.names = header or [""] * self._width
        self._width = len(self.names)

    def _find_delimiter(self, known: pa.Array) -> None:
        """One that leaves whole the known IDs that hold a delimiter themselves, such as CML 5."""
        lines = self._first
        self.delimiter = (
            guess_delimiter(lines.text[:HEAD].to_pylist()) if len(lines.text) else SPACES
        )
        if not len(loose := with_delimiters(known)):
            return
        whole = {
            delimiter: pc.is_in(Cells(lines.text, delimiter).all(), loose).true_count
            for delimiter in dict.fromkeys([self.delimiter, SPACES, *DELIMITERS])
        }
        self.delimiter = max(whole, key=whole.__getitem__)
        if self.delimiter == SPACES and (spaced := {n for n in loose.to_pylist() if " " in n}):
            self._first = quote_names(lines, spaced)
            self._batches = (quote_names(lines, spaced) for lines in self._batches)

    def top(self, index: int) -> pa.Array:
        """A column's first cells. Unlike `read`, this uses nothing up."""
        return self._top.column(index)

    @cached_property
    def _top(self) -> Cells:
        return Cells(self._first.text[self._start :], self.delimiter)

    def _body(self) -> Iterator[Lines]:
        first = Lines(self._first.text[self._start :], self._first.numbers[self._start :])
        return chain([first], self._batches)

    def read(self, indices: list[int], ragged: bool = False) -> list[TextColumn]:
        """Whole columns. Unless `ragged`, a line with too few or too many cells is an error."""
        return [
            replace(
                parts[0],
                cells=pa.concat_arrays([part.cells for part in parts]),
                lines=np.concatenate([part.lines for part in parts]),
            )
            for parts in zip(*self.batches(indices, ragged), strict=True)
        ]

    def batches(self, indices: list[int], ragged: bool = False) -> Iterator[list[TextColumn]]:
        """The same, some thousands of lines at a time."""
        for lines in self._body():
            cells = Cells(lines.text, self.delimiter)
            if not ragged:
                self._check_widths(cells, lines)
            yield [
                TextColumn(self.path, self.names[k] or str(k + 1), cells.column(k), lines.numbers)
                for k in indices
            ]

    def all_cells(self) -> pa.Array:
        """Every cell below the header that is not empty, whatever its place."""
        parts = [Cells(lines.text, self.delimiter).all() for lines in self._body()]
        cells = pa.concat_arrays(parts)
        return cells.filter(pc.not_equal(cells, ""))

    def _check_widths(self, cells: Cells, lines: Lines) -> None:
        for row in np.flatnonzero(cells.widths != self._width):
            found = split_line(lines.text[row].as_py(), self.delimiter)
            if (
                any(found[self._width :])
                or any(self.names[len(found) :])
                or (len(found) < self._width and not self.has_header)
            ):
                raise InputError(
                    f"{self.path}, line {lines.numbers[row]}: {len(found)} cells ({some(found)}), "
                    f"where {self._width} were expected. Write NA for a missing value, "
                    "quote a value that holds the delimiter, and remove lines that are not data."
                )


def _records(lines: Lines) -> Lines:
    return rejoin_quoted(_without_comments(lines))


def _without_comments(lines: Lines) -> Lines:
    if not pc.any(pc.starts_with(lines.text, "#")).as_py():
        return lines
    comment = to_mask(pc.match_substring_regex(lines.text, r"^#(#|\s|$)"))
    comment &= ~to_mask(pc.match_substring_regex(lines.text, r"^#\s*[FI]ID\b"))
    return Lines(lines.text.filter(~comment), lines.numbers[~comment])


def _find_header(
    rows: list[list[str]], width: int, id_names: frozenset[str], known: pa.Array
) -> tuple[int, list[str] | None]:
    """The first row of data, and the header if there is one. A known ID always marks data."""
    firsts = pa.array([cell for row in rows for cell in row[:3]], pa.string())
    found = set(known.filter(pc.is_in(known, firsts)).to_pylist())
    data = next((i for i, row in enumerate(rows) if found.intersection(row[:3])), len(rows))
    named = [i for i, row in enumerate(rows[: data + 1]) if _names_ids(row, id_names, known)]
    named = [i for i in named if i < data or not found.intersection(rows[i][:2])]
    fitting = [i for i in named if abs(len(rows[i]) - width) <= 1] or named
    if fitting:
        return fitting[-1] + 1, _align(rows[fitting[-1]], rows[fitting[-1] + 1 :], width)
    full = (
        i
        for i, row in enumerate(rows)
        if len(row) == width and sum(map(bool, row[1:])) >= min(width - 1, 1) and any(row)
    )
    start = min(next(full, 0), data)
    if start < data and width > 1 and _looks_like_header(rows[start], rows[start + 1 :]):
        return start + 1, rows[start]
    is_below_short_row = 0 < start < len(rows) and len(rows[start - 1]) == width - 1 > 1
    if is_below_short_row and _looks_like_header(rows[start - 1], rows[start:]):
        header = _align(rows[start - 1], rows[start:], width)  # R's, with no name for its rows.
        return start, header if len(header) == width else None
    return start, None


def _names_ids(row: list[str], id_names: frozenset[str], known: pa.Array) -> bool:
    """Whether a cell is the name of an ID column, and not a sample that is called id2, say."""
    names = [cell for cell in row if key(cell) in id_names]
    return any(not pc.equal(known, name).true_count for name in names)


def _align(header: list[str], body: list[list[str]], width: int) -> list[str]:
    """R names no column for its row names, which are distinct, where a stray last cell is empty."""
    header = [name for name in header if name != "#"]
    if len(header) == width - 1 and any(row[-1] for row in body):
        firsts = [row[0] for row in body]
        if len(set(firsts)) == len(firsts):
            return ["", *header]
    return header


def _looks_like_header(row: list[str], body: list[list[str]]) -> bool:
    below = {cell for other in body for cell in other}
    cells = [cell for cell in row if cell]
    return not any(re.fullmatch(NUMBER, cell) or cell in below or cell == "NA" for cell in cells)


Table = TextTable | ParquetTable


def open_table(path: Path, id_names: frozenset[str], known: pa.Array) -> Table:
    """`id_names` are the `key`s that an ID column may have, and `known` the IDs to expect."""
    return ParquetTable(path) if is_parquet(path) else TextTable(path, id_names, known)
