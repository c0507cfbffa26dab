"""Many shuffles of one row, as NumPy's `Generator.permuted` gives them, in less time."""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import kernel

WORDS_A_VALUE = 0.8  # Each has two draws, and a value takes under 1.5 of those on average.
SPARE_WORDS = 1000


def shuffled(row: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """(count, len(row)). `rng` must have no half of a 64-bit word left from an earlier draw."""
    rows = np.tile(row, (count, 1))
    before = rng.bit_generator.state
    words = rng.bit_generator.random_raw(int(WORDS_A_VALUE * rows.size) + SPARE_WORDS)
    used = _fisher_yates(rows, words.view(np.uint32))
    rng.bit_generator.state = before  # Go on from the first draw that was not used.
    rng.bit_generator.advance(used // 2)  # type: ignore[attr-defined]
    if used % 2:
        rng.integers(2**32, dtype=np.uint32)
    return rows


@kernel
def _fisher_yates(rows: NDArray, draws: NDArray) -> int:
    """Shuffle each row in place, and count the draws used.

    From the end, place i is swapped with place j, a draw's lowest bits. If j > i, it is swapped
    with itself and tried again, so there is no branch to mispredict.
    """
    used = 0
    for row in rows:
        i = len(row) - 1
        mask = 0
        while mask < i:
            mask = 2 * mask + 1
        while mask:
            while i > mask // 2:
                if used == len(draws):
                    raise RuntimeError("A shuffle ran out of random draws.")
                j = draws[np.uint64(used)] & mask
                used += 1
                here, there = np.uint64(i), np.uint64(min(i, j))
                row[here], row[there] = row[there], row[here]
                i -= j <= i
            mask //= 2
    return used
