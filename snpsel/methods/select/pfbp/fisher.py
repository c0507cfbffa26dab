"""The paper's evidence: a test within each Sample Set, combined by Fisher's method.

Over K sets, -2 sum(log p_k) is chi-squared on 2K degrees of freedom for a null variant. Each test
here gives (2, sets, variants): -2 log p_k, and the variant's gain in log-likelihood in set k.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.features import BLOCK_ROWS
from snpsel.genotypes.sums import SampleVectors
from snpsel.methods import steps
from snpsel.methods.design import CANDIDATES
from snpsel.methods.models.glm import Glm
from snpsel.methods.models.partition import Partition
from snpsel.methods.select.pfbp import early_dropping
from snpsel.methods.select.pfbp.contenders import LocalTest
from snpsel.methods.select.pfbp.race import race
from snpsel.methods.select.pfbp.state import State
from snpsel.options.analysis import PfbpSettings
from snpsel.parallel.workers import spans
from snpsel.stats import bootstrap
from snpsel.stats.candidates import likelihood_ratio_test, removal_test, score_test, variance_left
from snpsel.stats.design import Arrays
from snpsel.stats.families import Family
from snpsel.stats.fit import Fit, first_guess, fit_estimable
from snpsel.stats.parameters import carry_over
from snpsel.stats.tails import chi2_critical, fisher_log_p

VARIANTS_AT_ONCE = 8 * CANDIDATES  # In one round of likelihood-ratio tests over a rank's sets.
WILD_COEFFICIENT = 5  # A set's fit with a coefficient this large is no start for its next one.


@dataclass(frozen=True)
class FisherSum:
    """Local results are -2 log p and the gain in log-likelihood. Both simply add up."""

    settings: PfbpSettings

    def weights(self, seen: int) -> NDArray:
        return bootstrap.resampled(seen, self.settings.bootstraps, self.settings.seed)

    def chi2(self, weights: NDArray, local: NDArray) -> NDArray:
        minus_2_log_p = local[0]
        return weights @ minus_2_log_p

    def loglik(self, weights: NDArray, local: NDArray) -> NDArray:
        gain = local[1]
        return weights @ gain

    def dropping_threshold(self, seen: int) -> float:
        """Fisher's statistic at p = drop_alpha, on two degrees of freedom for each set seen."""
        return chi2_critical(self.settings.drop_alpha, 2 * seen)


def _local_result(family: Family, chi2: NDArray, n: int, df: int) -> NDArray:
    """(2, variants): -2 log p and the gain in log-likelihood, in a set of n samples.

    A variant that the set cannot test has a chi2 of NaN, and gets p = 1.
    """
    chi2 = np.nan_to_num(chi2)
    df = max(df, 1)
    log_p = family.log_p(family.statistic(chi2, n, df), df)
    return np.array([-2 * log_p, family.gain(chi2, n)])


def _score_chi2(sums: NDArray) -> NDArray:
    """U**2 / V, (sets, variants), from the sums with `Fisher._sample_vectors`.

    Their last axis is g'Wg, U, and then g'WZ whitened, whose squares V lacks of g'Wg.
    """
    total = sums[..., 0]
    score = sums[..., 1]
    explained = np.square(sums[..., 2:]).sum(axis=2)
    variance, _ = variance_left(total, explained)
    return score**2 / variance


def _is_good_start(fit: Fit) -> bool:
    largest = np.abs(fit.coefficients[1:]).max(initial=0)  # The intercept aside.
    return bool(fit.free.all() and largest < WILD_COEFFICIENT)


class Fisher:
    """The Evidence of `--combine fisher`."""

    def __init__(self, partition: Partition, settings: PfbpSettings) -> None:
        self.partition = partition
        self.settings = settings
        self._fits: dict[int, tuple[list[int], Fit]] = {}  # Each set's latest model.
        self.model = Glm(partition)  # On all samples, for the corrected tests.
        self._variance_ratio = partition.problem.scan.missingness.variance_ratio

    def strongest(self, state: State, first: bool) -> dict[int, float]:
        """A race's winner, if it passes alpha. If its corrected test fails, the rest race again."""
        state.repartition(self.model, with_remaining=not first)
        test = partial(self.score_tests if first else self.forward_tests, state.selected)
        log_alpha = np.log(self.settings.alpha)
        refused: list[int] = []
        while True:
            best, log_p = self._race(test, np.setdiff1d(state.remaining, refused), state)
            if best is None or log_p > log_alpha:
                return {}
            corrected = self._corrected(state, best)
            if not corrected > log_alpha:  # NaN passes: no correction was needed.
                return {best: float(np.fmax(log_p, corrected))}
            refused.append(best)
            early_dropping.by_exact_test(state, {best: corrected}, self.settings)

    def weakest(self, state: State) -> dict[int, float]:
        """The selected variant that most fails alpha: by a race, or else by a corrected test."""
        state.repartition(self.model, with_remaining=False)
        test = partial(self.backward_tests, state.selected)
        worst, log_p = self._race(test, np.sort(state.selected), state)
        if worst is not None and log_p > np.log(self.settings.alpha):
            return {worst: log_p}
        self.model = self.model.given(state.selected)
        return dict(islice(steps.misleading(self.model, self.settings.alpha).items(), 1))

    def _corrected(self, state: State, variant: int) -> float:
        """Its log p on all samples, where the local tests cannot be trusted. Else NaN.

        One outlier of a trait that is not normal can decide a small set's test, for any allele.
        """
        self.model.keep([*state.selected, variant])
        model = self.model = self.model.given(state.selected)
        found = model.entry_tests(np.array([variant]), alpha=1.0)
        is_trusted = (model.shape.is_binary or model.shape.is_normal) and not found.is_corrected[0]
        return np.nan if is_trusted else float(found.log_p[0])

    def _race(self, test: LocalTest, alive: NDArray, state: State) -> tuple[int | None, float]:
        """The winner among these variants, if any, and its combined log p over the sets seen."""
        combiner = FisherSum(self.settings)
        contenders = race(alive, test, combiner, self.partition, self.settings, state)
        if not len(contenders.alive):
            return None, np.nan
        best = contenders.best
        return int(contenders.alive[best]), fisher_log_p(contenders.chi2[best], contenders.seen)

    def _null(self, k: int, selected: list[int], data: Arrays) -> Fit:
        """The fit of the selected variants in set k. One that it cannot estimate stays at zero."""
        old, null = self._fits.get(k, ([], None))
        if null is None or old != selected:
            start = first_guess(self.partition.trait.family, data.y, len(data.x))
            if null and _is_good_start(null):
                start = carry_over(null.parameters, old, selected)
            null = fit_estimable(self.partition.trait.family, data, start)
            if not null.free.all() and start[~null.free].any():
                null = fit_estimable(null.family, data, start * null.free)
            self._fits[k] = list(selected), null
        return null

    def _on_grid(
        self, sets: range, alive: NDArray, test: Callable[[range, NDArray], list[NDArray]]
    ) -> NDArray:
        """Run `test` on this rank's sets and features, and put all ranks' results together.

        `test` gives (2, variants) for each set, and the whole is (2, sets, variants).
        """
        grid = self.partition.grid
        own_sets = grid.own_sets(sets)
        own = grid.own_variants(alive)
        block = np.empty((len(own_sets), len(own), 2))
        for span in spans(len(own) if len(own_sets) else 0, VARIANTS_AT_ONCE):
            block[:, span] = np.transpose(test(own_sets, own[span]), (0, 2, 1))
        return np.moveaxis(grid.assemble(block, sets, len(alive)), 2, 0)

    def forward_tests(self, selected: list[int], sets: range, alive: NDArray) -> NDArray:
        """Likelihood-ratio tests of adding each variant to the selected ones, in each set."""

        def test(own_sets: range, variants: NDArray) -> list[NDArray]:
            model = self.partition.design(selected).loaded()
            batches = [
                self.partition.columns(variants[s]).decoder()
                for s in spans(len(variants), CANDIDATES)
            ]

            def in_set(k: int) -> NDArray:
                data = self.partition.local(model, k)
                null = self._null(k, selected, data)
                chi2s = []
                for decode in batches:
                    data = replace(data, g=decode(self.partition.ranges[k]))
                    chi2s.append(likelihood_ratio_test(null, data, score_test(null, data)).chi2)
                chi2 = np.concatenate(chi2s) / self._variance_ratio[variants]
                return _local_result(null.family, chi2, null.n, null.residual_df - 1)

            return self.partition.workers.map(in_set, own_sets)

        return self._on_grid(sets, alive, test)

    def backward_tests(self, selected: list[int], sets: range, alive: NDArray) -> NDArray:
        """Likelihood-ratio tests of each selected variant given the others, in each set."""
        model = self.partition.design(selected).loaded()

        def in_set(variants: NDArray, k: int) -> NDArray:
            data = self.partition.local(model, k)
            full = self._null(k, selected, data)
            columns = len(model.fixed) + np.array([selected.index(v) for v in variants])
            chi2 = removal_test(full, data, columns) / self._variance_ratio[variants]
            return _local_result(full.family, chi2, full.n, full.residual_df)

        def test(own_sets: range, variants: NDArray) -> list[NDArray]:
            return self.partition.workers.map(partial(in_set, variants), own_sets)

        return self._on_grid(sets, alive, test)

    def score_tests(self, selected: list[int], sets: range, alive: NDArray) -> NDArray:
        """Score tests, for a Run's first iteration: each rank reads its own range of the file."""
        partition = self.partition
        comm = partition.workers.comm
        family = partition.trait.family
        sample_vectors, dfs = self._sample_vectors(selected, sets)
        samples = partition.trait.samples[np.concatenate([partition.sets[k] for k in sets])]
        own = comm.own(alive)
        local = np.empty((2, len(sets), len(own)))
        for span in spans(len(own), BLOCK_ROWS):
            columns = partition.problem.columns[own[span]]
            chi2 = columns.take(samples).score_sums(sample_vectors, _score_chi2)
            chi2 /= self._variance_ratio[own[span]]
            for i, k in enumerate(sets):
                local[:, i, span] = _local_result(family, chi2[i], len(partition.sets[k]), dfs[i])
        return comm.join(local, axis=2)

    def _sample_vectors(self, selected: list[int], sets: range) -> tuple[SampleVectors, list[int]]:
        """The vectors that give a score test in each set, and each test's degrees of freedom.

        They are the weights, the score residuals and the whitened columns of each set's own null
        model, (2 + parameters, samples), with the sets end to end.
        """
        partition = self.partition
        grid = partition.grid
        model = partition.design(selected).loaded()

        def in_set(k: int) -> tuple[int, NDArray, int]:
            data = partition.local(model, k)
            null = self._null(k, selected, data)
            residuals = null.residuals(data.chunk)
            vectors = np.vstack([residuals.weight, residuals.score, residuals.mix(null.whitener)])
            return k, vectors, null.residual_df - 1

        own_sets = grid.own_sets(sets)[grid.column :: grid.columns]
        by_rank = partition.workers.comm.gather(partition.workers.map(in_set, own_sets))
        by_set = sorted(chain.from_iterable(by_rank), key=itemgetter(0))
        stacked = np.hstack([vectors for _, vectors, _ in by_set])
        dfs = [df for _, _, df in by_set]
        ends = np.cumsum([len(partition.sets[k]) for k in sets]).tolist()
        ranges = list(map(slice, [0, *ends], ends))
        return SampleVectors(stacked[0], stacked[1:], ranges), dfs
