"""A neighbour in the place of its lead, compared with it where both are called."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.kernels.missing import fill_from_leads
from snpsel.methods.design import CANDIDATES, SplitDesign
from snpsel.methods.missing import called_for_all, leaking_variants
from snpsel.methods.models.partition import Partition
from snpsel.methods.models.protocol import Neighbours
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import Scores, gradients, score_test, swap_test
from snpsel.stats.fit import Fit

CONTENDER = 10  # In log-likelihood, behind the lead. A neighbour within it gets the true one.


@dataclass(frozen=True, kw_only=True)
class _FilledDesign(SplitDesign):
    """A design whose candidates' gaps are filled from their leads: see `neighbours_design`."""

    neighbours: Neighbours
    leads: Columns
    lead_of: NDArray  # Each neighbour's place in `leads`.
    unusable: NDArray | None

    @cached_property
    def _decoders(self) -> Any:
        neighbours = self.candidates.decoder(np.nan)
        leads = self.leads.decoder(np.nan)
        # `filled` must not hold `self`, or a cycle would keep the genotypes in memory.
        near, lead_of, unusable = self.neighbours, self.lead_of, self.unusable

        def filled(samples: slice) -> NDArray:
            g = neighbours(samples)
            if unusable is not None:
                g[unusable[:, samples]] = np.nan
            fill_from_leads(g, leads(samples), lead_of, near.intercept, near.slope)
            return g

        return self.model.decoder(), filled


def neighbours_design(
    partition: Partition, model: list[int], neighbours: Neighbours, unusable: NDArray | None = None
) -> SplitDesign:
    """The model, with these neighbours as candidates.

    Where a neighbour or its lead lacks a call, the neighbour takes what the lead predicts.
    So the two differ only where both are called, and neither gains by having more calls.
    `unusable` marks further calls to treat as missing, as (neighbours, this rank's samples).
    """
    design = partition.design(model, neighbours.variants)
    leads, lead_of = np.unique(neighbours.lead, return_inverse=True)
    called = partition.problem.columns.summary.called[np.append(leads, neighbours.variants)]
    if (called == design.n).all() and unusable is None:
        return design
    return _FilledDesign(
        **vars(design),
        neighbours=neighbours,
        leads=partition.columns(leads),
        lead_of=lead_of,
        unusable=unusable,
    )


class SwapGains(NamedTuple):
    design: SplitDesign  # In which the neighbours were compared.
    scores: Scores
    by_expansion: NDArray  # (neighbours,): in log-likelihood. It is exact for a linear trait.
    beyond: NDArray  # What the true likelihood adds to that, for the contenders.


def swap_gains(partition: Partition, model: list[int], fit: Fit, near: Neighbours) -> SwapGains:
    """The change in log-likelihood when each neighbour enters the model and its lead leaves."""
    leads = np.array([model.index(lead) for lead in near.lead.tolist()])
    design = neighbours_design(partition, model, near)
    columns = len(design.fixed) + leads
    scores = score_test(fit, design)
    unusable = _where_others_leak(partition, model, fit, near, leads, scores)
    if unusable is not None:
        design = neighbours_design(partition, model, near, unusable)
        scores = score_test(fit, design)
    gains, parameters = swap_test(fit, scores, columns)
    beyond = np.zeros(len(gains))
    contenders = np.flatnonzero((gains > -CONTENDER) & (not fit.family.quadratic))
    for at in (contenders[span] for span in spans(len(contenders), CANDIDATES)):
        theirs = None if unusable is None else unusable[at]
        own = neighbours_design(partition, model, near.at(at), theirs)
        beyond[at] = gradients(fit, own, parameters[at])[0] - fit.loglik - gains[at]
    left = 1 - partition.problem.in_offset / fit.n
    return SwapGains(design, scores, swap_test(fit, scores, columns, left)[0], beyond)


def _where_others_leak(
    partition: Partition,
    model: list[int],
    fit: Fit,
    near: Neighbours,
    leads: NDArray,
    scores: Scores,
) -> NDArray | None:
    """Mark, as (neighbours, this rank's samples), the calls that a neighbour may not use.

    Those are where another lead in LD lacks a call, so that the neighbour would pick up its effect.
    None if there are none. `leads` has the place of each one's own lead in the model.
    """
    given = partition.problem.given(model)
    samples = partition.trait.samples
    effects = fit.coefficients[-len(given) :] / fit.scale
    tried = partition.problem.columns[near.variants]
    leaks = leaking_variants(given, effects, tried, scores, samples)
    leaks &= given.summary.called < len(samples)
    leaks[np.arange(len(leads)), leads - len(model)] = False
    if not leaks.any():
        return None
    unusable = np.zeros((len(leads), len(partition.samples)), bool)
    for k in np.flatnonzero(leaks.any(axis=0)):
        own = samples[partition.samples]
        unusable[leaks[:, k]] |= ~called_for_all(given.features, given.rows[[k]], own)
    return unusable
