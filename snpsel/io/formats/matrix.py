"""A Parquet file of numeric features, read a block of columns at a time."""

import threading
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.genotypes.dense import Dense
from snpsel.io.formats.fileset import Fileset, Opening
from snpsel.io.formats.foreign import what_to_do
from snpsel.io.ids import named_ids
from snpsel.io.samples import Samples
from snpsel.io.text.lines import reading
from snpsel.io.text.table import ParquetTable, is_parquet
from snpsel.io.text.values import LARGEST_VALUE
from snpsel.io.variants import SCHEMA


def open_fileset(name: str | Path, opening: Opening) -> Fileset:
    path = opening.journal.read(name)
    with reading(path):
        path.stat()
    if not is_parquet(path):
        raise InputError(
            (path.is_file() and what_to_do(path, "--matrix"))
            or f"{path} is not a Parquet file. --matrix takes an IID column and numeric features."
        )
    table = ParquetTable(path)
    fid, iid = named_ids(table.names)
    if iid is None:
        raise InputError(f"{path} has no IID column. It starts with {some(table.names)}.")
    ids = [column.cells for column in table.read([iid] if fid is None else [fid, iid])]
    fields = [
        field
        for i, (field, name) in enumerate(zip(table.schema, table.names, strict=True))
        if name and i not in (fid, iid)
    ]
    numeric = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    if wrong := [f.name for f in fields if not any(test(f.type) for test in numeric)]:
        raise InputError(
            f"{path}: column {some(wrong)} is not numeric. Move it to the --covar file."
        )
    names = [field.name for field in fields]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{path} has several columns called {some(repeated)}. Rename them.")
    if not names:
        raise InputError(f"{path} has no features, only IDs.")
    columns = [pa.array(names) if f.name == "SNP" else pa.nulls(len(names), f.type) for f in SCHEMA]
    samples = Samples(path, ids[0], ids[-1]).check()
    variants = pa.table(columns, schema=SCHEMA)
    storage = ParquetColumns(table, names)
    return Fileset(
        path, samples, None, variants, storage, Dense, are_genotypes=False, is_slow_to_read=True
    )


class ParquetColumns:
    def __init__(self, table: ParquetTable, names: list[str]) -> None:
        self.table = table
        self.names = names
        self._lock = threading.Lock()  # Arrow's reader serves one thread at a time.

    def __len__(self) -> int:
        return len(self.names)

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        names = [self.names[row] for row in rows]
        path = self.table.path
        with self._lock, reading(path):
            table = self.table.file.read(list(dict.fromkeys(names)), use_threads=False)
        data = np.empty((len(rows), len(table)))
        for row, name in zip(data, names, strict=True):
            values = table[name]
            is_plain = pa.types.is_floating(values.type)
            row[:] = (values if is_plain else values.cast(pa.float64(), safe=False)).to_numpy()
        if (infinite := np.argwhere(np.abs(data) > LARGEST_VALUE)).size:
            feature, sample = infinite[0]
            raise InputError(
                f"{path}, row {sample + 1}: {names[feature]} is {data[feature, sample]}. "
                "Replace it with a usable number or a null."
            )
        return data, np.arange(len(rows))

    def release(self) -> None:
        pass
