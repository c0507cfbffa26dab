"""VCF and BCF, through cyvcf2."""

import tempfile
from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from cyvcf2 import VCF
from numpy.typing import NDArray

from snpsel.io.formats.decoders.child import Shared

NO_CALL = -1  # In cyvcf2's array of alleles,
NO_COPY = -2  # which has this beyond a sample's ploidy.
ROUNDED_ONE = 1.01

_open: dict[str, Any] = {}


class _Calls(NamedTuple):
    dosages: NDArray  # (ALTs, samples), on the scale of 0 to 2.
    is_haploid: NDArray  # (samples,)


def open_file(shared: Shared, path: str) -> str:
    """Its header, as text."""
    _open[path] = VCF(path)
    return str(_open[path].raw_header)


def read_on(shared: Shared, path: str, count: int, hard_calls: bool) -> tuple[Any, ...]:
    """The next records of an open file, as `_decode` gives them."""
    return _decode(shared, islice(_open[path], count), len(_open[path].samples), hard_calls)


def read_text(shared: Shared, text: str, n: int, hard_calls: bool) -> tuple[Any, ...]:
    """The records of a header and some lines, as `_decode` gives them."""
    with tempfile.TemporaryFile() as file:
        # VCF 4.4 may put a phase mark first, which not every version of htslib takes.
        file.write(text.replace("\t|", "\t").replace("\t/", "\t").encode())
        file.seek(0)
        reader = VCF(f"/dev/fd/{file.fileno()}")
        try:
            return _decode(shared, reader, n, hard_calls)
        finally:
            reader.close()


def _decode(shared: Shared, records: Iterable[Any], n: int, hard_calls: bool) -> tuple[Any, ...]:
    """A row for each ALT: its variant's columns and its record's number; and (rows, n) dosages."""
    rows = []
    dosages = [np.empty((0, n), np.float32)]
    for k, record in enumerate(records):
        alts = record.ALT or ["."]
        values = _dosages(record, len(alts), n, hard_calls)
        if values is None:
            alts = [",".join(alts)]
            values = np.full((1, n), np.nan, np.float32)
        rows += [(record.CHROM, record.ID or ".", record.POS, alt, record.REF, k) for alt in alts]
        dosages.append(values)
        shared.place[0] = k + 1
    return rows, np.concatenate(dosages, dtype=np.float32)


def _dosages(record: Any, alts: int, n: int, hard_calls: bool) -> NDArray | None:
    """DS where a sample has it, else GT. None if one DS stands for several ALTs."""
    has_dosages = "DS" in record.FORMAT and not hard_calls
    if "GT" in record.FORMAT:
        calls = _calls(record, alts)
    elif has_dosages:
        calls = _Calls(np.full((alts, n), np.nan, np.float32), np.zeros(n, bool))
    else:
        raise ValueError(
            "it has no GT for --hard-calls, so leave that out"
            if hard_calls
            else "it has neither GT nor DS"
        )
    if not has_dosages:
        return calls.dosages
    given = record.format("DS")
    if given.dtype.kind in "SU":  # The header does not say that it is a number.
        given = np.array([["nan" if x in ("", ".") else x] for x in given.astype(str)], float)
    elif given.dtype.kind == "i":
        given = np.where(given <= np.iinfo(given.dtype).min + 1, np.nan, given)
    if np.isnan(given).all():
        return calls.dosages
    if given.shape[1] != alts:
        if alts > 1:
            return None
        raise ValueError(f"it has {given.shape[1]} values of DS for one ALT")
    given = given.T
    if not (given[:, calls.is_haploid] > ROUNDED_ONE).any():  # Else they are doubled already.
        given = given * (1 + calls.is_haploid)
    return np.where(np.isnan(given), calls.dosages, given)


def _calls(record: Any, alts: int) -> _Calls:
    """A half call is missing. Any ploidy is scaled to two copies."""
    copies = np.ascontiguousarray(record.genotype.array()[:, :-1].T)  # The last is the phase.
    if copies.max() > len(record.ALT):
        raise ValueError(f"a call has allele {copies.max()}, and there are {len(record.ALT)} ALTs")
    ploidy = (copies != NO_COPY).sum(axis=0, dtype=np.int16)
    is_missing = (copies == NO_CALL).any(axis=0) | (ploidy == 0)
    scale = np.where(is_missing, np.float32(np.nan), np.float32(2) / np.maximum(ploidy, 1))
    counts = [(copies == allele).sum(axis=0, dtype=np.int16) for allele in range(1, alts + 1)]
    # A lone dot may stand for a missing call of any ploidy.
    is_haploid = (ploidy == 1) & ((ploidy == 1) & ~is_missing).any()
    return _Calls(np.array(counts) * scale, is_haploid)
