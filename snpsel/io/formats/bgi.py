"""A BGEN file's .bgi index, an SQLite database. It gives offsets, and the file itself the names."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.io.formats.wanted import StaleIndex, Wanted, merged

COLUMNS = "SELECT file_start_position, size_in_bytes, position FROM Variant"
IN_RANGE = f"{COLUMNS} WHERE chromosome = ? AND position BETWEEN ? AND ?"
NEXT = f"{COLUMNS} WHERE chromosome = ? AND position >= ? ORDER BY position LIMIT 1"
ENDS = (
    "SELECT chromosome, COUNT(*), MIN(position), MAX(position), "
    "MAX(file_start_position + size_in_bytes) FROM Variant GROUP BY chromosome"
)


class Found(NamedTuple):
    """Arrays are (variants,), in the order of the file."""

    starts: NDArray
    ends: NDArray
    positions: NDArray
    is_sample: NDArray


def look_up(index: Path, path: Path, m: int, wanted: Wanted) -> Found | None:
    """In the index of a file of m variants. None if most of them are wanted."""
    try:
        address = f"{index.absolute().as_uri()}?immutable=1"  # It then needs no lock.
        with closing(sqlite3.connect(address, uri=True)) as database:
            return _look_up(database, path, m, wanted)
    except (sqlite3.Error, TypeError, ValueError, OverflowError):
        raise StaleIndex("it is damaged, or no index") from None


def _look_up(database: sqlite3.Connection, path: Path, m: int, wanted: Wanted) -> Found | None:
    names, counts, firsts, lasts, ends = zip(*database.execute(ENDS), strict=True)
    if sum(counts) != m or max(ends) != path.stat().st_size:
        raise StaleIndex("it does not end where the file does")
    if 2 * wanted.sample >= m:
        return None
    query = IN_RANGE
    if ids := wanted.ids():  # A variant with several IDs, or with no rsID, may be one of them.
        database.execute("CREATE TEMP TABLE Wanted (id TEXT PRIMARY KEY)")
        database.executemany("INSERT OR IGNORE INTO Wanted VALUES (?)", zip(ids))
        query += " AND (rsid IN Wanted OR rsid LIKE '%;%' OR TRIM(rsid, '.') = '')"
    rows: set[tuple[int, int, int]] = set()
    sample: set[tuple[int, int, int]] = set()
    ranges = wanted.ranges([name or "0" for name in names])
    if 2 * sum(map(len, ranges)) > m:
        return None
    for name, count, first, last, own in zip(names, counts, firsts, lasts, ranges, strict=True):
        for each in merged(own).tolist():
            rows.update(database.execute(query, (name, *each)))
        for position in np.linspace(first, last, 1 + wanted.sample * count // m, False, dtype=int):
            sample.update(database.execute(NEXT, (name, int(position))))
    if 2 * len(rows) > m:
        return None
    found = sorted(rows | sample)
    starts, sizes, positions = np.array(found, np.int64).T
    if starts[0] < 0 or sizes.min() <= 0:
        raise ValueError
    return Found(starts, starts + sizes, positions, np.array([row not in rows for row in found]))
