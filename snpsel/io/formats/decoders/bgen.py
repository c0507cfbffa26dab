"""A BGEN file, through the package bgen."""

import logging
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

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


class _File(NamedTuple):
    reader: Any  # Which keeps the file open.
    first: int  # The first variant's offset.
    variant_at: Callable[[int], Any]


@lru_cache(2)
def _open(path: str) -> _File:
    """The package's own index would keep every variant's names, so variants are made by offset.

    The way to make one is private, and is taken from how one is pickled. So it is first tried on
    the variants that plain iteration gives.
    """
    reader = BgenReader(path, delay_parsing=True)
    known = [next(reader)]
    with suppress(StopIteration, ValueError):  # Damage is reported when its turn comes.
        known.append(next(reader))

    def facts(variant: Any) -> tuple[Any, ...]:
        return variant.fileoffset, variant.next_variant_offset, variant.pos, variant.n_samples

    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        make, (handle, offset, *rest) = known[0].__reduce__()
        file = _File(reader, offset, lambda offset: make(handle, offset, *rest))
        if offset == known[0].fileoffset and all(
            facts(file.variant_at(each.fileoffset)) == facts(each) for each in known
        ):
            return file
    raise ImportError("the installed version finds variants in a way that snpsel does not know")


def describe(shared: Shared, path: str, offset: int | None, count: int) -> tuple[list[Any], int]:
    """From the first variant or from `offset`: each one's columns and offset; the next offset."""
    offset = _open(path).first if offset is None else offset
    rows = []
    for k in range(count):
        shared.place[0] = k
        row, offset = _described(path, offset)
        rows.append(row)
    return rows, offset


def describe_each(shared: Shared, path: str, offsets: NDArray) -> list[tuple[Any, int]]:
    """The same for the variant at each of these offsets."""
    return [_described(path, offset) for offset in offsets.tolist()]


def _described(path: str, offset: int) -> tuple[tuple[Any, ...], int]:
    try:
        variant = _open(path).variant_at(offset)
    except IndexError:
        raise ValueError("the file ends there") from None
    first, *others = variant.alleles
    name = variant.rsid if variant.rsid.strip(".") else variant.varid or "."
    position = variant.pos % 2**32  # It is unsigned in the file, and signed in the package.
    row = variant.chrom or "0", name, position, ",".join(others), first, offset
    return row, variant.next_variant_offset


def mean_ploidy(shared: Shared, path: str, offsets: NDArray) -> NDArray:
    """Each variant's harmonic mean, over the samples that have it. 2 for one with several ALTs."""
    out = np.full(len(offsets), 2, np.float32)
    for k, offset in enumerate(offsets.tolist()):
        shared.place[0] = k
        variant = _open(path).variant_at(offset)
        if len(variant.alleles) == 2 and (ploidy := variant.ploidy).any():
            out[k] = 1 / np.mean(1 / ploidy[ploidy > 0])
    return out


def read(shared: Shared, path: str, keys: NDArray, width: int, dtype: type, whole: bool) -> None:
    """Each key is an offset. Any ploidy is scaled to two copies; several ALTs give no dosage.

    With `whole`, each sample's expected copies are rounded first.
    """
    out = shared.array((len(keys), width), dtype)
    for k, offset in enumerate(keys.tolist()):
        shared.place[0] = k
        variant = _open(path).variant_at(offset)
        if len(variant.alleles) != 2:
            out[k] = np.nan
            continue
        ploidy = variant.ploidy
        are_diploid = (ploidy == 2).all()
        out[k] = variant.alt_dosage if are_diploid or ploidy.max() <= 2 else _copies(variant)
        if whole:
            out[k] = np.floor(out[k] + 0.5)
        if not are_diploid:
            out[k] *= 2 / np.where(ploidy, ploidy, np.nan)


def _copies(variant: Any) -> NDArray:
    """The expected copies of the second allele, which the package does not give for polyploids.

    A sample has the chances of 0, 1, 2... copies or, if phased, of each haplotype's two alleles.
    """
    chances = variant.probabilities
    columns = np.arange(chances.shape[1])
    copies = np.nan_to_num(chances) @ (columns % 2 if variant.is_phased else columns)
    return np.where(np.isnan(chances[:, 0]), np.nan, copies)
