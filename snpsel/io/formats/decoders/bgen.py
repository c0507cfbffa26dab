"""A BGEN file, through the package bgen."""

import logging
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from bgen import BgenReader
from numpy.typing import NDArray

from snpsel.io.formats.decoders.child import Shared


class _Strict(logging.Handler):
    """The reader only logs probabilities that add up to more than 1."""

    def emit(self, record: logging.LogRecord) -> None:
        raise ValueError("its probabilities add up to more than 1")


logging.getLogger().addHandler(_Strict(logging.WARNING))


def header(shared: Shared, path: str) -> tuple[int, int, list[str] | None]:
    """The counts of samples and variants, and the samples' IDs if it has them."""
    reader = BgenReader(path, delay_parsing=True)
    known = reader.header
    return known.nsamples, known.nvariants, reader.samples if known.has_sample_ids else None


@lru_cache(2)
def _open(path: str) -> tuple[Any, ...]:
    """The reader, and how it makes a variant. Its own index would keep every variant's names."""
    reader = BgenReader(path, delay_parsing=True)
    with warnings.catch_warnings(action="ignore"):
        return reader, *next(reader).__reduce__()


def _variant_at(path: str, offset: int) -> Any:
    _, make, (handle, _, *rest) = _open(path)
    return make(handle, offset, *rest)


def describe(shared: Shared, path: str, offset: int | None, count: int) -> tuple[list[Any], int]:
    """From the first variant or from `offset`: each one's columns and offset; the next offset."""
    offset = _open(path)[2][1] if offset is None else offset
    rows = []
    for k in range(count):
        shared.place[0] = k
        try:
            variant = _variant_at(path, offset)
        except IndexError:
            raise ValueError("the file ends there") from None
        first, *others = variant.alleles
        name = variant.rsid if variant.rsid.strip(".") else variant.varid or "."
        rows.append((variant.chrom or "0", name, variant.pos, ",".join(others), first, offset))
        offset = variant.next_variant_offset
    return rows, offset


def read(shared: Shared, path: str, keys: NDArray, width: int, dtype: type) -> None:
    """Each key is an offset. A haploid sample counts 0 or 2; several ALTs give no dosage."""
    out = shared.array((len(keys), width), dtype)
    for k, offset in enumerate(keys.tolist()):
        shared.place[0] = k
        variant = _variant_at(path, offset)
        if len(variant.alleles) != 2:
            out[k] = np.nan
            continue
        ploidy = variant.ploidy
        out[k] = variant.alt_dosage
        if (ploidy != 2).any():
            out[k] *= 2 / np.where(ploidy, ploidy, np.nan)
