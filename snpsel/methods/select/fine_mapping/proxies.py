"""For each selected variant, the neighbours in LD that could stand in for it.

Each neighbour is swapped in, with the rest of the model kept and all coefficients free. The
likelihoods, normalised, are the chances that each is the causal one, if exactly one of them is.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.design import CANDIDATES
from snpsel.methods.missing import called_for_all, leaking_variants
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.fine_mapping.neighbours import (
    Neighbourhoods,
    Neighbours,
    neighbours_design,
)
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import Scores, gradients, score_test, swap_test

COVERAGE = 0.95  # The chance that a credible set holds the causal variant.
LEAST_R2 = 0.3  # With the lead, for a neighbour to be tried.
HOPELESS = 80  # A neighbour that can be expected to lose more chi-squared is not tried.
CONTENDER = 10  # In log-likelihood, behind the lead. A neighbour within it gets the true one.
FAR_BEHIND = 12  # Likewise. Its chance is under 1e-5.
# So that rounding neither orders equal chances nor puts only some of them in a set.
CHANCE_DECIMALS = 9
EQUAL_CHANCE = 1e-6  # Relative.


class Proxies(NamedTuple):
    """The lead comes first, then the rest by their chances."""

    variants: NDArray
    r2: NDArray
    probability: NDArray


class Swaps(NamedTuple):
    """What could take one variant's place in a model. The variant itself comes first."""

    variants: NDArray
    r2: NDArray
    gain: NDArray  # In log-likelihood.


def try_swaps(
    model: ExactModel,
    leads: list[int],
    neighbourhoods: Neighbourhoods,
    earlier: Mapping[int, Swaps] = {},
) -> dict[int, Swaps]:
    """For each of these leads, the log-likelihood gained by each neighbour in its place.

    A neighbour is expected to lose chi2 * (1 - r^2), with chi2 the lead's Wald statistic. `earlier`
    has some leads' swaps from before distant changes. Those that were far behind are left out.
    """
    if not leads:
        return {}
    fit = model.fit
    size = len(model.variants)
    place = {variant: k - size for k, variant in enumerate(model.variants)}  # From the end.
    chi2 = (fit.coefficients / fit.standard_errors) ** 2 / model.shape.dispersion
    near = Neighbours.joined([neighbourhoods[lead] for lead in leads])
    places = np.array([place[lead] for lead in near.lead.tolist()], int)
    tried = (near.r2 >= LEAST_R2) & (chi2[places] * (1 - near.r2) < HOPELESS)
    tried &= ~np.isin(near.variants, model.variants)
    for lead in earlier.keys() & set(leads):
        close = earlier[lead].variants[earlier[lead].gain > -FAR_BEHIND]
        tried &= (near.lead != lead) | np.isin(near.variants, close)
    near = near.at(tried)
    places = places[tried]
    gains = np.empty(len(places))
    for span in spans(len(places), 2 * CANDIDATES):
        gains[span] = _gains(model, near.at(span), places[span])
    return {
        lead: Swaps(
            np.append(lead, near.variants[near.lead == lead]),
            np.append(1, near.r2[near.lead == lead]),
            np.append(0, gains[near.lead == lead]),
        )
        for lead in leads
    }


def _gains(model: ExactModel, near: Neighbours, places: NDArray) -> NDArray:
    """The change in log-likelihood when a neighbour enters and the parameter at its place leaves.

    The expansion is exact for a linear trait. Otherwise the contenders get the true likelihood.
    """
    fit = model.fit
    scores = score_test(fit, neighbours_design(model.partition, model.variants, near))
    unusable = _where_others_leak(model, near, places, scores)
    if unusable is not None:
        scores = score_test(fit, neighbours_design(model.partition, model.variants, near, unusable))
    gains, parameters = swap_test(fit, scores, places)
    left = 1 - model.partition.problem.in_offset / fit.n
    allowance = np.zeros(len(gains))  # For the variants that the offset stands for.
    np.subtract(
        swap_test(fit, scores, places, left)[0], gains, out=allowance, where=gains > -np.inf
    )
    contenders = np.flatnonzero((gains > -CONTENDER) & (not fit.family.quadratic))
    for at in (contenders[span] for span in spans(len(contenders), CANDIDATES)):
        theirs = None if unusable is None else unusable[at]
        design = neighbours_design(model.partition, model.variants, near.at(at), theirs)
        loglik, _ = gradients(fit, design, parameters[at])
        gains[at] = loglik - fit.loglik
    return (gains + allowance) / model.shape.dispersion


def _where_others_leak(
    model: ExactModel, near: Neighbours, places: NDArray, scores: Scores
) -> NDArray | None:
    """Mark, as (neighbours, this rank's samples), the calls that a neighbour may not use.

    Those are where another lead in LD lacks a call, so that the neighbour would pick up its effect.
    None if there are none.
    """
    partition = model.partition
    fit = model.fit
    given = partition.problem.given(model.variants)
    samples = partition.trait.samples
    effects = fit.parameters[-len(given) :] / fit.scale
    tried = partition.problem.columns[near.variants]
    leaks = leaking_variants(given, effects, tried, scores, samples)
    leaks &= given.summary.called < len(samples)
    leaks[np.arange(len(places)), places] = False
    if not leaks.any():
        return None
    unusable = np.zeros((len(places), len(partition.samples)), bool)
    for k in np.flatnonzero(leaks.any(axis=0)):
        own = samples[partition.samples]
        unusable[leaks[:, k]] |= ~called_for_all(given.features, given.rows[[k]], own)
    return unusable


def credible_set(lead: int, swaps: Swaps) -> Proxies:
    """The fewest variants that hold the chance `COVERAGE`, and the lead in any case.

    A variant's chance is exp(gain) over the sum of them all: its posterior under an even prior.
    """
    chance = np.exp(swaps.gain - swaps.gain.max())
    chance /= chance.sum()
    order = np.argsort(-chance.round(CHANCE_DECIMALS), kind="stable")
    last = order[np.searchsorted(chance[order].cumsum(), COVERAGE)]
    inside = order[chance[order] >= chance[last] * (1 - EQUAL_CHANCE)]
    others = inside[swaps.variants[inside] != lead]
    return Proxies(
        np.append(lead, swaps.variants[others]),
        np.append(1, swaps.r2[others]),
        np.append(chance[swaps.variants == lead].sum(), chance[others]),
    )
