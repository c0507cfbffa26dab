"""Leads that share their neighbours, and the variants that explain each such region best.

In dense LD a variant that tags two causal ones enters first, and then neither can. No single swap
mends that, so pairs are tried, on the region's small Gram matrix.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.fine_mapping.neighbours import (
    IN_LD,
    Neighbourhoods,
    Neighbours,
    neighbours_design,
)
from snpsel.stats.design import Chunk
from snpsel.stats.subsets import RIDGE, Quadratic

MOST_LEADS = 6  # In a region. The search grows with their square, and with that of...
MOST_NEIGHBOURS = 1024
MOST_FURTHER = 3  # Variants more than the region has leads.


class Explanation(NamedTuple):
    """Of a region's signal."""

    real: list[int]  # The variants that each earn their cost, given the others.
    significant: list[int]  # What is left when those that fail alpha are removed in turn.
    gain: float  # The chi-squared of those, less that of the leads.
    rivals: list["Rival"]


class Rival(NamedTuple):
    """A pair that missing calls may keep from showing that it beats a lead."""

    lead: int
    pair: list[int]
    gain: float  # At most, on the called samples.


def regions(leads: list[int], neighbourhoods: Neighbourhoods) -> list[tuple[int, ...]]:
    """Two leads belong together if some variant is in LD with both, or is searched for both."""
    groups: list[tuple[list[int], set[int]]] = []
    for lead in sorted(leads):
        near = neighbourhoods[lead]
        counted = (near.r2 >= IN_LD) | neighbourhoods.is_exhaustive
        members, tagged = [lead], {lead, *near.variants[counted].tolist()}
        for group in [group for group in groups if not group[1].isdisjoint(tagged)]:
            if len(members) + len(group[0]) <= MOST_LEADS:
                groups.remove(group)
                members += group[0]
                tagged |= group[1]
        groups.append((members, tagged))
    return [tuple(sorted(members)) for members, _ in groups]


def explain(
    model: ExactModel,
    leads: tuple[int, ...],
    neighbourhoods: Neighbourhoods,
    cost: float,
    alpha: float,
) -> Explanation:
    """By the quadratic expansion of the likelihood, with the rest of the model held."""
    neighbours = _candidates(model, leads, neighbourhoods)
    variants = np.append(leads, neighbours.variants)
    held = [variant for variant in model.variants if variant not in leads]
    if not neighbourhoods.is_exhaustive:  # Then distant variants' chance correlations are slight.
        nearby = np.concatenate([neighbourhoods.window(lead) for lead in leads])
        held = np.intersect1d(held, nearby).astype(int).tolist()
    region, start = _quadratic(model, leads, held, neighbours), tuple(range(len(leads)))
    real = significant = region.best_subset(
        start, cost, len(leads) + MOST_FURTHER, model.partition.workers.map
    )
    while significant:
        weakest, chi2 = region.weakest(significant)
        if chi2 >= model.fit.critical(alpha):
            break
        significant = tuple(member for member in significant if member != weakest)
    gain = region.chi2(significant) - region.chi2(start)
    missing = 1 - model.partition.problem.columns.summary.called[variants] / model.fit.n
    rivals = _rivals(region, variants, len(leads), missing) if missing.any() else []
    return Explanation(
        variants[list(real)].tolist(), variants[list(significant)].tolist(), gain, rivals
    )


def _rivals(region: Quadratic, variants: NDArray, leads: int, missing: NDArray) -> list[Rival]:
    """Each lead's best pair. What fills the pair's missing calls costs it part of the signal."""
    start, rivals = tuple(range(leads)), []
    for lead in start:
        others = tuple(other for other in start if other != lead)
        barred = replace(
            region, total=np.where(np.arange(len(variants)) == lead, np.inf, region.total)
        )
        best = barred.extensions(others)[-1]
        if len(pair := [member for member in best if member not in others]) == 2:
            eroded = missing[pair].sum() * (region.chi2(start) - region.chi2(others))
            gain = region.chi2(best) - region.chi2(start) + eroded
            rivals.append(Rival(int(variants[lead]), variants[pair].tolist(), gain))
    return rivals


def _candidates(
    model: ExactModel, leads: tuple[int, ...], neighbourhoods: Neighbourhoods
) -> Neighbours:
    """The leads' neighbours in file order, each with the lead that it is closest to."""
    near = Neighbours.joined([neighbourhoods[lead] for lead in leads])
    near = near.at(~np.isin(near.variants, model.variants))
    near = near.at(np.argsort(-near.r2.round(5), kind="stable"))
    closest = np.sort(np.unique(near.variants, return_index=True)[1])[:MOST_NEIGHBOURS]
    near = near.at(closest[np.argsort(near.variants[closest])])
    if neighbourhoods.is_exhaustive:  # A sequenced locus has many copies.
        return near.at(model.partition.columns(near.variants).first_copies())
    return near


def _quadratic(
    model: ExactModel, leads: tuple[int, ...], held: list[int], neighbours: Neighbours
) -> Quadratic:
    """For the leads and then the neighbours, given the covariates and the `held` variants.

    With the model's weights W and residuals r, G is X'WX after those are projected out, and
    u = X'r + G[:, leads] b puts the leads' effects b back into the residuals.
    """
    design = neighbours_design(model.partition, [*held, *leads], neighbours)
    given = len(design.fixed) + len(held)

    def terms(chunk: Chunk) -> tuple[NDArray, NDArray]:
        (weight, residual), x = chunk.y.T, np.vstack([chunk.x, chunk.g])
        score = x @ residual
        if not model.fit.family.quadratic:
            x *= np.sqrt(weight)
        return score, x @ x.T

    score, products = replace(design, y=model.vectors[:2].T.astype(float)).sum(terms)
    ridged = products[:given, :given] + RIDGE * np.eye(given)
    white = np.linalg.inv(np.linalg.cholesky(ridged)) @ products[:given, given:]
    gram = -white.T @ white
    gram += products[given:, given:]
    places = [model.variants.index(lead) - len(model.variants) for lead in leads]
    score = score[given:] + gram[:, : len(leads)] @ model.fit.parameters[places] / model.fit.scale
    return Quadratic(score / np.sqrt(model.shape.dispersion), gram, products.diagonal()[given:])
