"""Pooled evidence for a trait with many signals: an iteration is a *round* of many steps.

One pass over the Remaining variants ranks them and drops some. The best few hundred get their Gram
matrix with the model, and exact forward steps on it. All samples are used throughout, so there is
no race of Sample Sets.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.select.batches import NEAR_BAR, Batch, Entries, Submodels, removals
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.partition import Partition
from snpsel.methods.select.pfbp import early_dropping
from snpsel.methods.select.pfbp.probes import Probes
from snpsel.methods.select.pfbp.shortlist import LISTED, Hopes, shortlist
from snpsel.methods.select.pfbp.state import State, Verdict
from snpsel.methods.select.pfbp.variance_bound import ScoreBounds, from_file, from_store
from snpsel.options.analysis import PfbpSettings
from snpsel.stats.candidates import Scores
from snpsel.streams import Stream

# With W and r, each fills the product kernel's panels.
OPENING = Probes(mixtures=0, probes=11)
RANKING = Probes(mixtures=11, probes=12)
CLOSING = Probes(mixtures=48, probes=47)
WORTH_SIFTING = 200  # Variants, to test and in the model. With fewer, exact tests are cheaper.
CLEAR_FAILURE = 0.8  # Of log alpha. A variant that is refused so clearly sits out later rounds.


class Rounds:
    """`scan` has every variant's test given no variant.

    A Remaining variant whose `state.unexplained` is 0 is tested only when no other can enter.
    """

    def __init__(
        self, partition: Partition, settings: PfbpSettings, scan: ScoreBounds, model: ExactModel
    ) -> None:
        self.partition = partition
        self.settings = settings
        self.model = model
        self._scan = scan

    def strongest(self, state: State, first: bool) -> list[Verdict]:
        """A batch from the shortlist or, if none passes, the best of all Remaining variants."""
        state.repartition(self.partition, with_remaining=not first)
        self._fit(state.selected)
        if first:
            self._open_run(state)
        variants = state.remaining
        bounds = self._look(state, variants, RANKING)
        early_dropping.by_estimate(state, self.model, variants, bounds, self.settings)
        state.record_dropping(1, before=len(variants))
        batch = self._from_shortlist(state, variants, bounds)
        batch = batch or self._from_all(state, variants[self._may_pass(variants, bounds)])
        return self._verdicts(batch)

    def weakest(self, state: State) -> list[Verdict]:
        state.repartition(self.partition, with_remaining=False)
        self._fit(state.selected)
        return self._verdicts(removals(self.model, self.settings.alpha))

    def _fit(self, selected: list[int]) -> None:
        if selected != self.model.variants:  # After a checkpoint, or single steps.
            self.model = self.model.changed_to(selected)

    def _verdicts(self, batch: Batch | None) -> list[Verdict]:
        if batch is None:
            return []
        self.model = batch.model
        return [Verdict(*step) for step in batch.log_p.items()]

    def _open_run(self, state: State) -> None:
        """A Run's first Early Dropping, on every variant of the file. The rest are stored."""
        variants = state.remaining
        if state.selected:
            vectors = self._vectors(state, OPENING)
            bounds = from_file(self.partition, variants, vectors, OPENING.reduce)
            early_dropping.by_estimate(state, self.model, variants, bounds, self.settings)
        else:
            early_dropping.by_score_test(state, self.model, variants, self._scan, self.settings)
        state.local_tests += len(variants) * len(self.partition.sets)
        state.repartition(self.partition)
        state.record_dropping(0, before=len(variants))

    def _vectors(self, state: State, probes: Probes) -> NDArray:
        rng = Stream.VARIANCE_PROBES.generator(self.settings.seed, state.iteration, probes.probes)
        return probes.vectors(self.model, rng)

    def _look(self, state: State, variants: NDArray, probes: Probes) -> ScoreBounds:
        """At some stored variants, given the model."""
        if not state.selected:
            score, variance, *_ = (array[variants] for array in vars(self._scan).values())
            return ScoreBounds.exact(score, variance, np.ones(len(variants)))
        state.local_tests += len(variants) * len(self.partition.sets)
        return from_store(self.partition, variants, self._vectors(state, probes), probes.reduce)

    def _may_pass(self, variants: NDArray, bounds: ScoreBounds) -> NDArray:
        ceiling = self.model.ceiling(variants, bounds.score, bounds.low)
        return ceiling >= self.model.fit.critical(self.settings.alpha)

    def _from_shortlist(self, state: State, variants: NDArray, bounds: ScoreBounds) -> Batch | None:
        settings = self.settings
        model = self.model
        ratio = self.partition.problem.imbalance.variance_ratio[variants]
        hopes = Hopes.of(variants, bounds, ratio * model.shape.dispersion)
        is_ranked = np.isin(variants, state.remaining[state.unexplained > 0])
        hopes = hopes.at(is_ranked & (hopes.most >= NEAR_BAR * model.fit.critical(settings.alpha)))
        while len(hopes.variants):
            listed = shortlist(hopes, self.partition, len(model.variants))
            if batch := self._from_list(state, listed):
                return batch
            hopes = hopes.at(~np.isin(hopes.variants, listed))
        return None

    def _from_list(self, state: State, listed: NDArray) -> Batch | None:
        """Near the cap a batch takes half of the room, so that the last places go to the best."""
        room = self.settings.max_vars - len(state.selected)
        entries = Entries(self.model, listed)
        batch = entries.batch(self.settings.alpha, (room + 1) // 2)
        self._drop_by(state, listed, entries.scores, entries.refused)
        state.record(1, len(listed), "stop")
        return batch

    def _from_all(self, state: State, variants: NDArray) -> Batch | None:
        """The exact test of each that is still Remaining, unless a closer bound fails it."""
        model = self.model
        alpha = self.settings.alpha
        variants = np.intersect1d(variants, state.remaining)
        if min(len(variants), len(model.variants)) > WORTH_SIFTING:
            variants = variants[self._may_pass(variants, self._look(state, variants, CLOSING))]
        scores = model.scores(variants)
        passing = variants[scores.score**2 >= model.fit.critical(alpha) * scores.variance]
        passing = np.intersect1d(passing, state.remaining[state.unexplained > 0])
        if len(passing) > 1 and (batch := self._from_list(state, passing[:LISTED])):
            return batch
        best = model.best_addition(variants, scores, alpha, thorough=False)
        self._drop_by(state, variants, scores, model.refused)
        state.record(1, len(variants), "exact")
        if best is None:
            return None
        submodels = Submodels.of(model, [best.variant])
        return Batch(
            {best.variant: best.log_p}, submodels.model(submodels.variants, best.parameters)
        )

    def _drop_by(
        self, state: State, variants: NDArray, scores: Scores, refused: dict[int, float]
    ) -> None:
        bounds = ScoreBounds.exact(scores.score, scores.variance, scores.unexplained)
        early_dropping.by_score_test(state, self.model, variants, bounds, self.settings)
        early_dropping.by_corrected_test(state, refused, self.settings)
        bar = CLEAR_FAILURE * np.log(self.settings.alpha)
        sitting_out = [variant for variant, log_p in refused.items() if not log_p < bar]
        state.unexplained[np.isin(state.remaining, sitting_out)] = 0
