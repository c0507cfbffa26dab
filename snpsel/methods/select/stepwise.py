"""The search's iterations, for any backend: which variants are tried, and which are dropped.

Cheap score tests rank the Remaining variants and drop some. Only the exact tests of `steps` let
one in or out, and a forward Phase ends only when every Remaining variant has failed.

An iteration is a *single step*, or a *round* of many. Adding thousands of variants one at a time
would take hours. Rounds do the work of all three heuristics, so they serve only where all are on.
"""

from typing import Any, Generic, Protocol

import numpy as np
from numpy.typing import NDArray

from snpsel.methods import steps
from snpsel.methods.design import CANDIDATES
from snpsel.methods.models.protocol import Effort, ScoreTests
from snpsel.methods.relatedness.markers import LD_SAMPLES
from snpsel.methods.select.pfbp import early_dropping
from snpsel.methods.select.pfbp.state import State
from snpsel.methods.steps import Entries, Model
from snpsel.options.analysis import PfbpSettings
from snpsel.stats.candidates import WIDEST_RATIO

MOSTLY_UNEXPLAINED = 0.7  # With less of its variance left, an estimate of V is too rough to race.
NEAR_ALPHA = 0.97  # A score statistic this close to passing may pass its exact test.
CLEAR_FAILURE = 0.8  # Of log alpha. A variant that is refused so clearly sits out later rounds.
# A round ends at this fraction of its first chi-squared. A second signal at a strong locus, which
# waits for the next round, then still comes before the much weaker ones.
WEAKEST_SHARE = 0.25
LISTED = 384  # Variants whose covariance a round works out; or a quarter of the model's, if more.
COMPARED = 5  # For each that may be listed.
DOUBT = 2.0  # The factor by which an estimate of what the model explains of a variant may be out.
SAME_LOCUS = 0.05  # r^2 in `LD_SAMPLES`. Chance gives a fiftieth of it.


class Race(Protocol):
    """The paper's race of Sample Sets, for a backend that has them."""

    sets: int

    def finalists(self, model: Any, state: State, first: bool) -> NDArray:
        """Those of the Remaining variants that deserve an exact test. It may drop others."""


class Stepwise(Generic[Model]):
    """The `Evidence` of every search but Fisher's. `model` follows the selection.

    It takes so many `single_steps` before rounds take over.
    """

    def __init__(
        self,
        model: Model,
        settings: PfbpSettings,
        single_steps: int = 0,
        race: Race | None = None,
    ) -> None:
        self.model = model
        self.single_steps = single_steps
        self.settings = settings
        self.race = race
        self.in_rounds = False

    def strongest(self, state: State, first: bool) -> dict[int, float]:
        self._begin(state, with_remaining=not first)
        if first:
            self._open_run(state)
        entries = self._round(state) if self.in_rounds else self._single_step(state, first)
        self.model = entries.model
        return entries.entered

    def weakest(self, state: State) -> dict[int, float]:
        self._begin(state, with_remaining=False)
        return steps.removals(self.model, self.settings.alpha, None if self.in_rounds else 1)

    def _begin(self, state: State, with_remaining: bool) -> None:
        settings = self.settings
        state.repartition(self.model, with_remaining)
        self.model = self.model.given(state.selected)
        all_on = settings.early_drop and settings.early_stop and settings.early_return
        self.in_rounds = all_on and len(state.path) >= self.single_steps

    def _open_run(self, state: State) -> None:
        """A Run's first Early Dropping, on every variant of the file. The rest are kept at hand."""
        before = len(state.remaining)
        self._count(state, state.remaining)
        self._score(state, state.remaining, Effort.QUICK if self.in_rounds else Effort.USUAL)
        state.repartition(self.model)
        if state.selected and not self.in_rounds:
            rough = state.remaining[state.unexplained < MOSTLY_UNEXPLAINED]
            self._score(state, rough, Effort.EXACT)
        state.record_dropping(0, before)

    def _count(self, state: State, variants: NDArray) -> None:
        state.local_tests += len(variants) * (self.race.sets if self.race else 1)

    def _score(self, state: State, variants: NDArray, effort: Effort) -> ScoreTests:
        """The score tests of some Remaining variants, with the Early Dropping that follows."""
        scores = self.model.scores(variants, effort)
        is_remaining = np.isin(variants, state.remaining)
        at = np.searchsorted(state.remaining, variants[is_remaining])
        state.unexplained[at] = scores.unexplained[is_remaining] * (state.unexplained[at] > 0)
        early_dropping.by_score_test(state, self.model, variants, scores, self.settings)
        return scores

    def _refuse(self, state: State, refused: dict[int, float]) -> None:
        early_dropping.by_exact_test(state, refused, self.settings)
        bar = CLEAR_FAILURE * np.log(self.settings.alpha)
        sitting_out = [variant for variant, log_p in refused.items() if not log_p < bar]
        state.unexplained[np.isin(state.remaining, sitting_out) & self.in_rounds] = 0

    def _single_step(self, state: State, first: bool) -> Entries[Model]:
        """The best of a race's finalists or, if none passes, of all Remaining variants."""
        finalists = self.race.finalists(self.model, state, first) if self.race else state.remaining
        entries = self._best_of(state, finalists)
        if not entries.entered and len(rest := np.setdiff1d(state.remaining, finalists)):
            self._count(state, rest)
            entries = self._best_of(state, rest)
            state.record(state.trace[-1].group, len(state.remaining), "exact")
        return entries

    def _best_of(self, state: State, variants: NDArray) -> Entries[Model]:
        """The best of these by its exact test. Of many, those that could be best come first."""
        model = self.model
        alpha = self.settings.alpha
        groups = [variants]
        if len(variants) > 2 * CANDIDATES:
            effort = Effort.CLOSE if self.in_rounds else Effort.USUAL
            chi2, unexplained, ceiling = model.scores(variants, effort)
            may_pass = ceiling >= model.critical(alpha)
            may_lead = ceiling >= (chi2 * unexplained).max() / WIDEST_RATIO
            groups = [variants[may_pass & may_lead], variants[may_pass & ~may_lead]]
        for group in groups:
            scores = self._score(state, group, Effort.EXACT)
            entries = self._overlooked(state, group[scores.chi2 >= model.critical(alpha)])
            if not entries.entered:
                thorough = not self.settings.early_stop
                entries = steps.enter_best(model, group, scores, alpha, thorough)
                self._refuse(state, entries.refused)
            if entries.entered:
                break
        return entries

    def _round(self, state: State) -> Entries[Model]:
        """A batch from a shortlist or, if none passes, the best of all Remaining variants.

        A variant whose `state.unexplained` is 0 is on no shortlist.
        """
        variants = state.remaining
        self._count(state, variants if state.selected else variants[:0])
        scores = self._score(state, variants, Effort.USUAL)
        state.record_dropping(1, before=len(variants))
        critical = self.model.critical(self.settings.alpha)
        # U^2 / V is U^2 / g'Wg times 1 + E / V, and only that last ratio is in doubt.
        explained = scores.chi2 * (1 - scores.unexplained)
        least, most = (scores.chi2 + explained * (factor - 1) for factor in (1 / DOUBT, DOUBT))
        is_open = np.isin(variants, state.remaining[state.unexplained > 0])
        is_open &= most >= NEAR_ALPHA * critical
        while is_open.any():
            ranges = least[is_open], scores.chi2[is_open], most[is_open]
            listed = self._shortlist(variants[is_open], *ranges)
            if (entries := self._batch(state, listed)).entered:
                return entries
            is_open &= ~np.isin(variants, listed)
        hopeful = np.intersect1d(variants[scores.ceiling >= critical], state.remaining)
        entries = self._best_of(state, hopeful)
        state.record(1, len(hopeful), "exact")
        return entries

    def _shortlist(
        self, variants: NDArray, least: NDArray, likely: NDArray, most: NDArray
    ) -> NDArray:
        """The variants that could be the best of their locus, in file order.

        The other three arrays have the range of each one's chi-squared. A variant waits for a
        later round if it is in LD with one that is better even at that one's least.
        """
        model = self.model
        length = max(LISTED, len(model.variants) // 4)
        order = np.argsort(-likely, kind="stable")
        order = order[most[order] >= WEAKEST_SHARE * least.max()][: COMPARED * length]
        model.columns.features.workers.comm.agree(variants[order])
        samples = model.samples[:: -(-len(model.samples) // LD_SAMPLES)]
        in_ld = model.columns[variants[order]].correlations(samples) ** 2 > SAME_LOCUS
        is_worse = most[order, None] < least[order]  # (variant, the other)
        waits = (in_ld & is_worse).any(axis=1)
        return np.sort(variants[order[~waits][:length]])

    def _batch(self, state: State, listed: NDArray) -> Entries[Model]:
        """Forward steps among the `listed` variants: proposed by their covariance, then tested.

        Near the cap a batch takes half of the room, so that the last places go to the best.
        """
        model = self.model
        alpha = self.settings.alpha
        room = (self.settings.max_vars - len(state.selected) + 1) // 2
        critical = NEAR_ALPHA * model.critical(alpha)
        proposed = listed[model.quadratic((), listed).forward(critical, room, WEAKEST_SHARE)]
        entries = steps.enter_in_turn(model, proposed.tolist(), alpha)
        self._refuse(state, entries.refused)
        state.record(1, len(listed), "stop")
        return entries

    def _overlooked(self, state: State, passing: NDArray) -> Entries[Model]:
        """A batch of variants whose exact score tests pass, though a round's estimates did not."""
        passing = np.intersect1d(passing, state.remaining[state.unexplained > 0])
        if self.in_rounds and len(passing) > 1:
            return self._batch(state, passing[:LISTED])
        return Entries({}, {}, self.model)
