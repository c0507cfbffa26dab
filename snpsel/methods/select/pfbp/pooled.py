"""Pooled evidence: one null model, whose score test is a sum over the Sample Sets.

Cheap statistics rank the variants. Only exact tests on all samples let one in or out.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.design import CANDIDATES
from snpsel.methods.select.exact import ExactModel, Tested
from snpsel.methods.select.partition import Partition
from snpsel.methods.select.pfbp.parts import LocalScores, PooledSum
from snpsel.methods.select.pfbp.race import race
from snpsel.methods.select.pfbp.state import State, Verdict
from snpsel.methods.select.pfbp.variance_bound import ScoreBounds, VarianceBound
from snpsel.options.analysis import PfbpSettings
from snpsel.stats.candidates import WIDEST_RATIO, Scores
from snpsel.stats.fit import COLLINEAR

FINALISTS = 16
FINALIST_STRENGTH = 0.8  # Of the leader's.


def default_set_size(n: int) -> int:
    """It bears on speed only: four Groups or more where samples allow, and at most 512 sets."""
    return max(int(np.clip(n // 120, 128, 1024)), n // 512)


class Pooled:
    def __init__(self, partition: Partition, settings: PfbpSettings, scan: ScoreBounds) -> None:
        self.partition, self.settings, self._scan = partition, settings, scan
        self.model = ExactModel(partition, [])
        self._next: tuple[list[int], NDArray] | None = None

    def strongest(self, state: State, first: bool) -> Verdict | None:
        state.repartition(self.partition, with_remaining=not first)
        self._fit(state.selected)
        if first:
            self._open_run(state)
        finalists = self._race(state, newcomer=not first)
        best = self._best_of(state, finalists)
        if best is None and len(rest := np.setdiff1d(state.remaining, finalists)):
            state.local_tests += len(rest) * len(self.partition.sets)
            best = self._best_of(state, rest)
            state.record(state.trace[-1].group, len(state.remaining), "exact")
        return self._verdict(best, [*state.selected, best.variant]) if best else None

    def weakest(self, state: State) -> Verdict | None:
        state.repartition(self.partition, with_remaining=False)
        self._fit(state.selected)
        worst = self.model.worst_member(self.settings.alpha)
        if worst is None:
            return None
        return self._verdict(worst, [v for v in state.selected if v != worst.variant])

    def _verdict(self, tested: Tested, selected: list[int]) -> Verdict:
        self._next = selected, tested.parameters
        return Verdict(tested.variant, tested.log_p)

    def _fit(self, selected: list[int]) -> None:
        if self._next and self._next[0] == selected != self.model.variants:
            self.model = ExactModel(self.partition, *self._next)
        elif selected != self.model.variants:
            self.model = self.model.changed_to(selected)

    def _independent(self, variants: NDArray, score: NDArray, variance: NDArray) -> NDArray:
        """Early Dropping's rule, which spares whatever the exact test could let in."""
        null, settings = self.model.fit, self.settings
        stays = score**2 / variance > null.critical(settings.drop_alpha)
        stays |= self.model.ceiling(variants, score, variance) >= null.critical(settings.alpha)
        return ~stays & settings.early_drop

    def _open_run(self, state: State) -> None:
        """Test every variant on all samples, in file order, and keep the survivors at hand."""
        variants = state.remaining
        bounds = self._bounds_from_file(variants) if state.selected else self._scan
        state.local_tests += len(variants) * len(self.partition.sets)
        self._apply(state, variants, bounds)
        state.repartition(self.partition)
        entangled = np.intersect1d(variants[bounds.low < 0.7 * bounds.high], state.remaining)
        if len(entangled):
            self._apply(state, entangled, self._bounds_from_store(entangled, exactly=True))
        state.record(
            0, len(state.remaining), "drop" if len(state.remaining) < len(variants) else "none"
        )

    def _apply(self, state: State, variants: NDArray, bounds: ScoreBounds) -> None:
        unexplained = np.where(np.isnan(bounds.low), 0, np.maximum(bounds.unexplained, COLLINEAR))
        state.unexplained[np.searchsorted(state.remaining, variants)] = unexplained
        state.drop(variants[self._independent(variants, bounds.score, bounds.low)])

    def _bounds_from_file(self, variants: NDArray) -> ScoreBounds:
        partition, comm = self.partition, self.partition.workers.comm
        bound = VarianceBound(self.model.fit, len(self.model.variants), self.settings.seed)
        own = partition.design(self.model.variants).collect(bound.vectors)
        vectors = np.zeros((len(own), partition.problem.columns.features.n), np.float32)
        for samples, part in partition.gathered(own):
            vectors[:, partition.trait.samples[samples]] = part
        columns = partition.problem.columns[variants[comm.own_part(len(variants))]]
        return ScoreBounds(
            *comm.join(
                columns.score_sums(SampleVectors(vectors[0], vectors[1:]), bound.reduce)[0]
            ).T
        )

    def _bounds_from_store(self, variants: NDArray, exactly: bool = False) -> ScoreBounds:
        partition = self.partition
        bound = VarianceBound(
            self.model.fit, 0 if exactly else len(self.model.variants), self.settings.seed
        )
        vectors = partition.design(self.model.variants).collect(bound.vectors)
        own = partition.grid.own_features(len(variants))
        sums = np.zeros((len(variants), len(vectors)))
        sums[own] = partition.columns(variants[own]).score_sums(
            SampleVectors(vectors[0], vectors[1:])
        )[0]
        return ScoreBounds(*bound.reduce(*partition.workers.comm.sum((sums,))).T)

    def _examine(self, state: State, variants: NDArray) -> Scores:
        """Exact score tests, which also renew the variants' shares and drop those that fail."""
        scores = self.model.scores(variants)
        self._apply(
            state,
            variants,
            ScoreBounds(scores.score, scores.variance, scores.variance, scores.unexplained),
        )
        return scores

    def _best_of(self, state: State, variants: NDArray) -> Tested | None:
        if len(variants) > 2 * CANDIDATES:
            bounds = self._bounds_from_store(variants)
            surely = np.nan_to_num(bounds.score**2 / bounds.high).max() / WIDEST_RATIO
            critical = self.model.fit.critical(self.settings.alpha)
            ceiling = self.model.ceiling(variants, bounds.score, bounds.low)
            leaders = ceiling >= max(surely, critical)
            if best := self._test(state, variants[leaders]):
                return best
            variants = variants[~leaders & (ceiling >= critical)]
        return self._test(state, variants)

    def _test(self, state: State, variants: NDArray) -> Tested | None:
        scores, thorough = self._examine(state, variants), not self.settings.early_stop
        best = self.model.best_addition(variants, scores, self.settings.alpha, thorough)
        if self.settings.early_drop:
            limit = np.log(self.settings.drop_alpha)
            state.drop([v for v, log_p in self.model.refused.items() if log_p > limit])
        return best

    def _race(self, state: State, newcomer: bool) -> NDArray:
        """The variants that deserve the exact test."""
        settings, null = self.settings, self.model.fit
        if not len(state.remaining):
            return state.remaining
        local = LocalScores(self.model, state, settings.sets_per_group)
        neighbours = local.allow_for_newcomer() if newcomer else state.remaining[:0]
        limit = min(
            null.critical(settings.drop_alpha), null.critical(settings.alpha) / WIDEST_RATIO
        )
        combiner = PooledSum(settings, len(self.partition.sets), limit)
        alive = np.setdiff1d(state.remaining, neighbours)
        contenders = race(alive, local.test, combiner, self.partition, settings, state)
        if settings.early_stop and len(contenders.alive):
            chi2 = contenders.chi2
            leaders = np.argsort(-chi2, kind="stable")[:FINALISTS]
            contenders = contenders.only(leaders[chi2[leaders] >= FINALIST_STRENGTH * chi2.max()])
        return np.union1d(contenders.alive, neighbours)
