"""The paper's evidence: a test within each Sample Set, combined by Fisher's method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.features import BLOCK_ROWS
from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.design import CANDIDATES
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.partition import Partition, carry_over
from snpsel.methods.select.pfbp.race import LocalTest, race
from snpsel.methods.select.pfbp.state import State, Verdict
from snpsel.options.analysis import PfbpSettings
from snpsel.parallel.workers import spans
from snpsel.stats import bootstrap
from snpsel.stats.candidates import likelihood_ratio_test, removal_test, score_test, variance_left
from snpsel.stats.design import Arrays
from snpsel.stats.families import Family
from snpsel.stats.fit import Fit, first_guess, fit_estimable
from snpsel.stats.tails import chi2_critical, fisher_log_p


@dataclass(frozen=True)
class FisherSum:
    """Local results are -2 log p and the gain in log-likelihood. Both simply add up."""

    settings: PfbpSettings

    def weights(self, seen: int) -> NDArray:
        return bootstrap.resampled(seen, self.settings.bootstraps, self.settings.seed)

    def chi2(self, weights: NDArray, local: NDArray) -> NDArray:
        return weights @ local[0]

    def loglik(self, weights: NDArray, local: NDArray) -> NDArray:
        return weights @ local[1]

    def independent_below(self, seen: int) -> float:
        return chi2_critical(self.settings.drop_alpha, 2 * seen)


def _local_result(family: Family, chi2: NDArray, n: int, df: int) -> NDArray:
    """A variant that a set cannot test has p = 1 there."""
    chi2, df = np.nan_to_num(chi2), max(df, 1)
    return np.array([-2 * family.log_p(family.statistic(chi2, n, df), df), family.gain(chi2, n)])


class Fisher:
    def __init__(self, partition: Partition, settings: PfbpSettings) -> None:
        self.partition, self.settings = partition, settings
        self._fits: dict[int, tuple[list[int], Fit]] = {}  # Each set's latest model.
        self._model = ExactModel(partition, [])
        self._variance_ratio = partition.problem.imbalance.variance_ratio

    def strongest(self, state: State, first: bool) -> Verdict | None:
        state.repartition(self.partition, with_remaining=not first)
        test = self.score_tests if first else self.forward_tests
        alpha, refused = self.settings.alpha, list[int]()
        while True:
            alive = np.setdiff1d(state.remaining, refused)
            best = self._race(partial(test, state.selected), alive, state)
            if not best or best.log_p > np.log(alpha):
                return None
            corrected = self._corrected(state, best.variant)
            if not corrected > np.log(alpha):
                return Verdict(best.variant, float(np.fmax(best.log_p, corrected)))
            refused.append(best.variant)
            if self.settings.early_drop and corrected > np.log(self.settings.drop_alpha):
                state.drop([best.variant])

    def weakest(self, state: State) -> Verdict | None:
        state.repartition(self.partition, with_remaining=False)
        test = partial(self.backward_tests, state.selected)
        worst = self._race(test, np.sort(state.selected), state)
        if worst and worst.log_p > np.log(self.settings.alpha):
            return worst
        misled = self._pooled(state.selected).worst_corrected(self.settings.alpha)
        return Verdict(misled.variant, misled.log_p) if misled else None

    def _pooled(self, selected: list[int]) -> ExactModel:
        """The model on all samples."""
        if self._model.variants != selected:
            self._model = self._model.changed_to(selected)
        return self._model

    def _corrected(self, state: State, variant: int) -> float:
        """Its log p on all samples, where the local tests cannot be trusted. Else NaN.

        One outlier of a trait that is not normal can decide a small set's test, for any allele.
        """
        if not self.partition.stores([variant]):
            self.partition.store([*state.selected, variant])
        model, candidates = self._pooled(state.selected), np.array([variant])
        scores = model.scores(candidates)
        design = self.partition.design(model.variants, candidates)
        chi2 = likelihood_ratio_test(model.fit, design, scores).chi2
        log_p = model.corrected_entry(candidates, scores, chi2)
        if np.isnan(log_p[0]) and not (model.shape.is_binary or model.shape.is_normal):
            log_p = model.fit.log_p(np.nan_to_num(chi2))
        return float(log_p[0])

    def _race(self, test: LocalTest, alive: NDArray, state: State) -> Verdict | None:
        contenders = race(
            alive, test, FisherSum(self.settings), self.partition, self.settings, state
        )
        if not len(contenders.alive):
            return None
        return Verdict(
            int(contenders.alive[contenders.best]),
            fisher_log_p(contenders.chi2[contenders.best], contenders.seen),
        )

    def _null(self, k: int, selected: list[int], data: Arrays) -> Fit:
        old, null = self._fits.get(k, ([], None))
        if null is None or old != selected:
            start = first_guess(self.partition.trait.family, data.y, len(data.x))
            if null and null.free.all() and np.abs(null.coefficients[1:]).max(initial=0) < 5:
                start = carry_over(null.parameters, old, selected)
            null = fit_estimable(self.partition.trait.family, data, start)
            if not null.free.all() and start[~null.free].any():
                null = fit_estimable(null.family, data, start * null.free)
            self._fits[k] = list(selected), null
        return null

    def _on_grid(
        self, sets: range, alive: NDArray, test: Callable[[range, NDArray], list[NDArray]]
    ) -> NDArray:
        """Run `test` on this rank's sets and features, and put all ranks' results together."""
        grid = self.partition.grid
        own_sets, own = grid.own_sets(sets), alive[grid.own_features(len(alive))]
        block = np.empty((len(own_sets), len(own), 2))
        for span in spans(len(own) if len(own_sets) else 0, 8 * CANDIDATES):
            block[:, span] = np.transpose(test(own_sets, own[span]), (0, 2, 1))
        return np.moveaxis(grid.assemble(block, sets, len(alive)), 2, 0)

    def forward_tests(self, selected: list[int], sets: range, alive: NDArray) -> NDArray:
        """Likelihood-ratio tests of adding each variant."""

        def test(own_sets: range, variants: NDArray) -> list[NDArray]:
            model = self.partition.design(selected).loaded()
            batches = [
                self.partition.columns(variants[s]).decoder()
                for s in spans(len(variants), CANDIDATES)
            ]

            def in_set(k: int) -> NDArray:
                data, chi2s = self.partition.local(model, k), []
                null = self._null(k, selected, data)
                for decode in batches:
                    data = replace(data, g=decode(self.partition.ranges[k]))
                    chi2s.append(likelihood_ratio_test(null, data, score_test(null, data)).chi2)
                chi2 = np.concatenate(chi2s) / self._variance_ratio[variants]
                return _local_result(null.family, chi2, null.n, null.residual_df - 1)

            return self.partition.workers.map(in_set, own_sets)

        return self._on_grid(sets, alive, test)

    def backward_tests(self, selected: list[int], sets: range, alive: NDArray) -> NDArray:
        """Likelihood-ratio tests of removing each variant."""
        model = self.partition.design(selected).loaded()

        def in_set(variants: NDArray, k: int) -> NDArray:
            data = self.partition.local(model, k)
            full = self._null(k, selected, data)
            columns = len(model.fixed) + np.array([selected.index(v) for v in variants])
            chi2 = removal_test(full, data, columns) / self._variance_ratio[variants]
            return _local_result(full.family, chi2, full.n, full.residual_df)

        return self._on_grid(
            sets,
            alive,
            lambda own, variants: self.partition.workers.map(partial(in_set, variants), own),
        )

    def score_tests(self, selected: list[int], sets: range, alive: NDArray) -> NDArray:
        """Score tests, for a Run's first iteration: each rank reads its own range of the file."""
        partition, comm = self.partition, self.partition.workers.comm
        sample_vectors, dfs = self._sample_vectors(selected, sets)
        samples = partition.trait.samples[np.concatenate([partition.sets[k] for k in sets])]

        def chi2(sums: NDArray) -> NDArray:
            variance, _ = variance_left(sums[..., 0], np.square(sums[..., 2:]).sum(axis=2))
            return sums[..., 1] ** 2 / variance

        own = alive[comm.own_part(len(alive))]
        local = np.empty((2, len(sets), len(own)))
        for span in spans(len(own), BLOCK_ROWS):
            chi2s = (
                partition.problem.columns[own[span]].take(samples).score_sums(sample_vectors, chi2)
            )
            chi2s /= self._variance_ratio[own[span]]
            for i, k in enumerate(sets):
                local[:, i, span] = _local_result(
                    partition.trait.family, chi2s[i], len(partition.sets[k]), dfs[i]
                )
        return comm.join(local, axis=2)

    def _sample_vectors(self, selected: list[int], sets: range) -> tuple[SampleVectors, list[int]]:
        """The sums that give a score test in each of these sets, and its degrees of freedom."""
        partition, model = self.partition, self.partition.design(selected).loaded()

        def vectors(k: int) -> tuple[int, NDArray, int]:
            data = partition.local(model, k)
            null = self._null(k, selected, data)
            left = null.residuals(data.chunk)
            stacked = np.vstack([left.weight, left.score, left.mix(null.whitener)])
            return k, stacked, null.residual_df - 1

        own = partition.grid.own_sets(sets)[partition.grid.column :: partition.grid.columns]
        gathered = partition.workers.comm.gather(partition.workers.map(vectors, own))
        parts = sorted((part for parts in gathered for part in parts), key=lambda part: part[0])
        ends = np.cumsum([len(partition.sets[k]) for k in sets]).tolist()
        stacked = np.hstack([part[1] for part in parts])
        ranges = list(map(slice, [0, *ends], ends))
        return SampleVectors(stacked[0], stacked[1:], ranges), [part[2] for part in parts]
