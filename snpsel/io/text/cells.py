"""Lines split into cells."""

import csv
import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.io.text.lines import Lines, characters

SPACES = " "  # Stands for any run of spaces and tabs.
DELIMITERS = ("\t", ";", ",", "|", SPACES)
CELL_END = 100  # Characters at the end of a cell that are searched for two numbers.
WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
NUMBER = r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?"


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [bare or quoted.replace('""', '"') for quoted, bare in WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # A cell of over 128 KiB.
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


class Cells:
    """A batch of lines, split."""

    def __init__(self, lines: pa.Array, delimiter: str) -> None:
        text = characters(lines)
        self._padded = delimiter != SPACES and (
            b" " in text or (delimiter != "\t" and b"\t" in text)
        )
        if b'"' in text:
            rows = [split_line(line, delimiter) for line in lines.to_pylist()]
            split = pa.array(rows, pa.list_(pa.string()))
        elif delimiter == SPACES:
            split = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        else:
            split = pc.split_pattern(lines, delimiter)
        self._cells = split.values
        self._starts = split.offsets.to_numpy()[:-1]
        self.widths = np.diff(split.offsets.to_numpy())

    def _trimmed(self, cells: pa.Array) -> pa.Array:
        return pc.ascii_trim_whitespace(cells) if self._padded else cells

    def all(self) -> pa.Array:
        return self._trimmed(self._cells)

    def column(self, index: int | NDArray) -> pa.Array:
        """The cells at an index, with "" where a line is too short."""
        present = index < self.widths
        if present.all():
            return self._trimmed(self._cells.take(self._starts + index))
        cells = self._cells.take(pa.array(self._starts + index, mask=~present))
        return self._trimmed(cells.fill_null(""))


def with_delimiters(names: pa.Array) -> pa.Array:
    """Those that a delimiter would cut in two."""
    text = characters(names)
    if not any(delimiter.encode() in text for delimiter in DELIMITERS):
        return names[:0]
    return names.filter(pc.match_substring_regex(names, f"[{''.join(DELIMITERS)}]"))


def quote_names(lines: Lines, names: set[str]) -> Lines:
    """In lines that spaces part, put quotes around these names, which have spaces of their own."""
    longest = max(name.count(" ") for name in names) + 1

    def quoted(line: str) -> str:
        words = line.split()
        for k in range(len(words)):
            for end in range(min(k + longest, len(words)), k + 1, -1):
                if (name := " ".join(words[k:end])) in names:
                    words[k:end] = [f'"{name}"']
                    break
        return " ".join(words)

    text = [line if '"' in line else quoted(line) for line in lines.text.to_pylist()]
    return Lines(pa.array(text, pa.string()), lines.numbers)


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells; on a tie that of the later rows, as titles come first."""
    return Counter(map(len, reversed(rows))).most_common(1)[0][0]


def guess_delimiter(lines: list[str]) -> str:
    """The first delimiter that splits most lines, and into the same number of cells."""
    by_spaces = [split_line(line, SPACES) for line in lines]

    def agreeing(rows: list[list[str]]) -> int:
        return list(map(len, rows)).count(usual_width(rows))

    for delimiter in DELIMITERS[:-1]:
        rows = [split_line(line, delimiter) for line in lines]
        width = usual_width(rows)
        if width < 2:
            continue
        if usual_width(by_spaces) < 2 or agreeing(by_spaces) < agreeing(rows):
            return delimiter
        body = [row for row in rows if len(row) == width]
        uneven = agreeing(rows) < agreeing(by_spaces) - 1
        if not (uneven or all(_hides_cells(row) for row in body[len(body) // 2 :])):
            return delimiter
    return SPACES


def _hides_cells(row: list[str]) -> bool:
    """Whether spaces part the IDs, or numbers, inside what was taken for one cell."""
    numbers = re.compile(rf"(?:\s|^){NUMBER}\s+{NUMBER}$")
    return len(row[0].split()) > 1 or any(numbers.search(cell[-CELL_END:]) for cell in row)


def rejoin_quoted(lines: Lines) -> Lines:
    """A spreadsheet quotes a cell that holds a line break. Put its row on one line again."""
    if b'"' not in characters(lines.text):
        return lines
    odd = np.flatnonzero(pc.count_substring(lines.text, '"').to_numpy() % 2)
    if not len(odd):
        return lines
    text = lines.text.to_pylist()
    keep = np.ones(len(lines.text), bool)
    for first, last in pairwise(odd):
        opens = re.search(r'[,;\t]"[^"]*$', text[first])
        closes = re.match(r'[^"]*"([,;\t]|$)', text[last])
        if keep[first] and opens and closes:
            text[first] = " ".join(text[first : last + 1])
            keep[first + 1 : last + 1] = False
    return Lines(pa.array(text).filter(keep), lines.numbers[keep])
