"""Loadings: what it takes to place any cohort on some principal components.

They are one table, which is OUT.loadings.tsv as text, and Parquet within a model file.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.io.formats.embedded import decode_table
from snpsel.io.text.lines import open_text
from snpsel.io.variants import SCHEMA

SUFFIX = "loadings.tsv"
# N_VARIANTS is the number of rows. A table that lost some would shrink every score.
NUMBERS = {
    "MEAN": pa.float64(),
    "SD": pa.float64(),
    "OCCURRENCE": pa.int64(),
    "N_VARIANTS": pa.int64(),
}


def component_names(count: int) -> list[str]:
    return [f"PC{k}" for k in range(1, count + 1)]


@dataclass(frozen=True)
class Loadings:
    """A sample's score on component k is the sum over variants j of

    weights[j, k] (g[j] - mean[j]) / sd[j], where g counts A1.
    """

    variants: pa.Table  # CHR SNP BP A1 A2.
    mean: NDArray  # (variants,)
    sd: NDArray  # (variants,)
    occurrence: NDArray  # (variants,): as in a model.
    weights: NDArray  # (variants, components), in float32, as the kernels take them.

    @property
    def names(self) -> list[str]:
        return component_names(self.weights.shape[1])

    @property
    def table(self) -> pa.Table:
        count = np.full(len(self.mean), len(self.mean))
        columns = [*self.variants.columns, self.mean, self.sd, self.occurrence, count]
        return pa.table([*columns, *self.weights.T], [*SCHEMA.names, *NUMBERS, *self.names])


def loadings_from_text(text: str) -> Loadings:
    """From their table within a model file. Any damage is a ValueError."""
    return _from_table(decode_table(text, "its loadings"))


def read_loadings(path: Path) -> Loadings:
    with open_text(path) as file:
        text = file.read()
    try:
        return _from_table(_parse(text))
    except (ValueError, pa.ArrowException) as error:
        raise InputError(
            f"{path} is not a whole table of loadings: {error}. Give the OUT.{SUFFIX} that pca or "
            "--pcs wrote, unchanged."
        ) from None


def _parse(text: str) -> pa.Table:
    from pyarrow import csv

    names = text[: text.find("\n")].split("\t")
    types = dict(zip(SCHEMA.names, SCHEMA.types, strict=True)) | NUMBERS
    types |= dict.fromkeys(_components_among(names), pa.float32())
    if not text.endswith("\n"):
        raise ValueError("its last line is cut short")
    table = csv.read_csv(
        pa.BufferReader(text.encode()),
        csv.ReadOptions(use_threads=False),
        csv.ParseOptions(delimiter="\t", quote_char=False),
        csv.ConvertOptions(column_types=types, null_values=["NA"]),
    )
    if table["BP"].null_count == len(table):  # Features of a matrix. Elsewhere NA is a name.
        for name in ("CHR", "A1", "A2"):
            table = table.set_column(names.index(name), name, pa.nulls(len(table), pa.string()))
    return table


def _components_among(names: list[str]) -> list[str]:
    """The components' columns, having checked that each needed column is there once."""
    components = component_names(max(sum(name.startswith("PC") for name in names), 1))
    needed = [*SCHEMA.names, *NUMBERS, *components]
    if absent := [name for name in needed if name not in names]:
        raise ValueError(f"it lacks column {some(absent)}")
    if repeated := [name for name in needed if names.count(name) > 1]:
        raise ValueError(f"it repeats column {some(repeated)}")
    return components


def _from_table(table: pa.Table) -> Loadings:
    components = _components_among(table.column_names)
    if not len(table):
        raise ValueError("it has no variant")
    columns = {name: table[name].to_numpy() for name in [*NUMBERS, *components]}
    faults = {name: ~np.isfinite(values) for name, values in columns.items()}
    faults["SD"] |= columns["SD"] <= 0
    faults["OCCURRENCE"] |= columns["OCCURRENCE"] < 0
    if not table["BP"].null_count:
        faults["MEAN"] |= (columns["MEAN"] <= 0) | (columns["MEAN"] >= 2)
    for name, is_faulty in faults.items():
        if is_faulty.any():
            variant = table["SNP"][int(is_faulty.argmax())].as_py()
            raise ValueError(f"{name} of {some([variant])} is missing or impossible")
    if len(others := np.setdiff1d(columns["N_VARIANTS"], len(table))):
        raise ValueError(f"it has {len(table):,} variants, where N_VARIANTS says {others[0]:,}")
    if empty := [name for name in components if not columns[name].any()]:
        raise ValueError(f"{some(empty)} is all zeros")
    weights = np.column_stack([columns[name] for name in components])
    variants = table.select(SCHEMA.names)
    return Loadings(variants, columns["MEAN"], columns["SD"], columns["OCCURRENCE"], weights)
