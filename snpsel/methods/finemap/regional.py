"""The variants around the strongest signals, each tested given all the other signals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.finemap.ld import Neighbourhoods

REGIONS = 6

# From a lead, the other signals in its window, and that window, to the window's log p.
Test = Callable[[int, list[int], NDArray], NDArray]


class Region(NamedTuple):
    lead: int
    variants: NDArray  # Its window.
    r2: NDArray  # With the lead.
    log_p: NDArray  # Given the other signals. NaN for those, and for their duplicates.


def strongest_regions(
    neighbourhoods: Neighbourhoods, selected: list[int], joint_log_p: NDArray, test: Test
) -> list[Region]:
    """Strongest first. The features of a matrix have no positions, and so no regions."""
    order = np.argsort(joint_log_p.round(3), kind="stable")  # Rounding must not order equal ones.
    regions = []
    for lead in (selected[k] for k in order[: REGIONS * neighbourhoods.has_positions]):
        window = neighbourhoods.window(lead)
        log_p = test(lead, neighbourhoods.near([lead], selected), window)
        regions.append(Region(lead, window, neighbourhoods.regress(window, lead).r2, log_p))
    return regions
