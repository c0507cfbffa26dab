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

BATCH_GROWTH = 4  # The leader is fitted alone, and each batch after it is so many times larger.
NEAR_ALPHA = 1e-6  # In log p. A bound this close to alpha does not spare a variant its test.
MOST_LOG_P = -1e-9  # For a log p that is a divisor.


class Tested(NamedTuple):
    variant: int
    log_p: float
    parameters: NDArray  # A start for the fit of the model that results.


class _Entry(NamedTuple):
    """A candidate's test for entry, and what ranks it among the others."""

    tested: Tested
    chi2: float  # The likelihood ratio, scaled as its log p was by any correction.


class ExactModel:
    """A model fitted on all samples, and tests of one variant more or fewer."""

    def __init__(
        self,
        partition: Partition,
        variants: list[int],
        start: NDArray | None = None,
        tolerance: float = LOOSE,
        gram: NDArray | None = None,
    ) -> None:
        self.partition = partition
        self.variants = list(variants)
        self.tolerance = tolerance
        self.fit: Fit = partition.fit(variants, start, tolerance, gram)
        self.refused: dict[int, float] = {}  # The log p of each candidate that a correction failed.
        self._corrected: dict[int, float] = {}  # By a member's place.

    @cached_property
    def vectors(self) -> NDArray:
        """(3, this rank's samples): the weights W, the score residuals r, and a whitened vector.

        That is the last row of AZ'W (see `scan.scores`), with Z the model's columns. The square of
        its product with a variant g is what the last column took from g's variance V.
        """

        def vectors(chunk: Chunk) -> NDArray:
            residuals = self.fit.residuals(chunk)
            newest = residuals.mix(self.fit.whitener[-1:])
            return np.vstack([residuals.weight, residuals.score, newest], dtype=np.float32)

        return self.partition.design(self.variants).collect(vectors)

    @cached_property
    def shape(self) -> ResidualShape:
        """The dispersion and tails of the model's residuals, over all ranks' samples."""
        weight, residual, _ = self.vectors
        parts = self.partition.workers.comm.gather(PowerSums.of(residual, weight))
        return ResidualShape.of(self.fit, PowerSums.pooled(parts[: self.partition.grid.rows]))

    def changed_to(self, variants: list[int], tolerance: float = LOOSE) -> "ExactModel":
        """The model of these variants, fitted from this one's parameters."""
        start = carry_over(self.fit.parameters, self.variants, variants)
        return ExactModel(self.partition, variants, start, tolerance)

    def scores(self, candidates: NDArray) -> Scores:
        """U and V of each candidate, given the model."""
        parts = [
            tests.score_test(self.fit, self.partition.design(self.variants, candidates[span]))
            for span in spans(len(candidates), 2 * CANDIDATES)
        ]
        none = np.empty(0)
        parts.append(Scores(none, none, none, none, np.empty((0, len(self.fit.parameters)))))
        return Scores(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def ceiling(self, candidates: Variants, score: NDArray, variance: NDArray) -> NDArray:
        """(candidates,): the largest chi-squared that the exact test can give, from U and V."""
        problem = self.partition.problem
        ratio = tests.ceiling(self.fit, score, variance, problem.columns[candidates].max_deviation)
        return score**2 / variance * ratio / self._understatement(candidates, variance)

    def _understatement(self, candidates: Variants, variance: NDArray) -> NDArray:
        """The least that a chi-squared on all samples can be, over that on the called ones."""
        problem = self.partition.problem
        intercept = self.fit.family.extra  # Its place among the parameters.
        missing = 1 - problem.columns.summary.called[candidates] / self.fit.n
        # The intercept's whitener is 1 / sqrt(sum of W), and that sum stands in for g'Wg.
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
        queue = self._by_promise(candidates, scores)
        bar = self.fit.critical(alpha)  # The chi-squared to beat.
        passed: list[_Entry] = []
        count = 1
        while len(queue := queue[ceiling[queue] >= bar * (1 - TIE)]) and (thorough or not passed):
            batch = queue[:count]
            queue = queue[count:]
            count = min(BATCH_GROWTH * count, CANDIDATES)
            for entry in self._test(candidates[batch], scores[batch], alpha):
                if entry.tested.log_p <= np.log(alpha):
                    passed.append(entry)
                    bar = max(bar, entry.chi2)
        if not passed:
            return None
        passed.sort(key=lambda entry: entry.tested.variant)
        best = tests.first_best(np.array([entry.chi2 for entry in passed]))
        return passed[best].tested

    def _by_promise(self, candidates: NDArray, scores: Scores) -> NDArray:
        """The candidates' places by falling U^2 / V. Of those tied at the top, the first leads."""
        variance = scores.variance * self.partition.problem.imbalance.variance_ratio[candidates]
        return tests.by_falling(np.nan_to_num(scores.score**2 / variance))

    def _test(self, candidates: NDArray, scores: Scores, alpha: float) -> list[_Entry]:
        """Each candidate's likelihood-ratio test, corrected if need be where it might pass."""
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
        rescaled = fits.chi2 * corrected / np.minimum(log_p, MOST_LOG_P)
        chi2 = np.where(np.isnan(corrected), fits.chi2, rescaled)
        log_p = np.where(np.isnan(corrected), log_p, corrected)
        results = zip(candidates.tolist(), log_p.tolist(), fits.parameters, strict=True)
        return list(map(_Entry, map(Tested._make, results), chi2.tolist()))

    def corrected_entry(self, candidates: NDArray, scores: Scores, chi2: NDArray) -> NDArray:
        """The corrected log p of each candidate whose likelihood ratio would mislead. Else NaN."""
        if not len(candidates):
            return np.empty(0)
        trials = corrections.Trials(candidates, scores, np.zeros(len(candidates)), chi2.take)
        return corrections.corrected_log_p(
            self.partition, self.variants, self.fit, self.shape, trials
        )

    @property
    def corrected_members(self) -> NDArray:
        """The corrected log p of each of the model's variants, given the others, or NaN."""
        return self.corrected(np.arange(len(self.variants)))

    def corrected(self, places: NDArray) -> NDArray:
        """The same, for the variants at these places."""
        if new := [place for place in places.tolist() if place not in self._corrected]:
            self._corrected.update(zip(new, self._correct(np.array(new)).tolist(), strict=True))
        return np.array([self._corrected[place] for place in places.tolist()])

    def _correct(self, places: NDArray) -> NDArray:
        from_end = places - len(self.variants)
        trials = corrections.Trials(
            variants=np.array(self.variants)[places],
            scores=tests.as_candidates(self.fit, from_end),
            effects=self.fit.coefficients[from_end],
            chi2=lambda at: self.removal(places[at]),
        )
        return corrections.corrected_log_p(
            self.partition, self.variants, self.fit, self.shape, trials
        )

    def failing_members(
        self, alpha: float, among: NDArray | None = None
    ) -> tuple[NDArray, NDArray]:
        """The places and log p of the variants that fail alpha given the others, the worst first.

        `among` marks the variants that may be named.
        """
        if not self.variants:
            return np.empty(0, int), np.empty(0)
        at_most = self._most_member_log_p()
        may_fail = np.fmax(at_most, self.corrected_members) > np.log(alpha) - NEAR_ALPHA
        doubtful = np.flatnonzero(may_fail if among is None else may_fail & among)
        doubtful = doubtful[np.argsort(np.array(self.variants)[doubtful])]
        log_p = self.removal_log_p(doubtful)
        order = tests.by_falling(log_p)
        order = order[log_p[order] > np.log(alpha)]
        return doubtful[order], log_p[order]

    def worst_member(self, alpha: float, among: NDArray | None = None) -> Tested | None:
        """The first of the `failing_members`, if there is one."""
        places, log_p = self.failing_members(alpha, among)
        if not len(places):
            return None
        others = np.delete(self.fit.parameters, places[0] - len(self.variants))
        return Tested(self.variants[places[0]], float(log_p[0]), others)

    def _most_member_log_p(self) -> NDArray:
        """A bound on each member's likelihood-ratio log p, from Wald's statistic and no refit."""
        fit = self.fit
        size = len(self.variants)
        beta = fit.coefficients[-size:]
        se = fit.standard_errors[-size:]
        max_deviation = self.partition.problem.columns[self.variants].max_deviation
        least_chi2 = (beta / se) ** 2 / tests.ceiling(fit, beta, np.ones(size), max_deviation)
        return fit.family.log_p(np.sqrt(least_chi2), max(fit.residual_df, 1))

    def worst_corrected(self, alpha: float) -> Tested | None:
        """As `worst_member`, among the variants whose usual test would mislead."""
        return self.worst_member(alpha, among=~np.isnan(self.corrected_members))

    def removal_log_p(self, places: NDArray) -> NDArray:
        """The log p of the variants at these places, each given the rest, corrected if need be."""
        corrected = self.corrected(places)
        return np.where(np.isnan(corrected), self.fit.member_log_p(self.removal(places)), corrected)

    def removal(self, places: NDArray) -> NDArray:
        """The uncorrected likelihood-ratio chi-squared of the variants at these places."""
        design = self.partition.design(self.variants)
        batches = (len(design.fixed) + places[span] for span in spans(len(places), CANDIDATES))
        return np.concatenate([[], *(tests.removal_test(self.fit, design, at) for at in batches)])
