"""For each selected variant, the neighbours in LD that could stand in for it.

Each neighbour is swapped in, with the rest of the model held and all coefficients free. The
likelihoods, normalised, are the chances that each is the causal one, if exactly one of them is.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.data.sums import Probe
from snpsel.data.variants import chromosomes
from snpsel.methods.design import CANDIDATES
from snpsel.methods.exact import ExactModel
from snpsel.methods.partition import Problem
from snpsel.methods.path import Step
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import gradients, swap_test
from snpsel.stats.fit import TIGHT

COVERAGE = 0.95
LEAST_R2 = 0.3
HOPELESS = (
    80  # The chi-squared that a neighbour can be expected to lose, beyond which it is not tried.
)
WINDOW_BP, WINDOW_VARIANTS = (
    250_000,
    (100, 2000),
)  # Each side; at least and at most so many variants.
CONTENDER = 10  # In log-likelihood, behind the lead.
BETTER = 1e-3  # In log-likelihood.
ROUNDS = 3


class Proxies(NamedTuple):
    """The lead comes first, then the rest by their chances."""

    variants: NDArray
    r2: NDArray
    probability: NDArray


class Neighbours(NamedTuple):
    variants: NDArray
    r2: NDArray


def find_proxies(
    model: ExactModel, path: list[Step], variants: pa.Table, may_swap: bool
) -> tuple[ExactModel, list[Proxies]]:
    """If `may_swap`, a neighbour that fits better becomes the lead, and `path` is told."""
    problem, known, gains = model.partition.problem, dict[int, Neighbours](), dict[int, NDArray]()
    for round_ in range(ROUNDS + 1):
        leads = [lead for lead in model.variants if lead not in known]
        known |= _neighbours(problem, _windows(problem, variants, leads), model)
        model.partition.hold(
            np.concatenate([model.variants, *(known[lead].variants for lead in leads)])
        )
        gains.update(zip(leads, _swap_gains(model, leads, known), strict=True))
        before = model.variants
        for lead in leads if may_swap and round_ < ROUNDS else []:
            if gains[lead].max(initial=0) > BETTER:
                best = np.argmax(gains[lead] >= gains[lead].max() - BETTER / 10)
                model = _swapped_if_better(model, lead, int(known[lead].variants[best]), path)
        if model.variants == before:
            break
    return model, [
        _credible_set(lead, known[lead], gains[lead], model.variants) for lead in model.variants
    ]


def _windows(problem: Problem, variants: pa.Table, leads: list[int]) -> dict[int, NDArray]:
    """The variants near each lead. The features of a matrix are all near each other."""
    rows = problem.columns.rows
    if not problem.columns.features.are_genotypes:
        return dict.fromkeys(leads, np.arange(len(rows)))
    chromosome, position = chromosomes(variants)[0][rows], variants["BP"].to_numpy()[rows]
    order = np.lexsort((position, chromosome))
    place, windows = np.argsort(order), {}
    for lead in leads:
        steps = np.arange(
            max(place[lead] - WINDOW_VARIANTS[1], 0),
            min(place[lead] + WINDOW_VARIANTS[1] + 1, len(rows)),
        )
        around = order[steps]
        near = (np.abs(position[around] - position[lead]) <= WINDOW_BP) | (
            np.abs(steps - place[lead]) <= WINDOW_VARIANTS[0]
        )
        windows[lead] = np.sort(around[near & (chromosome[around] == chromosome[lead])])
    return windows


def _neighbours(
    problem: Problem, windows: dict[int, NDArray], model: ExactModel
) -> dict[int, Neighbours]:
    features, samples = problem.columns.features, problem.trait.samples
    size = len(model.variants)
    chi2 = dict(
        zip(
            model.variants[::-1],
            (model.fit.coefficients / model.fit.standard_errors)[::-1][:size] ** 2,
            strict=True,
        )
    )
    leads, comm = sorted(windows), features.workers.comm
    by_window = defaultdict(list)
    for lead in leads[comm.share(len(leads))]:
        by_window[windows[lead].tobytes()].append(lead)
    found, analysed = {}, features.mask(samples)
    for group in (same[s] for same in by_window.values() for s in spans(len(same), 12)):
        window, values = windows[group[0]], problem.columns[group].decoder()(slice(0, features.n))
        r = problem.columns[window].moments(Probe(analysed, values * analysed))[0, :, 1:] / len(
            samples
        )
        for lead, r2 in zip(group, np.minimum(r.T**2, 1), strict=True):
            tried = (
                (r2 >= LEAST_R2)
                & (chi2[lead] * (1 - r2) < HOPELESS)
                & ~np.isin(window, model.variants)
            )
            found[lead] = Neighbours(window[tried], r2[tried])
    return {lead: neighbours for part in comm.gather(found) for lead, neighbours in part.items()}


def _swap_gains(model: ExactModel, leads: list[int], known: dict[int, Neighbours]) -> list[NDArray]:
    """The change in log-likelihood when a neighbour enters and its lead leaves."""
    counts = [len(known[lead].variants) for lead in leads]
    neighbours = np.concatenate([[], *(known[lead].variants for lead in leads)]).astype(int)
    places = np.repeat(
        [model.variants.index(lead) - len(model.variants) for lead in leads], counts
    ).astype(int)
    gains, parameters = swap_test(model.fit, model.scores(neighbours), places)
    # The expansion is exact for a linear trait. Otherwise the contenders get the true likelihood.
    contenders = np.flatnonzero((gains > -CONTENDER) & (not model.fit.family.quadratic))
    for at in (contenders[span] for span in spans(len(contenders), CANDIDATES)):
        design = model.partition.design(model.variants, neighbours[at])
        gains[at] = gradients(model.fit, design, parameters[at])[0] - model.fit.loglik
    return np.split(gains, np.cumsum(counts, dtype=int))[:-1]


def _swapped_if_better(
    model: ExactModel, lead: int, neighbour: int, path: list[Step]
) -> ExactModel:
    if neighbour in model.variants:
        return model
    swapped = model.changed_to([*(v for v in model.variants if v != lead), neighbour], TIGHT)
    deviances = [m.fit.family.deviance(m.fit.loglik, m.fit.n) for m in (model, swapped)]
    if deviances[1] > deviances[0] - BETTER:
        return model
    for action, within, variant in (("remove", model, lead), ("add", swapped, neighbour)):
        log_p = within.removal_log_p(np.array([within.variants.index(variant)]))[0]
        path.append(Step(path[-1].run, action, variant, float(log_p)))
    return swapped


def _credible_set(
    lead: int, neighbours: Neighbours, gains: NDArray, selected: list[int]
) -> Proxies:
    gains = np.append(0, np.where(np.isin(neighbours.variants, selected), -np.inf, gains))
    chance = np.exp(gains - gains.max())
    chance /= chance.sum()
    order = np.argsort(-chance.round(9), kind="stable")
    last = np.searchsorted(chance[order].cumsum(), COVERAGE)
    inside = order[
        chance[order] >= chance[order[last]] * (1 - 1e-6)
    ]  # Equals are all in, or all out.
    listed = np.append(0, inside[inside != 0])
    return Proxies(
        np.append(lead, neighbours.variants)[listed],
        np.append(1, neighbours.r2)[listed],
        chance[listed],
    )
