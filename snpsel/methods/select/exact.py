"""The tests that decide: likelihood ratios on all training samples."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.design import CANDIDATES
from snpsel.methods.missing import dilution
from snpsel.methods.select import corrections
from snpsel.methods.select.partition import Partition, Variants, carry_over
from snpsel.parallel.workers import spans
from snpsel.stats import candidates as tests
from snpsel.stats.candidates import TIE, Scores
from snpsel.stats.design import Chunk
from snpsel.stats.fit import LOOSE, Fit
from snpsel.stats.shape import PowerSums, ResidualShape

AT_ONCE = 4


class Tested(NamedTuple):
    variant: int
    log_p: float
    parameters: NDArray  # A start for the fit of the model that results.


class ExactModel:
    """A model fitted on all samples, and tests of one variant more or fewer."""

    def __init__(
        self,
        partition: Partition,
        variants: list[int],
        start: NDArray | None = None,
        tolerance: float = LOOSE,
    ) -> None:
        self.partition, self.variants = partition, list(variants)
        self.fit: Fit = partition.fit(variants, start, tolerance)
        self.refused: dict[int, float] = {}  # The log p of each candidate that a correction failed.

    @cached_property
    def vectors(self) -> NDArray:
        """(3, this rank's samples): weights, score residuals, and what the last variant added."""

        def vectors(chunk: Chunk) -> NDArray:
            left = self.fit.residuals(chunk)
            newest = left.mix(self.fit.whitener[-1:])
            return np.vstack([left.weight, left.score, newest], dtype=np.float32)

        return self.partition.design(self.variants).collect(vectors)

    @cached_property
    def shape(self) -> ResidualShape:
        weight, residual, _ = self.vectors
        parts = self.partition.workers.comm.gather(PowerSums.of(residual, weight))
        return ResidualShape.of(self.fit, PowerSums.pooled(parts[: self.partition.grid.rows]))

    def changed_to(self, variants: list[int], tolerance: float = LOOSE) -> "ExactModel":
        start = carry_over(self.fit.parameters, self.variants, variants)
        return ExactModel(self.partition, variants, start, tolerance)

    def scores(self, candidates: NDArray) -> Scores:
        parts = [
            tests.score_test(self.fit, self.partition.design(self.variants, candidates[span]))
            for span in spans(len(candidates), 2 * CANDIDATES)
        ]
        none = np.empty(0)
        parts.append(Scores(none, none, none, none, np.empty((0, len(self.fit.parameters)))))
        return Scores(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def ceiling(self, candidates: Variants, score: NDArray, variance: NDArray) -> NDArray:
        """The most that the exact test can make of these score statistics."""
        problem = self.partition.problem
        ratio = tests.ceiling(self.fit, score, variance, problem.columns[candidates].max_deviation)
        return score**2 / variance * ratio / self._understatement(candidates, variance)

    def _understatement(self, candidates: Variants, variance: NDArray) -> NDArray:
        """The least that a chi-squared on all samples can be, over that on the called ones."""
        problem, intercept = self.partition.problem, self.fit.family.extra
        missing = 1 - problem.columns.summary.called[candidates] / self.fit.n
        unexplained = np.minimum(variance * self.fit.whitener[intercept, intercept] ** 2, 1)
        unlike = np.minimum(problem.imbalance.variance_ratio[candidates], 1)
        return unlike * (1 - dilution(missing, unexplained))

    def best_addition(
        self, candidates: NDArray, scores: Scores, alpha: float, thorough: bool
    ) -> Tested | None:
        """The candidate with the least p-value, if that reaches alpha.

        Candidates are fitted in order of promise, until one passes or, if `thorough`, until none
        is left that could beat it.
        """
        ceiling = np.nan_to_num(self.ceiling(candidates, scores.score, scores.variance))
        variance = scores.variance * self.partition.problem.imbalance.variance_ratio[candidates]
        chi2 = np.nan_to_num(scores.score**2 / variance)
        queue, bar = np.argsort(-chi2, kind="stable"), self.fit.critical(alpha)
        if len(queue):
            leader = tests.first_best(chi2)
            queue = np.append(leader, queue[queue != leader])
        passed: list[tuple[Tested, float]] = []
        count = 1
        while len(queue := queue[ceiling[queue] >= bar * (1 - TIE)]) and (thorough or not passed):
            batch, queue, count = queue[:count], queue[count:], min(AT_ONCE * count, CANDIDATES)
            for tested, exact in self._test(candidates[batch], scores[batch], alpha):
                if tested.log_p <= np.log(alpha):
                    passed.append((tested, exact))
                    bar = max(bar, exact)
        passed.sort(key=lambda pair: pair[0].variant)
        return (
            passed[tests.first_best(np.array([pair[1] for pair in passed]))][0] if passed else None
        )

    def _test(
        self, candidates: NDArray, scores: Scores, alpha: float
    ) -> list[tuple[Tested, float]]:
        design = self.partition.design(self.variants, candidates)
        fits = tests.likelihood_ratio_test(self.fit, design, scores)
        log_p = self.fit.log_p(fits.chi2)
        is_unlike = self.partition.problem.imbalance.is_unlike[candidates]
        at_best = self.fit.log_p(fits.chi2 / self._understatement(candidates, scores.variance))
        hopeful = np.flatnonzero((at_best <= np.log(alpha)) | is_unlike)
        corrected = np.full(len(candidates), np.nan)
        corrected[hopeful] = self.corrected_entry(
            candidates[hopeful], scores[hopeful], fits.chi2[hopeful]
        )
        failed = corrected > np.log(alpha)
        self.refused.update(zip(candidates[failed].tolist(), corrected[failed], strict=True))
        chi2 = np.where(
            np.isnan(corrected), fits.chi2, fits.chi2 * corrected / np.minimum(log_p, -1e-9)
        )
        log_p = np.where(np.isnan(corrected), log_p, corrected)
        results = zip(candidates.tolist(), log_p.tolist(), fits.parameters, strict=True)
        return list(zip(map(Tested._make, results), chi2.tolist(), strict=True))

    def corrected_entry(self, candidates: NDArray, scores: Scores, chi2: NDArray) -> NDArray:
        """The log p of each candidate whose test, of this strength, would mislead. Else NaN."""
        if not len(candidates):
            return np.empty(0)
        trials = corrections.Trials(candidates, scores, np.zeros(len(candidates)), chi2.take)
        return corrections.corrected_log_p(
            self.partition, self.variants, self.fit, self.shape, trials
        )

    @cached_property
    def corrected_members(self) -> NDArray:
        """The same for each variant of the model, given the others."""
        if not self.variants:
            return np.empty(0)
        places = np.arange(len(self.variants))
        scores = tests.as_candidates(self.fit, places - len(places))
        effects = self.fit.coefficients[places - len(places)]
        trials = corrections.Trials(np.array(self.variants), scores, effects, self.removal)
        return corrections.corrected_log_p(
            self.partition, self.variants, self.fit, self.shape, trials
        )

    def worst_member(self, alpha: float, among: NDArray | None = None) -> Tested | None:
        """The variant with the greatest p-value given the others, if that is over alpha.

        `among` marks the variants that may be named.
        """
        fit, size = self.fit, len(self.variants)
        if not size:
            return None
        beta, se = fit.coefficients[-size:], fit.standard_errors[-size:]
        max_deviation = self.partition.problem.columns[self.variants].max_deviation
        floor = (beta / se) ** 2 / tests.ceiling(fit, beta, np.ones(size), max_deviation)
        at_most = fit.family.log_p(np.sqrt(floor), max(fit.residual_df, 1))
        may_fail = np.fmax(at_most, self.corrected_members) > np.log(alpha) - 1e-6
        doubtful = np.flatnonzero(may_fail if among is None else may_fail & among)
        if not len(doubtful):
            return None
        doubtful = doubtful[np.argsort(np.array(self.variants)[doubtful])]
        log_ps = self.removal_log_p(doubtful)
        worst = tests.first_best(log_ps)
        log_p = float(log_ps[worst])
        if log_p <= np.log(alpha):
            return None
        others = np.delete(fit.parameters, doubtful[worst] - size)
        return Tested(self.variants[doubtful[worst]], log_p, others)

    def worst_corrected(self, alpha: float) -> Tested | None:
        """The same, among the variants whose usual test would mislead."""
        return self.worst_member(alpha, among=~np.isnan(self.corrected_members))

    def removal_log_p(self, places: NDArray) -> NDArray:
        """Of the model's variants at these places, each given all the others."""
        corrected = self.corrected_members[places]
        return np.where(np.isnan(corrected), self.fit.member_log_p(self.removal(places)), corrected)

    def removal(self, places: NDArray) -> NDArray:
        """Their likelihood-ratio strengths, uncorrected."""
        design = self.partition.design(self.variants)
        batches = (len(design.fixed) + places[span] for span in spans(len(places), CANDIDATES))
        return np.concatenate([[], *(tests.removal_test(self.fit, design, at) for at in batches)])
