"""For each selected variant, the neighbours in LD that could be its signal's cause.

Each neighbour j is swapped in, with the rest of the model kept and all effects fitted anew. If
exactly one of them is causal and the prior is even, its posterior inclusion probability (PIP) is

    PIP_j = L_j / sum(L_k),    with L the likelihood after each swap.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.finemap.ld import Neighbourhoods
from snpsel.methods.models.protocol import ConditionalModel, Neighbours
from snpsel.stats.candidates import TIE

COVERAGE = 0.95  # The probability that a credible set holds the causal variant.
LEAST_R2 = 0.3  # With the lead, for a neighbour to be tried.
FAR_BEHIND = 12  # In log-likelihood, behind the lead. Such a neighbour's PIP is under 1e-5.


class CredibleSet(NamedTuple):
    """Arrays are (variants,). The lead comes first, and then the rest by their PIP."""

    variants: NDArray
    r2: NDArray  # With the lead.
    pip: NDArray


class Swaps(NamedTuple):
    """What could take one variant's place in a model. The variant itself comes first."""

    variants: NDArray
    r2: NDArray
    gain: NDArray  # In log-likelihood.


def try_swaps(
    model: ConditionalModel,
    leads: list[int],
    neighbourhoods: Neighbourhoods,
    earlier: Mapping[int, Swaps] = {},
) -> dict[int, Swaps]:
    """For each of these leads, the log-likelihood gained by each neighbour in its place.

    `earlier` has some leads' swaps from before distant changes. Those far behind are left out.
    """
    if not leads:
        return {}
    neighbourhoods.prepare(model, leads)
    near = Neighbours.joined([neighbourhoods[lead] for lead in leads])
    is_tried = (near.r2 >= LEAST_R2) & ~np.isin(near.variants, model.variants)
    for lead in earlier.keys() & set(leads):
        close = earlier[lead].variants[earlier[lead].gain > -FAR_BEHIND]
        is_tried &= (near.lead != lead) | np.isin(near.variants, close)
    near = near.at(is_tried)
    gains = model.swap_gains(near)
    return {
        lead: Swaps(
            np.append(lead, near.variants[near.lead == lead]),
            np.append(1, near.r2[near.lead == lead]),
            np.append(0, gains[near.lead == lead]),
        )
        for lead in leads
    }


def credible_set(lead: int, swaps: Swaps) -> CredibleSet:
    """The fewest variants whose PIPs add up to `COVERAGE`, with any ties and the lead."""
    pip = np.exp(swaps.gain - swaps.gain.max())
    pip /= pip.sum()
    order = np.argsort(-pip.round(9), kind="stable")  # Rounding must not order equal ones.
    last = order[np.searchsorted(pip[order].cumsum(), COVERAGE)]
    inside = order[pip[order] >= pip[last] * (1 - TIE)]
    others = inside[swaps.variants[inside] != lead]
    return CredibleSet(
        np.append(lead, swaps.variants[others]),
        np.append(1, swaps.r2[others]),
        np.append(pip[swaps.variants == lead].sum(), pip[others]),
    )
