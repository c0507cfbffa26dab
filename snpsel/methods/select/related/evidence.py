"""Forward and backward iterations in the mixed model.

The approximate tests rank the variants and drop them. Only an exact one lets a variant in or out.
There are no Sample Sets, since relatives in different sets would not be independent.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.journal import Journal
from snpsel.methods.mixed.scan import MARGIN, is_rare
from snpsel.methods.relatedness.markers import thinned
from snpsel.methods.select.checkpoints import Saved
from snpsel.methods.select.pfbp.algorithm import pfbp
from snpsel.methods.select.pfbp.state import State, Verdict
from snpsel.methods.select.related.conditional import Conditional, Given
from snpsel.options.analysis import PfbpSettings
from snpsel.stats.candidates import first_best

RARE_SPREAD = 0.1  # Of g'Pg about its approximation, at the least, for a rare allele.
APART = 0.1  # The r^2 below which two hits are likely to be signals of their own.


@dataclass
class _Ranking:
    """One system's Remaining variants, tested given its members and perhaps some linked ones."""

    members: Given
    given: Given
    hopeful: dict[int, float]  # The log p of each that could pass alpha, and has not yet failed.


class Related:
    """The Evidence of --mixed. `marginal` is every variant's log p given no other."""

    def __init__(self, tests: Conditional, marginal: NDArray, settings: PfbpSettings) -> None:
        self.tests = tests
        self.marginal = np.nan_to_num(marginal)
        self.settings = settings
        spread = np.maximum(tests.model.stored.spread, RARE_SPREAD * is_rare(tests.columns))
        self._bar = np.log(settings.alpha) / (1 + MARGIN * spread)  # For each variant's log p.
        self._rankings: dict[int, _Ranking] = {}

    def strongest(self, state: State, first: bool) -> list[Verdict]:
        """The best-ranked variant that passes the exact test."""
        tests = self.tests
        if first:
            self._rankings.clear()
        tests.solve(state.selected)
        for system in np.unique(tests.systems[state.remaining]).tolist():
            members = tests.own(system, state.selected)
            if system not in self._rankings or self._rankings[system].members != members:
                self._rank(state, system, members)
        while hopeful := self._hopeful(state):
            variant = list(hopeful)[first_best(-np.array(list(hopeful.values())))]
            if not tests.is_solved(variant):
                self._solve_ahead(variant, hopeful, self.settings.max_vars - len(state.selected))
            ranking = self._rankings[tests.system(variant)]
            del ranking.hopeful[variant]
            given = tests.given(variant, state.selected)
            log_p = tests.exact_log_p(variant, state.selected)
            if log_p <= np.log(self.settings.alpha):
                return [Verdict(variant, log_p)]
            if not set(given) <= set(ranking.given):  # Its neighbours may fail for the same link.
                self._rank(state, tests.system(variant), (*ranking.given, *given))
        return []

    def weakest(self, state: State) -> list[Verdict]:
        worst = weakest(self.tests, state.selected, self.settings.alpha)
        return [worst] if worst else []

    def _hopeful(self, state: State) -> dict[int, float]:
        """In file order."""
        every = {v: p for ranking in self._rankings.values() for v, p in ranking.hopeful.items()}
        return {
            v: every[v] for v in np.intersect1d(list(every), state.remaining).astype(int).tolist()
        }

    def _rank(self, state: State, system: int, given: Given) -> None:
        """Test the system's Remaining variants, and apply Early Dropping."""
        given = tuple(sorted(set(given)))
        variants = state.remaining[self.tests.systems[state.remaining] == system]
        log_p = self.tests.test(system, given, variants).log_p if given else self.marginal[variants]
        is_hopeful = log_p <= self._bar[variants]
        if self.settings.early_drop:
            state.drop(variants[~is_hopeful & (log_p > np.log(self.settings.drop_alpha))])
        hopeful = dict(zip(variants[is_hopeful].tolist(), log_p[is_hopeful].tolist(), strict=True))
        self._rankings[system] = _Ranking(self.tests.own(system, state.selected), given, hopeful)

    def _solve_ahead(self, variant: int, hopeful: dict[int, float], room: int) -> None:
        """Solves are cheaper side by side, so add the best variant of each other likely signal."""
        tests = self.tests
        by_strength = np.array(sorted(hopeful, key=lambda v: (v != variant, hopeful[v])))
        samples = tests.model.trait.samples
        apart = thinned(tests.columns[by_strength], tests.systems[by_strength], samples, APART)
        tests.solve([variant, *by_strength[apart][:room].tolist()])


def weakest(tests: Conditional, selected: list[int], alpha: float) -> Verdict | None:
    """The variant with the greatest p-value given the others, if that is over alpha."""
    tests.solve(selected)
    members = sorted(selected)
    log_p = np.array([tests.exact_log_p(variant, selected) for variant in members])
    if not members or log_p.max() <= np.log(alpha):
        return None
    worst = first_best(log_p)
    return Verdict(members[worst], float(log_p[worst]))


def search(
    tests: Conditional,
    marginal: NDArray,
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
    return pfbp(Related(tests, marginal, settings), len(marginal), settings, start, after)
