"""VCF and BCF, through cyvcf2."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from cyvcf2 import VCF

from snpsel.io.formats.decoders import Refusal
from snpsel.io.formats.decoders.child import Shared, memory_file
from snpsel.io.formats.decoders.fields import Reading, Records, Seen, read_calls

_open: list[Any] = []  # The one BCF file that is being read.


def open_file(shared: Shared, path: str) -> str:
    """Its header, as text."""
    _open[:] = [VCF(path)]
    return str(_open[0].raw_header)


def read_on(shared: Shared, n: int, reading: Reading, rows: int) -> Records:
    """The open file's next records, until they make so many rows."""
    return _decode(shared, _open[0], n, reading, rows)


def read_text(shared: Shared, text: str, n: int, reading: Reading) -> Records:
    """The records of a header and some lines."""
    # VCF 4.4 may put a phase mark first, which not every version of htslib takes.
    with memory_file(text.replace("\t|", "\t").replace("\t/", "\t").encode()) as file:
        reader = VCF(f"/dev/fd/{file.fileno()}")
        try:
            return _decode(shared, reader, n, reading, np.inf)
        finally:
            reader.close()


def _decode(
    shared: Shared, records: Iterable[Any], n: int, reading: Reading, enough: float
) -> Records:
    rows = []
    dosages = [np.empty((0, n), np.float32)]
    ploidy = []
    failed = []
    seen: Counter[Seen] = Counter()
    for k, record in enumerate(records):
        alts = record.ALT or ["."]
        if len(alts) > reading.most_alts:
            raise Refusal(
                f"has {len(alts):,} ALTs, and there is memory for {reading.most_alts:,}. Give a "
                "higher --memory or fewer --threads, or split it with bcftools norm -m-."
            )
        calls = read_calls(record, len(alts), n, reading, seen)
        if len(calls.dosages) < len(alts):
            alts = [",".join(alts)]
        position = record.start + 1  # cyvcf2's POS has 32 bits.
        rows += [(record.CHROM, record.ID or ".", position, alt, record.REF, k) for alt in alts]
        dosages.append(calls.dosages)
        ploidy.append(calls.mean_ploidy)
        failed.append(record.FILTER is not None)
        shared.place[0] = k + 1
        if len(rows) >= enough:
            break
    values = np.concatenate(dosages, dtype=np.float32)
    return Records(rows, values, np.array(ploidy, np.float32), np.array(failed, bool), seen)
