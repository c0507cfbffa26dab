"""The alleles of the made-up panel: which haplotypes stand on each site's arc of a circle."""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import kernel
from snpsel.kernels.mosaic import WINDOW

LANE = 16  # Sites whose bits are gathered in a uint16, so that many haplotypes go at once.


@kernel
def mark_arcs(
    places: NDArray, block: NDArray, start: NDArray, length: NDArray, words: NDArray
) -> None:
    """Set site s's bit for haplotype h if (places[block[s], h] - start[s]) mod 2^16 < length[s].

    `places` is (blocks, haplotypes), and `start` and `length` are (sites,), all uint16. `words` is
    (windows, haplotypes), with a window's first site in the lowest bit.
    """
    bits = np.empty(places.shape[1], np.uint16)
    for first in range(0, len(block), LANE):
        for h in range(len(bits)):
            bits[h] = 0
        for site in range(first, first + LANE):
            own, begin, reach = places[block[site]], start[site], length[site]
            bit = np.uint16(1 << (site - first))
            for h in range(len(bits)):
                bits[h] |= bit * np.uint16(np.uint16(own[h] - begin) < reach)
        window, shift = words[first // WINDOW], np.uint64(first % WINDOW)
        for h in range(len(bits)):
            window[h] |= np.uint64(bits[h]) << shift
