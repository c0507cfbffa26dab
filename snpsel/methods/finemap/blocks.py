"""Fine-mapping: improve the leads until none changes, and then make each one's credible set.

A large model is worked on a *block of loci* at a time, with the rest of it fixed. So the cost of a
block does not grow with the model, and threads and ranks can each take their own. A small model is
one block.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

from snpsel.journal import Journal
from snpsel.methods import steps
from snpsel.methods.finemap.credible_sets import CredibleSet, Swaps, credible_set, try_swaps
from snpsel.methods.finemap.exchange import Exchanges
from snpsel.methods.finemap.ld import Neighbourhoods
from snpsel.methods.finemap.loci import Explanation, loci
from snpsel.methods.models.protocol import Block, Neighbours
from snpsel.methods.steps import Model, Step, Terms, selected_by

MOST_ROUNDS = 6  # Of swaps and exchanges. From the third, only blocks near a change are visited.
ONE_BLOCK = 32  # Leads; or four times as many where all of each window is searched.
BLOCK_LEADS = 8  # In each of several blocks, at the least: a block ends where a locus does.


class FineMapped(NamedTuple, Generic[Model]):
    model: Model
    steps: list[Step]  # That led to it. Their Run is 0.
    sets: list[CredibleSet]  # For each of its variants.


class _Outcome(NamedTuple):
    """What was learnt in one block."""

    swaps: dict[int, Swaps]
    steps: list[Step]
    changes: int
    began_with: list[int]
    neighbours: dict[int, Neighbours]
    explained: dict[tuple[int, ...], Explanation]


def fine_map(
    model: Model, neighbourhoods: Neighbourhoods, terms: Terms, may_swap: bool, journal: Journal
) -> FineMapped[Model]:
    """Improve the `model`'s leads, if `may_swap`, and find the final model's credible sets."""
    state = _Progress(model, neighbourhoods, terms, journal)
    earlier: dict[int, Swaps] = {}  # Of the leads with no change near them since.
    current: dict[int, Swaps] = {}  # Of the model as it stands.

    def improve(block: Exchanges) -> dict[int, Swaps]:
        swaps = try_swaps(block.model, block.leads, block.neighbourhoods, earlier)
        block.swap_leads(swaps)
        block.exchange_pairs()
        return swaps

    def final_swaps(block: Exchanges) -> dict[int, Swaps]:
        swaps = block.swaps_beside_weaker_signals() if may_swap else {}
        rest = [lead for lead in block.leads if lead not in swaps and lead not in current]
        return swaps | try_swaps(block.model, rest, block.neighbourhoods, earlier)

    for done in range(MOST_ROUNDS if may_swap else 0):
        blocks = state.cut()
        visited = [each for each in blocks if done < 2 or not earlier.keys() >= set(each.leads)]
        outcomes = state.in_each(visited, improve)
        current = _all_swaps(outcomes)
        if not (changed := state.merge(visited, outcomes)):
            break
        stale = {near for variant in changed for near in neighbourhoods.window(variant).tolist()}
        earlier = {v: each for v, each in (earlier | current).items() if v not in stale}
        earlier, current = earlier if len(blocks) > 1 else {}, {}
    swaps = current | _all_swaps(state.in_each(state.cut(), final_swaps))
    if state.changes:
        journal.note(f"Changes of lead, where neighbours in LD fitted better: {state.changes}.")
    sets = [credible_set(lead, swaps[lead]) for lead in state.model.variants]
    return FineMapped(state.model, state.steps, sets)


class _Progress(Generic[Model]):
    """The whole model, and what is known of its loci. It is the same on every rank."""

    def __init__(
        self, model: Model, neighbourhoods: Neighbourhoods, terms: Terms, journal: Journal
    ) -> None:
        self.model = model
        self.neighbourhoods = neighbourhoods
        self.terms = terms
        self.journal = journal
        self.explained: dict[tuple[int, ...], Explanation] = {}
        self.steps: list[Step] = []
        self.changes = 0
        self._left: set[frozenset[int]] = set()  # Models that a block has left, for good.

    def cut(self) -> list[Block]:
        """Blocks of whole loci, in the order of the genome."""
        neighbourhoods = self.neighbourhoods
        variants = self.model.variants
        neighbourhoods.find(self.model, variants)
        most = ONE_BLOCK * (4 if neighbourhoods.is_exhaustive else 1)
        if len(variants) <= most or not neighbourhoods.has_positions:
            return [Block(variants, [])] if variants else []
        by_first = {leads[0]: leads for leads in loci(variants, neighbourhoods)}
        blocks: list[list[int]] = []
        for first in neighbourhoods.in_genome_order(list(by_first)):
            if not blocks or len(blocks[-1]) >= BLOCK_LEADS:
                blocks.append([])
            blocks[-1] += by_first[first]
        return [Block(leads, neighbourhoods.near(leads, variants)) for leads in blocks]

    def in_each(
        self, blocks: list[Block], work: Callable[[Exchanges], dict[int, Swaps]]
    ) -> list[_Outcome]:
        """Each starts from the same model and the same knowledge, whoever takes it."""
        done = []

        def outcome(model: Model, block: Block) -> _Outcome:
            elsewhere = len(self.model.variants) - len(model.variants)
            terms = self.terms._replace(max_vars=self.terms.max_vars - elsewhere)
            neighbourhoods = self.neighbourhoods.alone()
            own = Exchanges(model, block.leads, terms, neighbourhoods, self.explained, self._left)
            swaps = work(own)
            done.append(block)
            self.journal.progress("Fine-mapping", len(done), len(blocks))
            neighbours = _new(neighbourhoods.known, self.neighbourhoods.known)
            explained = _new(own.explained, self.explained)
            return _Outcome(swaps, own.steps, own.changes, model.variants, neighbours, explained)

        outcomes = self.model.in_blocks(blocks, outcome) if blocks else []
        self.model.keep(())  # A block's other models may have taken its members' room.
        for each in outcomes:
            self.neighbourhoods.known |= each.neighbours
            self.explained |= each.explained
        return outcomes

    def merge(self, blocks: list[Block], outcomes: list[_Outcome]) -> set[int]:
        """Take the blocks' steps into the whole model, and remove what then fails alpha.

        A block waits for the next round if a newcomer is a neighbour of one that has changed.
        Returns the variants of all those steps, or nothing if the model stays as it was.
        """
        selected = list(self.model.variants)
        first = len(self.steps)
        claimed: set[int] = set()
        for (leads, _), outcome in zip(blocks, outcomes, strict=True):
            entering = {step.variant for step in outcome.steps if step.action == "add"}
            after = selected_by(outcome.steps, selected)
            is_clear = entering.isdisjoint(claimed) and entering.isdisjoint({*selected} - {*leads})
            if outcome.steps and is_clear and len(after) <= self.terms.max_vars:
                claimed |= {*self.neighbourhoods.around(leads).tolist(), *entering}
                selected = after
                self.steps += outcome.steps
                self.changes += outcome.changes
                self._left.add(frozenset(outcome.began_with))
        if not claimed:
            return set()
        self.model = self.model.given(selected)
        while leaving := steps.removals(self.model, self.terms.alpha):
            self.steps += [Step(0, "remove", *each) for each in leaving.items()]
            self.model = steps.without(self.model, leaving)
        proposed = [step for outcome in outcomes for step in outcome.steps]
        return {step.variant for step in proposed + self.steps[first:]}


def _all_swaps(outcomes: list[_Outcome]) -> dict[int, Swaps]:
    return {lead: swaps for outcome in outcomes for lead, swaps in outcome.swaps.items()}


def _new(now: dict, before: dict) -> dict:
    return {key: value for key, value in now.items() if key not in before}
