"""Leads that share their neighbours, and the variants that explain each such locus best.

In dense LD a variant that tags two causal ones enters first, and then neither can. No single swap
mends that, so pairs are tried, on the locus's small Gram matrix.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.finemap.ld import IN_LD, Neighbourhoods
from snpsel.methods.models.protocol import ConditionalModel, Neighbours
from snpsel.stats.subsets import Quadratic

# At a locus. The search grows with the square of each.
MOST_LEADS = 6
MOST_NEIGHBOURS = 1024
MOST_FURTHER = 3  # Variants more than the locus has leads.


class Explanation(NamedTuple):
    """The variants that best explain a locus's signal."""

    real: list[int]  # The variants that each earn their cost, given the others.
    significant: list[int]  # What is left when those that fail alpha are removed in turn.
    gain: float  # The chi-squared of those, less that of the leads.
    rivals: list["Rival"]


class Rival(NamedTuple):
    """A pair that missing calls may keep from showing that it beats a lead."""

    lead: int
    pair: list[int]
    gain: float  # At most, on the called samples.


class _Locus(NamedTuple):
    leads: list[int]
    tagged: set[int]  # The leads, and the neighbours that count for them.


def loci(leads: list[int], neighbourhoods: Neighbourhoods) -> list[tuple[int, ...]]:
    """Group the leads. Two go together if some variant is in LD with both, or searched for both."""
    found: dict[int, _Locus] = {}  # By its last lead.
    tagging: dict[int, list[int]] = defaultdict(list)  # The keys of each variant's loci.
    for lead in sorted(leads):
        near = neighbourhoods[lead]
        counted = (near.r2 >= IN_LD) | neighbourhoods.is_exhaustive
        members = [lead]
        tagged = {lead, *near.variants[counted].tolist()}
        for last in sorted({last for variant in tagged for last in tagging[variant]}):
            if last in found and len(members) + len(found[last].leads) <= MOST_LEADS:
                locus = found.pop(last)
                members += locus.leads
                tagged |= locus.tagged
        found[lead] = _Locus(members, tagged)
        for variant in tagged:
            tagging[variant].append(lead)
    return [tuple(sorted(locus.leads)) for locus in found.values()]


def explain(
    model: ConditionalModel,
    leads: tuple[int, ...],
    neighbourhoods: Neighbourhoods,
    cost: float,
    alpha: float,
) -> Explanation:
    """The subset of a locus's leads and neighbours that maximises chi-squared - cost * size.

    It is found on the quadratic expansion of the likelihood, given the rest of the model.
    """
    neighbours = _candidates(model, leads, neighbourhoods)
    variants = np.append(leads, neighbours.variants)
    locus = model.locus(leads, neighbours)
    workers = model.columns.features.workers
    start = tuple(range(len(leads)))  # Subsets are of places in `variants`.
    real = locus.best_subset(start, cost, len(leads) + MOST_FURTHER, workers.map)
    significant = locus.significant(real, model.critical(alpha))
    gain = locus.chi2(significant) - locus.chi2(start)
    missing = 1 - model.columns.summary.called[variants] / len(model.samples)
    rivals = _rivals(locus, variants, len(leads), missing) if missing.any() else []
    return Explanation(
        variants[list(real)].tolist(), variants[list(significant)].tolist(), gain, rivals
    )


def _rivals(locus: Quadratic, variants: NDArray, leads: int, missing: NDArray) -> list[Rival]:
    """The best pair to replace each lead. `missing` is each variant's fraction of missing calls.

    What fills the pair's missing calls costs it that fraction of the lead's signal, which is added
    back to its gain.
    """
    start = tuple(range(leads))
    rivals = []
    for lead in start:
        others = tuple(other for other in start if other != lead)
        # With an infinite total variance the lead counts as collinear, and cannot come back.
        total = np.where(np.arange(len(variants)) == lead, np.inf, locus.total)
        best = replace(locus, total=total).extensions(others)[-1]
        if len(pair := [member for member in best if member not in others]) == 2:
            eroded = missing[pair].sum() * (locus.chi2(start) - locus.chi2(others))
            gain = locus.chi2(best) - locus.chi2(start) + eroded
            rivals.append(Rival(int(variants[lead]), variants[pair].tolist(), gain))
    return rivals


def _candidates(
    model: ConditionalModel, leads: tuple[int, ...], neighbourhoods: Neighbourhoods
) -> Neighbours:
    """The leads' neighbours in file order, each with the lead that it is closest to."""
    near = Neighbours.joined([neighbourhoods[lead] for lead in leads])
    near = near.at(~np.isin(near.variants, model.variants))
    near = near.at(np.argsort(-near.r2.round(5), kind="stable"))  # Rounding must not order ties.
    closest = np.sort(np.unique(near.variants, return_index=True)[1])[:MOST_NEIGHBOURS]
    near = near.at(closest[np.argsort(near.variants[closest])])
    if neighbourhoods.is_exhaustive:  # A sequenced locus has many duplicates.
        return near.at(model.columns[near.variants].take(model.samples).first_duplicates())
    return near
