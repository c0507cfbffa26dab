"""Leads that share their neighbours, and the variants that explain each such region best.

In dense LD a variant that tags two causal ones enters first, and then neither can. No single swap
mends that, so pairs are tried, on the region's small Gram matrix.
"""

from collections import defaultdict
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

# In a region. The search grows with the square of each.
MOST_LEADS = 6
MOST_NEIGHBOURS = 1024
MOST_FURTHER = 3  # Variants more than the region has leads.
R2_DECIMALS = 5  # So that rounding does not order neighbours whose r^2 is equal.


class Explanation(NamedTuple):
    """The variants that best explain a region's signal."""

    real: list[int]  # The variants that each earn their cost, given the others.
    significant: list[int]  # What is left when those that fail alpha are removed in turn.
    gain: float  # The chi-squared of those, less that of the leads.
    rivals: list["Rival"]


class Rival(NamedTuple):
    """A pair that missing calls may keep from showing that it beats a lead."""

    lead: int
    pair: list[int]
    gain: float  # At most, on the called samples.


class _Region(NamedTuple):
    leads: list[int]
    tagged: set[int]  # The leads, and the neighbours that count for them.


def regions(leads: list[int], neighbourhoods: Neighbourhoods) -> list[tuple[int, ...]]:
    """Group the leads. Two go together if some variant is in LD with both, or searched for both."""
    found: dict[int, _Region] = {}  # By its last lead.
    tagging: dict[int, list[int]] = defaultdict(list)  # The keys of each variant's regions.
    for lead in sorted(leads):
        near = neighbourhoods[lead]
        counted = (near.r2 >= IN_LD) | neighbourhoods.is_exhaustive
        members = [lead]
        tagged = {lead, *near.variants[counted].tolist()}
        for last in sorted({last for variant in tagged for last in tagging[variant]}):
            if last in found and len(members) + len(found[last].leads) <= MOST_LEADS:
                region = found.pop(last)
                members += region.leads
                tagged |= region.tagged
        found[lead] = _Region(members, tagged)
        for variant in tagged:
            tagging[variant].append(lead)
    return [tuple(sorted(region.leads)) for region in found.values()]


def explain(
    model: ExactModel,
    leads: tuple[int, ...],
    neighbourhoods: Neighbourhoods,
    cost: float,
    alpha: float,
) -> Explanation:
    """The subset of a region's leads and neighbours that maximises chi-squared - cost * size.

    It is found on the quadratic expansion of the likelihood, given the rest of the model.
    """
    neighbours = _candidates(model, leads, neighbourhoods)
    variants = np.append(leads, neighbours.variants)
    others = [variant for variant in model.variants if variant not in leads]
    if not neighbourhoods.is_exhaustive:  # Then distant variants' chance correlations are slight.
        nearby = np.concatenate([neighbourhoods.window(lead) for lead in leads])
        others = np.intersect1d(others, nearby).astype(int).tolist()
    region = _quadratic(model, leads, others, neighbours)
    start = tuple(range(len(leads)))  # Subsets are of places in `variants`.
    real = region.best_subset(start, cost, len(leads) + MOST_FURTHER, model.partition.workers.map)
    significant = region.significant(real, model.fit.critical(alpha))
    gain = region.chi2(significant) - region.chi2(start)
    missing = 1 - model.partition.problem.columns.summary.called[variants] / model.fit.n
    rivals = _rivals(region, variants, len(leads), missing) if missing.any() else []
    return Explanation(
        variants[list(real)].tolist(), variants[list(significant)].tolist(), gain, rivals
    )


def _rivals(region: Quadratic, variants: NDArray, leads: int, missing: NDArray) -> list[Rival]:
    """The best pair to replace each lead. `missing` is each variant's fraction of missing calls.

    What fills the pair's missing calls costs it that fraction of the lead's signal, which is added
    back to its gain.
    """
    start = tuple(range(leads))
    rivals = []
    for lead in start:
        others = tuple(other for other in start if other != lead)
        # With an infinite total variance the lead counts as collinear, and cannot come back.
        total = np.where(np.arange(len(variants)) == lead, np.inf, region.total)
        best = replace(region, total=total).extensions(others)[-1]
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
    near = near.at(np.argsort(-near.r2.round(R2_DECIMALS), kind="stable"))
    closest = np.sort(np.unique(near.variants, return_index=True)[1])[:MOST_NEIGHBOURS]
    near = near.at(closest[np.argsort(near.variants[closest])])
    if neighbourhoods.is_exhaustive:  # A sequenced locus has many copies.
        problem = model.partition.problem  # On all samples: a rank's own would show more copies.
        return near.at(problem.columns[near.variants].take(problem.trait.samples).first_copies())
    return near


def _quadratic(
    model: ExactModel, leads: tuple[int, ...], others: list[int], neighbours: Neighbours
) -> Quadratic:
    """The log-likelihood u'b - b'Gb / 2 in the effects of the leads and then the neighbours, X.

    With the model's weights W and residuals r, G is X'WX after the covariates and the `others` are
    projected out, and u = X'r + G[:, leads] b puts the leads' effects b back into the residuals.
    """
    design = neighbours_design(model.partition, [*others, *leads], neighbours)
    given = len(design.fixed) + len(others)  # The number of columns to project out.

    def terms(chunk: Chunk) -> tuple[NDArray, NDArray]:
        weight, residual = np.ascontiguousarray(chunk.y.T)
        score = np.append(np.dot(chunk.x, residual), np.dot(chunk.g, residual))
        root = np.sqrt(weight)
        x = np.empty((len(score), len(root)))
        np.multiply(chunk.x, root, out=x[: len(chunk.x)])
        np.multiply(chunk.g, root, out=x[len(chunk.x) :])
        return score, np.dot(x, x.T)

    # W and r take the place of the trait, so that each chunk gets those of its own samples.
    weights_and_residuals = model.vectors[:2].T.astype(float)
    score, products = replace(design, y=weights_and_residuals).sum(terms)
    ridged = products[:given, :given] + RIDGE * np.eye(given)
    white = np.linalg.inv(np.linalg.cholesky(ridged)) @ products[:given, given:]
    gram = -white.T @ white
    gram += products[given:, given:]
    places = [model.variants.index(lead) - len(model.variants) for lead in leads]
    score = score[given:] + gram[:, : len(leads)] @ model.fit.parameters[places] / model.fit.scale
    return Quadratic(score / np.sqrt(model.shape.dispersion), gram, products.diagonal()[given:])
