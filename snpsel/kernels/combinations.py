"""Weighted sums of packed variants, Xw, for each sample. `products` has the other way, X'v."""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import kernel
from snpsel.kernels.simd import (
    COMBINED,
    GROUP_BYTES,
    LANES,
    PLANES,
    combine_tile,
    load_word,
    store_word,
)

TILE = 256  # Variants that are summed in float32, before they go into float64.


def lay_out(values: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """`combine`'s tables and weights, from (variants, 4 codes) and (variants, vectors)."""
    tables = np.tile(values.astype(np.float32), LANES // 4)
    padded = np.pad(weights.astype(np.float32), ((0, 0), (0, -weights.shape[1] % COMBINED)))
    return tables, np.ascontiguousarray(padded.reshape(len(padded), -1, COMBINED).swapaxes(0, 1))


@kernel
def combine(
    packed: NDArray,
    rows: NDArray,
    tables: NDArray,
    weights: NDArray,
    start: int,
    stop: int,
    out: NDArray,
) -> None:
    """Add to out[v, i] the sum over j of weight[j, v] * values[j, code of sample i].

    That is for samples from `start`, a multiple of four, to `stop`. `out` is (vectors, samples).
    """
    width = packed.shape[1]
    codes = np.zeros((TILE, GROUP_BYTES), np.uint8)
    sums = np.empty((len(weights), PLANES, COMBINED, LANES))
    for sample in range(start, stop, 4 * GROUP_BYTES):
        byte = sample // 4
        for i in range(sums.size):
            sums.flat[i] = 0
        for first in range(0, len(rows), TILE):
            count = min(TILE, len(rows) - first)
            if byte + GROUP_BYTES <= width:
                for j in range(count):
                    at = rows[first + j] * width + byte
                    for k in range(0, GROUP_BYTES, 8):
                        store_word(codes, j * GROUP_BYTES + k, load_word(packed, at + k))
            else:
                for j in range(count):
                    for k in range(width - byte):
                        codes[j, k] = packed[rows[first + j], byte + k]
            for panel in range(len(weights)):
                combine_tile(codes, count, tables[first:], weights[panel, first:], sums[panel])
        for v in range(len(out)):
            own = sums[v // COMBINED, :, v % COMBINED]
            to = out[v, sample : min(sample + 4 * GROUP_BYTES, stop)]
            for i in range(np.uint64(len(to))):
                to[i] += own[i % np.uint64(PLANES), i // np.uint64(PLANES)]
