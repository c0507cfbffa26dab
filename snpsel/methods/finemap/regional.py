"""The variants around the strongest signals, each tested given all the other signals."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.finemap.ld import Neighbourhoods
from snpsel.methods.models.protocol import Block, ConditionalModel

REGIONS = 6


class Region(NamedTuple):
    lead: int
    variants: NDArray  # Its window.
    r2: NDArray  # With the lead.
    log_p: NDArray  # Given the other signals. NaN for those, and for their duplicates.


def strongest_regions(
    model: ConditionalModel, neighbourhoods: Neighbourhoods, joint_log_p: NDArray
) -> list[Region]:
    """Strongest first. The features of a matrix have no positions, and so no regions."""
    order = np.argsort(joint_log_p.round(3), kind="stable")  # Rounding must not order equal ones.
    leads = [model.variants[k] for k in order[: REGIONS * neighbourhoods.has_positions]]
    blocks = [Block([lead], neighbourhoods.near([lead], model.variants)) for lead in leads]

    def region(local: ConditionalModel, block: Block) -> Region:
        (lead,) = block.leads
        window = neighbourhoods.window(lead)
        r2 = neighbourhoods.alone().regress(window, lead).r2
        return Region(lead, window, r2, local.regional_tests(lead, block.near, window))

    return model.in_blocks(blocks, region) if blocks else []
