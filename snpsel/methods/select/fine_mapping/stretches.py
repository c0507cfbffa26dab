"""Fine-mapping of a large model, a stretch of the genome at a time.

A *stretch* is a few consecutive leads. Its model has those, the covariates, and any other leads
that are near them or correlated with them. The rest of the fitted model is its offset. So its cost
does not grow with the whole model, and threads and ranks can each take their own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.journal import Journal
from snpsel.methods.select.batches import Submodels, removals
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.fine_mapping.leads import MOST_ROUNDS, Mapper
from snpsel.methods.select.fine_mapping.neighbours import Neighbourhoods, Neighbours
from snpsel.methods.select.fine_mapping.proxies import Swaps, try_swaps
from snpsel.methods.select.fine_mapping.regions import Explanation, regions
from snpsel.methods.select.partition import Partition, carry_over
from snpsel.methods.select.path import Step, Terms, selected_by
from snpsel.stats.design import Chunk
from snpsel.stats.fit import TIGHT

LEADS = 8  # In a stretch, at the least: it ends where a region does.
WHOLE_ROUNDS = 2  # After those, only stretches near a change are visited again.


class _Outcome(NamedTuple):
    """What was learnt in one stretch."""

    swaps: dict[int, Swaps]
    steps: list[Step]
    changes: int
    began_with: list[int]
    neighbours: dict[int, Neighbours]
    explained: dict[tuple[int, ...], Explanation]


Work = Callable[[Mapper], dict[int, Swaps]]


class Stretches:
    """The whole model, and the steps that improve it. Every rank makes the same calls."""

    def __init__(
        self, model: ExactModel, terms: Terms, neighbourhoods: Neighbourhoods, journal: Journal
    ) -> None:
        self.model = model
        self.terms = terms
        self.neighbourhoods = neighbourhoods
        self.journal = journal
        self.explained: dict[tuple[int, ...], Explanation] = {}
        self.steps: list[Step] = []
        self.changes = 0
        self._visited: set[frozenset[int]] = set()  # Models that a stretch has left, for good.
        self._swaps: dict[int, Swaps] = {}  # Of leads with no change near them since.

    def map(self, may_swap: bool) -> dict[int, Swaps]:
        """Improve the leads until none changes. Returns each final lead's swaps."""
        for done in range(MOST_ROUNDS if may_swap else 0):
            stretches = self._cut()
            if done >= WHOLE_ROUNDS:
                stretches = [leads for leads in stretches if not self._swaps.keys() >= set(leads)]
            outcomes = self._in_each(stretches, self._improve)
            self._swaps |= _all_swaps(outcomes)
            before = set(self.model.variants)
            if not self._merge(stretches, outcomes):
                break
            proposed = {step.variant for outcome in outcomes for step in outcome.steps}
            for variant in proposed | (before ^ set(self.model.variants)):
                for near in self.neighbourhoods.window(variant).tolist():
                    self._swaps.pop(near, None)
        if self.steps:
            model = self.model
            self.model = ExactModel(
                model.partition, model.variants, model.fit.parameters, TIGHT, model.fit.information
            )
        return _all_swaps(self._in_each(self._cut(), partial(self._final_swaps, may_swap)))

    def _improve(self, mapper: Mapper) -> dict[int, Swaps]:
        """One round of swaps and exchanges. Returns the swaps as they were before it."""
        swaps = mapper.try_swaps(self._swaps)
        mapper.swap_leads(swaps)
        mapper.exchange_pairs()
        return swaps

    def _final_swaps(self, beside_weaker: bool, mapper: Mapper) -> dict[int, Swaps]:
        swaps = mapper.swaps_beside_weaker_signals() if beside_weaker else {}
        rest = [lead for lead in mapper.leads if lead not in swaps]
        return swaps | try_swaps(mapper.model, rest, mapper.neighbourhoods, self._swaps)

    def _cut(self) -> list[list[int]]:
        """Stretches of whole regions, in the order of the genome."""
        neighbourhoods = self.neighbourhoods
        neighbourhoods.find_given(self.model, self.model.variants)
        by_first = {leads[0]: leads for leads in regions(self.model.variants, neighbourhoods)}
        stretches: list[list[int]] = []
        for first in neighbourhoods.in_genome_order(list(by_first)):
            if not stretches or len(stretches[-1]) >= LEADS:
                stretches.append([])
            stretches[-1] += by_first[first]
        return stretches

    def _in_each(self, stretches: list[list[int]], work: Work) -> list[_Outcome]:
        """Each starts from the same model and the same knowledge, whoever takes it."""
        partition = self.model.partition
        workers = partition.workers
        predictor = partial(Chunk.eta, coefficients=self.model.fit.coefficients)
        eta = partition.on_all_samples(partition.design(self.model.variants).collect(predictor))

        def outcome(leads: list[int]) -> _Outcome:
            mapper = self._mapper(leads, eta)
            before = mapper.model.variants
            swaps = work(mapper)
            neighbours = _new(mapper.neighbourhoods.known, self.neighbourhoods.known)
            explained = _new(mapper.explained, self.explained)
            return _Outcome(swaps, mapper.steps, mapper.changes, before, neighbours, explained)

        own = stretches[workers.comm.rank :: workers.comm.size]
        done = []
        for each in workers.stream(outcome, own):
            done.append(each)
            self.journal.progress("Fine-mapping", len(done), len(own))
        by_rank = workers.comm.gather(done)
        outcomes = [by_rank[k % len(by_rank)][k // len(by_rank)] for k in range(len(stretches))]
        for each in outcomes:
            self.neighbourhoods.known |= each.neighbours
            self.explained |= each.explained
        return outcomes

    def _mapper(self, leads: list[int], eta: NDArray) -> Mapper:
        """For one stretch. `eta` is the whole model's linear predictor, (samples,)."""
        whole = self.model
        neighbourhoods = self.neighbourhoods.alone()
        problem = neighbourhoods.problem
        held = self.neighbourhoods.beside(whole, leads)
        variants = [*held, *leads]
        start = carry_over(whole.fit.parameters, whole.variants, variants)
        trait = problem.trait
        fixed, effects = np.split(start[trait.family.extra :], [len(trait.covariates.matrix)])
        values = problem.columns[variants].decoder()(slice(0, problem.columns.features.n))
        offset = eta - fixed @ trait.covariates.matrix - (effects @ values)[trait.samples]
        elsewhere = len(whole.variants) - len(variants)
        trait = replace(trait, offset=offset)
        if elsewhere and not trait.family.quadratic:
            # On a link scale the other effects all grow or shrink as a lead's does. So they get
            # a slope, which follows the intercept: conditioned variants must stay last.
            matrix = np.insert(trait.covariates.matrix, 1, offset - offset.mean(), axis=0)
            trait = replace(trait, covariates=replace(trait.covariates, matrix=matrix))
            start = np.insert(start, trait.family.extra + 1, 0)
        problem = replace(problem, trait=trait, in_offset=elsewhere)
        partition = Partition(problem, set_size=len(eta), sets_at_once=1, seed=0)
        partition.store(np.append(held, neighbourhoods.around(leads)))
        model = ExactModel(partition, variants, start)
        terms = self.terms._replace(max_vars=self.terms.max_vars - elsewhere)
        mapper = Mapper(model, terms, neighbourhoods, dict(self.explained), set(held))
        mapper.visited |= self._visited
        return mapper

    def _merge(self, stretches: list[list[int]], outcomes: list[_Outcome]) -> bool:
        """Take the stretches' steps into the whole model, and say whether there were any.

        A stretch waits for the next round if a newcomer is a neighbour of one that has changed.
        """
        selected = list(self.model.variants)
        claimed: set[int] = set()
        for leads, outcome in zip(stretches, outcomes, strict=True):
            entering = {step.variant for step in outcome.steps if step.action == "add"}
            after = selected_by(outcome.steps, selected)
            is_clear = entering.isdisjoint(claimed) and entering.isdisjoint({*selected} - {*leads})
            if outcome.steps and is_clear and len(after) <= self.terms.max_vars:
                claimed |= {*self.neighbourhoods.around(leads).tolist(), *entering}
                selected = after
                self.steps += outcome.steps
                self.changes += outcome.changes
                self._visited.add(frozenset(outcome.began_with))
        if not claimed:
            return False
        self.model.partition.store([*self.model.variants, *selected])
        submodels = Submodels.of(self.model, selected)
        (fitted,) = submodels.fits([selected])
        self.model = submodels.model(selected, fitted.parameters)
        while batch := removals(self.model, self.terms.alpha):
            self.steps += [Step(0, "remove", *step) for step in batch.log_p.items()]
            self.model = batch.model
        return True


def _all_swaps(outcomes: list[_Outcome]) -> dict[int, Swaps]:
    return {lead: swaps for outcome in outcomes for lead, swaps in outcome.swaps.items()}


def _new(now: dict, before: dict) -> dict:
    return {key: value for key, value in now.items() if key not in before}
