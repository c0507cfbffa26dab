"""Cells parsed as numbers or as categories, with users' spellings of a missing value."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.io.text.cells import NUMBER
from snpsel.io.text.lines import characters, one_spelling, to_mask
from snpsel.io.text.sentinels import sentinels
from snpsel.io.text.table import TextColumn
from snpsel.journal import Journal
from snpsel.options.common import Names, split_names

LARGEST_VALUE = 1e100  # In magnitude, so that sums of squares stay finite.
FEW_NUMBERS = 10  # A text column may hold this many distinct numbers, or one a distinct word.
GROUPED = r"^[-+]?\d{1,3}([ ,.']\d{3})+([.,]\d+)?$"  # Such as 3,978.15.
LEDGER = r"^(\(\d*[.,]?\d+\)|\d*[.,]?\d+-)$"  # A spreadsheet's negatives: (0.29) or 0.29-.
CURES = {
    GROUPED: "Write the column without thousands marks",
    LEDGER: "If it is negative, write it with a minus sign in front",
}
MISSING = ("na", "nan", ".", "-9", "#n/a", "n/a", "none", "null", "<na>", "#na", "-nan")


@dataclass(frozen=True)
class Parser:
    spellings: tuple[str, ...]  # In lower case. An empty cell is always missing.
    journal: Journal

    @classmethod
    def of(cls, missing_values: Names | None, journal: Journal) -> "Parser":
        given = [name.lower() for name in split_names(missing_values)]
        return cls(("", *(given or MISSING)), journal)

    @property
    def _codes(self) -> list[float]:
        """The spellings that are numbers, so that -9.0 is missing as -9 is."""
        return [float(word) for word in self.spellings if re.fullmatch(r"[-+]?\d+\.?\d*", word)]

    def _read(self, column: TextColumn) -> tuple[NDArray, NDArray]:
        """The numbers, with NaN for all else; and a mark on words that do not mean missing."""
        usual = [word for word in ("NA", "#NA", ".", "") if word.lower() in self.spellings]
        is_absent = pc.is_in(column.cells, pa.array(usual, pa.string()))
        with contextlib.suppress(pa.ArrowInvalid):  # The quick way, for plain numbers.
            plain = pc.if_else(is_absent, None, column.cells).cast(pa.float64())
            values = plain.to_numpy(zero_copy_only=False)
            if np.count_nonzero(~np.isfinite(values)) == plain.null_count:
                return values, np.zeros(len(values), bool)
        cells = pc.replace_substring(one_spelling(column.cells), "\u2212", "-")
        numeric = pc.match_substring_regex(cells, f"^{NUMBER}$")
        missing = to_mask(pc.is_in(pc.utf8_lower(cells), pa.array(self.spellings)))
        digits = pc.ascii_ltrim(pc.replace_substring(cells, ",", "."), "+")
        values = pc.if_else(numeric, digits, "nan").cast(pa.float64()).to_numpy()
        return np.where(np.isinf(values), np.nan, values), ~np.isfinite(values) & ~missing

    def is_text(self, column: TextColumn) -> bool:
        """Whether the column holds words, and not numbers with some faults among them."""
        if not characters(column.cells).translate(None, b"0123456789.-"):
            return False
        values, words = self._read(column)
        words &= ~to_mask(pc.match_substring_regex(column.cells, f"{GROUPED}|{LEDGER}"))
        numbers = values[~np.isnan(values) & ~np.isin(values, self._codes)]
        kinds = len(pc.unique(column.cells.filter(words)))
        return bool(
            words.sum() > len(numbers) and len(np.unique(numbers)) <= max(kinds, FEW_NUMBERS)
        )

    def numbers(self, column: TextColumn, advice: str = "") -> NDArray:
        values, words = self._read(column)
        if words.any():
            row = int(words.argmax())
            cures = (cure for form, cure in CURES.items() if re.match(form, str(column.cells[row])))
            cure = next(cures, f"Correct it, or list it in --missing-values{advice}")
            raise column.error(row, f"is not a plain number. {cure}.")
        _check_commas(column)
        if (huge := np.abs(values) > LARGEST_VALUE).any():
            raise column.error(int(huge.argmax()), "is too large to compute with. Correct it.")
        coded = np.isin(values, self._codes)
        rest = values[~coded & ~np.isnan(values)]
        if len(rest) and -9 in values[coded] and rest.min() < -9 < rest.max():
            self.journal.warn(
                f"{column.path}: -9 is read as missing in {column.name}, though it lies within "
                "that column's range. If it is a real value, give --missing-values NA."
            )
        return np.where(coded, np.nan, values)

    def measurements(self, column: TextColumn, advice: str = "") -> NDArray:
        """As `numbers`, with a warning of values that look like codes for missing."""
        values = self.numbers(column, advice)
        if found := sentinels(values[~np.isnan(values)]):
            counted = ", ".join(f"{value:.10g} ({count:,} times)" for value, count in found.items())
            kept = ["NA", "-9"] if self.spellings[1:] == MISSING else self.spellings[1:]
            listed = ",".join([*kept, *(f"{value:.10g}" for value in found)])
            self.journal.warn(
                f"{column.path}: {column.name} has {counted}, apart from its other values. If that "
                f"means missing, give --missing-values {listed}."
            )
        return values

    def categories(self, column: TextColumn) -> tuple[NDArray, list[str]]:
        """Each cell's level, NaN if missing, and the sorted levels. 1, 1.0 and 01 are one level."""
        encoded = one_spelling(column.cells).dictionary_encode()
        distinct = TextColumn(column.path, column.name, encoded.dictionary, column.lines)
        values, words = self._read(distinct)
        absent = ~words & (np.isnan(values) | np.isin(values, self._codes))
        names = [
            None if gone else text if word else f"{value:.15g}"
            for text, value, word, gone in zip(
                distinct.cells.to_pylist(), values, words, absent, strict=True
            )
        ]
        levels = sorted({name for name in names if name is not None})
        number = {level: float(k) for k, level in enumerate(levels)}
        codes = np.array([np.nan if name is None else number[name] for name in names])
        return codes[encoded.indices.to_numpy()], levels


def _check_commas(column: TextColumn) -> None:
    """A comma is a decimal mark, unless the column suggests that it parts thousands."""
    if b"," not in characters(column.cells):
        return
    commas = to_mask(pc.match_substring(column.cells, ","))
    grouped = to_mask(pc.match_substring_regex(column.cells, r"^[-+]?[1-9]\d{0,2},\d{3}$"))
    points = to_mask(pc.match_substring_regex(column.cells, r"\d\.\d"))
    hundreds = to_mask(pc.match_substring_regex(column.cells, r"^[-+]?\d{3}$"))
    if commas.any() and (points.any() or (hundreds.any() and (grouped == commas).all())):
        raise column.error(
            int(commas.argmax()),
            "has a comma that could mark decimals or thousands. Write the column with decimal "
            "points and without thousands marks.",
        )
