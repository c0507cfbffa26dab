"""Columns of traits or covariates, by name, from one table or several."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from snpsel.errors import InputError, some, suggest
from snpsel.io.samples import Joined, Samples, SampleTable
from snpsel.journal import Journal
from snpsel.options.common import ALL, Files, Names, expand_names, paths


class SampleTables:
    """The columns of tables without a header are numbered on, from one table to the next."""

    def __init__(self, files: Files | None, cohort: Samples, stem: str, journal: Journal) -> None:
        self.journal = journal
        self.stem = stem
        self.tables = [SampleTable(path, cohort, journal) for path in paths(files)]
        self._numbered: dict[Path, Joined] = {}
        for each in self.tables:
            if not each.table.has_header:
                before = sum(len(joined.columns) for joined in self._numbered.values())
                self._numbered[each.path] = each.join(None, stem, before)

    def __str__(self) -> str:
        return " with ".join(str(each.path) for each in self.tables)

    @property
    def names(self) -> list[str]:
        return [name for each in self.tables for name in self._names_in(each)]

    def _names_in(self, each: SampleTable) -> list[str]:
        if joined := self._numbered.get(each.path):
            return [column.name for column in joined.columns]
        return [name for name in each.table.names if name]

    def join(self, wanted: Names | None) -> list[Joined]:
        """The named columns in that order, or all. Each has one column, and rows of its own."""
        names = expand_names(wanted, self.names)
        if ALL in names and ALL not in map(str.lower, self.names):
            names = []
        found: dict[str, list[Joined]] = {}
        for name in names:
            if name.lower() not in map(str.lower, self.names):
                lacks = "no header, so no" if len(self._numbered) == len(self.tables) else "no"
                raise InputError(f"{self} has {lacks} column {name!r}. {suggest(name, self.names)}")
        for each in self.tables:
            for joined in self._columns(each, names):
                found.setdefault(joined.column.name, []).append(joined)
        columns = list(map(_stacked, found.values()))
        order = [name.lower() for name in names]
        if order:
            columns.sort(key=lambda joined: order.index(joined.column.name.lower()))
        return columns

    def _columns(self, each: SampleTable, names: list[str]) -> Iterable[Joined]:
        has = {name.lower() for name in self._names_in(each)}
        own = [name for name in names if name.lower() in has]
        if names and not own:
            self.journal.warn(f"{each.path} has none of {some(names)}, so it is not used.")
            return []
        joined = self._numbered.get(each.path) or each.join(own or None, self.stem)
        folded = {name.lower() for name in own}
        columns = [c for c in joined.columns if not own or c.name.lower() in folded]
        return [replace(joined, columns=[column]) for column in columns]


def _stacked(parts: list[Joined]) -> Joined:
    """The rows that several tables have for one column. `spread` checks that they agree."""
    if len(parts) == 1:
        return parts[0]
    columns = [part.column for part in parts]
    column = replace(
        columns[0],
        path=Path(" with ".join(str(each.path) for each in columns)),
        cells=pa.concat_arrays([each.cells for each in columns]),
        lines=np.concatenate([each.lines for each in columns]),
    )
    return Joined(np.concatenate([part.samples for part in parts]), [column], parts[0].cohort)
