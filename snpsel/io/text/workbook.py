"""An Excel workbook's sheet as tab-separated lines, so that it is read as its CSV would be."""

import csv
import io
import warnings
import zipfile
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from snpsel.errors import InputError, some
from snpsel.io.text.lines import Lines, reading

RIVAL = 0.05  # Of the best sheet's IDs. Fewer may be a key's codes, which equal IDs by chance.

Sheet = dict[int, list[Any]]  # The rows that are not empty, by their numbers.


def is_workbook(path: Path) -> bool:
    with reading(path):
        if not (path.is_file() and zipfile.is_zipfile(path)):
            return False
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()


def read_sheet(path: Path, known: pa.Array) -> Lines:
    """The sheet that has the most of the `known` IDs, if no other has nearly as many."""
    sheets = _sheets(path, data_only=True)
    texts = {
        name: [list(map(_text, row)) for row in rows.values()] for name, rows in sheets.items()
    }
    ids = set(known.to_pylist())
    counts = {name: len(ids.intersection(chain(*rows))) for name, rows in texts.items()}
    name = max(counts, key=counts.__getitem__)
    rivals = [other for other, count in counts.items() if count > RIVAL * counts[name]]
    if len(rivals) > 1:
        raise InputError(
            f"{path} has IDs on the sheets {some(rivals)}. Save the one to use as CSV."
        )
    _check_formulas(path, name, sheets[name])
    width = max(map(len, texts[name]), default=0)
    lines = [_line(row + [""] * (width - len(row))) for row in texts[name]]
    return Lines(pa.array(lines, pa.string()), np.array(list(sheets[name]), int))


def _sheets(path: Path, data_only: bool) -> dict[str, Sheet]:
    """With `data_only`, a formula gives the value that was saved with it, or else None."""
    import openpyxl

    found = {}
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
            closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only)) as book,
        ):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs write them wrongly.
                rows = enumerate(sheet.iter_rows(), 1)
                found[sheet.title] = {k: list(map(_value, row)) for k, row in rows}
    except Exception as error:  # The library has no error of its own for damage.
        raise InputError(f"{path} is damaged ({error}). Save it again, or as CSV.") from None
    return {
        name: {k: row for k, row in sheet.items() if any(map(_text, row))}
        for name, sheet in found.items()
    }


def _value(cell: Any) -> Any:
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _check_formulas(path: Path, name: str, values: Sheet) -> None:
    """A workbook that a script wrote may hold formulas that were never worked out."""
    if all(None not in row for row in values.values()):
        return
    for k, row in _sheets(path, data_only=False)[name].items():
        for written, value in zip(row, values.get(k, [None] * len(row)), strict=True):
            if value is None and written is not None:
                raise InputError(
                    f"{path}, row {k}: the formula {some([written])} has no saved value. Open the "
                    "workbook in a spreadsheet program, and save it."
                )


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else " ".join(str(value).split())


def _line(cells: list[str]) -> str:
    csv.writer(line := io.StringIO(), delimiter="\t", lineterminator="").writerow(cells)
    return line.getvalue()
