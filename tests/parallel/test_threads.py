"""Threads that read one source at the same time, as they do to refit hits or find neighbours."""

from pathlib import Path

import numpy as np

from snpsel.io.formats.matrix import ParquetColumns
from snpsel.io.text.table import ParquetTable
from snpsel.parallel.workers import Workers
from tests.support import write_matrix


def test_threads_share_a_parquet_file(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 100))
    path = Path(write_matrix(tmp_path / "x", x, np.zeros(len(x)))["matrix"])
    storage = ParquetColumns(ParquetTable(path), [f"X{j}" for j in range(100)])

    def is_right(rows):
        data, at = storage.read(rows)
        return np.array_equal(data[at], x.T[rows])

    with Workers(threads=8).running() as workers:
        assert all(workers.map(is_right, rng.integers(100, size=(500, 20))))
