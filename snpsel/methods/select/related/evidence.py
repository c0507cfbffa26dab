"""Forward and backward iterations in the mixed model, with the chromosomes side by side.

Approximate tests rank the variants, drop them and propose some. Only a variant's own test, given
the selection as it stands, lets it in or out. There are no Sample Sets, since relatives in
different sets would not be independent.
"""

import heapq
from collections.abc import Callable
from itertools import islice

import numpy as np

from snpsel.journal import Journal
from snpsel.methods.checkpoints import Saved
from snpsel.methods.select.path import selected_by
from snpsel.methods.select.pfbp.algorithm import pfbp
from snpsel.methods.select.pfbp.state import State, Verdict
from snpsel.methods.select.related.conditional import Conditional
from snpsel.methods.select.related.ranking import Ranking
from snpsel.options.analysis import PfbpSettings
from snpsel.stats.candidates import first_best


class Related:
    """The Evidence of --mixed."""

    def __init__(self, tests: Conditional, settings: PfbpSettings) -> None:
        self.tests = tests
        self.settings = settings

    def strongest(self, state: State, first: bool) -> list[Verdict]:
        """The proposals that pass, strongest first. If none does, the next best are tried."""
        tests = self.tests
        tests.enter(state.selected)
        tests.fits.settle(state.selected)
        rankings = self._rank(state)
        room = self.settings.max_vars - len(state.selected)
        while True:
            each = [ranking.proposals(room) for ranking in rankings.values()]
            merged = heapq.merge(*each, key=lambda proposal: proposal.log_p)
            proposed = [proposal.variant for proposal in islice(merged, room)]
            added = self._try(proposed, state, rankings)
            if added or not proposed:
                return added

    def weakest(self, state: State) -> list[Verdict]:
        return weakest(self.tests, state.selected, self.settings.alpha)

    def _rank(self, state: State) -> dict[int, Ranking]:
        """Test each system's Remaining variants, and apply Early Dropping."""
        tests = self.tests
        members = tests.metric.by_system(state.selected)
        remaining = state.remaining
        systems = tests.metric.systems[remaining]
        rankings = {}
        for system in np.unique(systems).tolist():
            fitted = tests.fits.fit(system, members.get(system, []))
            ranking = Ranking(tests, fitted, remaining[systems == system], self.settings.alpha)
            if self.settings.early_drop:
                is_weak = ranking.log_p > np.log(self.settings.drop_alpha)
                state.drop(ranking.variants[is_weak & ~ranking.is_hopeful])
            rankings[system] = ranking
        return rankings

    def _try(
        self, proposed: list[int], state: State, rankings: dict[int, Ranking]
    ) -> list[Verdict]:
        """In turn, each given the selection and those that passed before it."""
        tests = self.tests
        tests.enter(proposed)
        selected = list(state.selected)
        added = []
        for variant in proposed:
            log_p = tests.log_p(variant, selected)
            if log_p <= np.log(self.settings.alpha):
                selected.append(variant)
                added.append(Verdict(variant, log_p))
            elif not added:  # Otherwise the next iteration ranks it anew.
                system = tests.system(variant)
                rankings[system].give_up([variant])
                if not tests.links[variant].isdisjoint(selected):  # Its neighbours may share that.
                    rankings[system].hold(tests.fits.fit(system, tests.given(variant, selected)))
        return added


def weakest(tests: Conditional, selected: list[int], alpha: float) -> list[Verdict]:
    """Backward elimination: while a p-value given the others is over alpha, the greatest goes."""
    members = sorted(selected)
    tests.enter(members)
    tests.fits.settle(members)
    removed = []
    while members and (log_p := tests.members(members).log_p).max() > np.log(alpha):
        worst = first_best(log_p)
        removed.append(Verdict(members.pop(worst), float(log_p[worst])))
    return removed


def _settle_again(tests: Conditional, state: State) -> None:
    """Bring back the anchors of a resumed search, from the selection that began each iteration."""
    steps = 0
    for event in state.trace:
        steps += event.event in ("add", "remove")
        if event.event in ("forward", "backward"):
            tests.fits.settle(selected_by(state.path[:steps]))


def search(
    tests: Conditional,
    settings: PfbpSettings,
    saved: Saved | None,
    save: Callable[[Saved], None],
    journal: Journal,
) -> State:
    """From the start or from `saved`, saving after each iteration."""

    def after(state: State) -> None:
        save(state.saved())
        journal.progress("Selecting variants", len(state.selected))

    start = State.restored(saved) if saved else State()
    _settle_again(tests, start)
    return pfbp(Related(tests, settings), len(tests.columns), settings, start, after)
