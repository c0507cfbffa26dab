"""VCF and BCF, through cyvcf2."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from cyvcf2 import VCF

from snpsel.io.formats.decoders import Refusal
from snpsel.io.formats.decoders.child import Shared, memory_file
from snpsel.io.formats.decoders.fields import Reading, Records, Seen, read_calls


def read(shared: Shared, content: bytes, n: int, reading: Reading) -> Records:
    """The records in the content of a small file."""
    with memory_file(content) as file:
        reader = VCF(f"/dev/fd/{file.fileno()}")
        try:
            return _decode(shared, reader, n, reading)
        finally:
            reader.close()


def _decode(shared: Shared, records: Iterable[Any], n: int, reading: Reading) -> Records:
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
    values = np.concatenate(dosages, dtype=np.float32)
    return Records(rows, values, np.array(ploidy, np.float32), np.array(failed, bool), seen)
