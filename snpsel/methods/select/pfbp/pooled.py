"""Pooled evidence: one null model, whose score test is a sum over the Sample Sets.

Cheap statistics rank the variants. Only exact tests on all samples let one in or out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.design import CANDIDATES
from snpsel.methods.select.exact import ExactModel, Tested
from snpsel.methods.select.partition import Partition
from snpsel.methods.select.pfbp import early_dropping
from snpsel.methods.select.pfbp.parts import LocalScores, PooledSum
from snpsel.methods.select.pfbp.race import race
from snpsel.methods.select.pfbp.state import State, Verdict
from snpsel.methods.select.pfbp.variance_bound import (
    ScoreBounds,
    VarianceBound,
    from_file,
    from_store,
)
from snpsel.options.analysis import PfbpSettings
from snpsel.stats.candidates import WIDEST_RATIO
from snpsel.stats.fit import COLLINEAR

FINALISTS = 16  # With Early Stopping, at most this many go from a race to the exact test.
FINALIST_CHI2 = 0.8  # Each needs this fraction of the leader's chi-squared.
LOOSE_BOUND = 0.7  # Below this low / high, a survivor's variance is worked out exactly.
MOST_WITHOUT_BOUNDS = 2 * CANDIDATES  # More variants than this are sifted by their bounds first.

# The default Sample Sets. Where these conflict, the later ones prevail.
PREFERRED_SETS = 120  # Four Groups or more.
SET_SIZES = (128, 1024)  # The least and the most samples.
MOST_SETS = 512


def default_set_size(n: int) -> int:
    """Samples in a set, for n in all. It bears on speed only."""
    return max(int(np.clip(n // PREFERRED_SETS, *SET_SIZES)), n // MOST_SETS)


class NextModel(NamedTuple):
    """The model that the last verdict leads to, with a start for its fit."""

    variants: list[int]
    start: NDArray


class Pooled:
    """The Evidence of `--combine pooled`. `scan` has every variant's test given no variant."""

    def __init__(self, partition: Partition, settings: PfbpSettings, scan: ScoreBounds) -> None:
        self.partition = partition
        self.settings = settings
        self.model = ExactModel(partition, [])
        self._scan = scan
        self._next: NextModel | None = None

    def strongest(self, state: State, first: bool) -> list[Verdict]:
        """The best of a race's finalists or, if none passes alpha, of all Remaining variants."""
        state.repartition(self.partition, with_remaining=not first)
        self._fit(state.selected)
        if first:
            self._open_run(state)
        finalists = self._finalists(state, newcomer=not first)
        best = self._best_of(state, finalists)
        if best is None and len(rest := np.setdiff1d(state.remaining, finalists)):
            state.local_tests += len(rest) * len(self.partition.sets)
            best = self._best_of(state, rest)
            state.record(state.trace[-1].group, len(state.remaining), "exact")
        return self._verdict(best, [*state.selected, best.variant]) if best else []

    def weakest(self, state: State) -> list[Verdict]:
        """The selected variant with the greatest p-value given the others, if over alpha."""
        state.repartition(self.partition, with_remaining=False)
        self._fit(state.selected)
        worst = self.model.worst_member(self.settings.alpha)
        if worst is None:
            return []
        return self._verdict(worst, [v for v in state.selected if v != worst.variant])

    def _verdict(self, tested: Tested, selected: list[int]) -> list[Verdict]:
        self._next = NextModel(selected, tested.parameters)
        return [Verdict(tested.variant, tested.log_p)]

    def _fit(self, selected: list[int]) -> None:
        """Make `self.model` the fit of these variants."""
        if selected == self.model.variants:
            return
        if self._next and self._next.variants == selected:
            self.model = ExactModel(self.partition, self._next.variants, self._next.start)
        else:
            self.model = self.model.changed_to(selected)

    def _open_run(self, state: State) -> None:
        """A Run's first Early Dropping: score every variant on all samples, and store the rest."""
        variants = state.remaining
        bounds = self._bounds_from_file(variants) if state.selected else self._scan
        state.local_tests += len(variants) * len(self.partition.sets)
        self._update_and_drop(state, variants, bounds)
        state.repartition(self.partition)
        loose = np.intersect1d(variants[bounds.low < LOOSE_BOUND * bounds.high], state.remaining)
        if len(loose):
            self._update_and_drop(state, loose, self._bounds_from_store(loose, exactly=True))
        state.record_dropping(0, before=len(variants))

    def _update_and_drop(self, state: State, variants: NDArray, bounds: ScoreBounds) -> None:
        """Renew `state.unexplained` from scores on all samples, and apply Early Dropping."""
        unexplained = np.where(np.isnan(bounds.low), 0, np.maximum(bounds.unexplained, COLLINEAR))
        state.unexplained[np.searchsorted(state.remaining, variants)] = unexplained
        early_dropping.by_score_test(state, self.model, variants, bounds, self.settings)

    def _bounds_from_file(self, variants: NDArray) -> ScoreBounds:
        """U and bounds on V, given the model."""
        bound = VarianceBound(self.model.fit, len(self.model.variants), self.settings.seed)
        vectors = self.partition.design(self.model.variants).collect(bound.vectors)
        return from_file(self.partition, variants, vectors, bound.reduce)

    def _bounds_from_store(self, variants: NDArray, exactly: bool = False) -> ScoreBounds:
        mixed = 0 if exactly else len(self.model.variants)
        bound = VarianceBound(self.model.fit, mixed, self.settings.seed)
        vectors = self.partition.design(self.model.variants).collect(bound.vectors)
        return from_store(self.partition, variants, vectors, bound.reduce)

    def _finalists(self, state: State, newcomer: bool) -> NDArray:
        """The variants that deserve the exact test: a race's leaders, and a newcomer's neighbours.

        `newcomer` says that the previous iteration added a variant.
        """
        if not len(state.remaining):
            return state.remaining
        settings = self.settings
        local = LocalScores(self.model, state, settings.sets_per_group)
        neighbours = local.allow_for_newcomer() if newcomer else state.remaining[:0]
        threshold = early_dropping.pooled_threshold(self.model.fit, settings)
        combiner = PooledSum(settings, len(self.partition.sets), threshold)
        alive = np.setdiff1d(state.remaining, neighbours)
        contenders = race(alive, local.test, combiner, self.partition, settings, state)
        if settings.early_stop and len(contenders.alive):
            chi2 = contenders.chi2
            leaders = np.argsort(-chi2, kind="stable")[:FINALISTS]
            contenders = contenders.only(leaders[chi2[leaders] >= FINALIST_CHI2 * chi2.max()])
        return np.union1d(contenders.alive, neighbours)

    def _best_of(self, state: State, variants: NDArray) -> Tested | None:
        """As `_test_exactly`, but among many variants, those that could be best are tried first.

        Those whose bounds show that they cannot pass alpha are not tried at all.
        """
        if len(variants) > MOST_WITHOUT_BOUNDS:
            bounds = self._bounds_from_store(variants)
            best_at_least = np.nan_to_num(bounds.score**2 / bounds.high).max() / WIDEST_RATIO
            critical = self.model.fit.critical(self.settings.alpha)
            ceiling = self.model.ceiling(variants, bounds.score, bounds.low)
            leaders = ceiling >= max(best_at_least, critical)
            if best := self._test_exactly(state, variants[leaders]):
                return best
            variants = variants[~leaders & (ceiling >= critical)]
        return self._test_exactly(state, variants)

    def _test_exactly(self, state: State, variants: NDArray) -> Tested | None:
        """The variant to add by the exact test, if any passes alpha. It may drop others."""
        scores = self.model.scores(variants)
        bounds = ScoreBounds.exact(scores.score, scores.variance, scores.unexplained)
        self._update_and_drop(state, variants, bounds)
        thorough = not self.settings.early_stop
        best = self.model.best_addition(variants, scores, self.settings.alpha, thorough)
        early_dropping.by_corrected_test(state, self.model.refused, self.settings)
        return best
