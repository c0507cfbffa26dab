"""A .pgen, through Pgenlib."""

import os
from typing import Any

import numpy as np
import pgenlib
from numpy.typing import NDArray

from snpsel.io.formats.decoders.child import Shared

NO_CALL = -9
_open: dict[str, Any] = {}


def close_file(shared: Shared, path: str) -> None:
    _open.pop(path).close()


def open_file(shared: Shared, path: str, n: int, alleles: NDArray) -> None:
    """`alleles` counts each record's. Without it, Pgenlib would merge those of several ALTs."""
    offsets = np.append(0, alleles.cumsum()).astype(np.uintp) if alleles.max() > 2 else None
    _open[path] = pgenlib.PgenReader(os.fsencode(path), n, len(alleles), allele_idx_offsets=offsets)


def read(shared: Shared, path: str, keys: NDArray, width: int, dtype: type) -> None:
    """Each key is a record and its allele. Allele 0 marks one that cannot be read."""
    reader = _open[path]
    fill = reader.read if dtype is np.int8 else reader.read_dosages
    out = shared.array((len(keys), width), dtype)
    for k, (record, allele) in enumerate(keys.tolist()):
        shared.place[0] = k
        if not allele:
            out[k] = NO_CALL
            continue
        try:
            fill(record, out[k], allele)
        except RuntimeError as error:
            raise ValueError(f"its record is absent or malformed ({error})") from None
