"""The tests that decide: likelihood ratios on all training samples."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.design import CANDIDATES
from snpsel.methods.partition import Partition, Variants, carry_over
from snpsel.parallel.workers import spans
from snpsel.stats import candidates as tests
from snpsel.stats.binary import saddlepoint_log_p
from snpsel.stats.candidates import TIE, Scores
from snpsel.stats.design import Chunk
from snpsel.stats.fit import LOOSE, Fit

FEW_CASES = 2.0  # V over the squared reach: about the cases, or controls, expected among carriers.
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
        reach = self.partition.problem.columns[candidates].reach
        return score**2 / variance * tests.ceiling(self.fit, score, variance, reach)

    def best_addition(
        self, candidates: NDArray, scores: Scores, alpha: float, thorough: bool
    ) -> Tested | None:
        """The candidate with the least p-value, if that reaches alpha.

        Candidates are fitted in order of promise, until one passes or, if `thorough`, until none
        is left that could beat it.
        """
        ceiling = np.nan_to_num(self.ceiling(candidates, scores.score, scores.variance))
        strength = np.nan_to_num(scores.score**2 / scores.variance)
        queue, bar = np.argsort(-strength, kind="stable"), self.fit.critical(alpha)
        if len(queue):
            leader = tests.first_best(strength)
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
        log_p = self.fit.log_p(fits.strength)
        if self.partition.trait.is_binary:
            few = scores.variance < FEW_CASES * design.candidates.reach**2
            for j in np.flatnonzero(few & (log_p <= np.log(alpha))):
                log_p[j] = np.fmax(log_p[j], self._saddlepoint(int(candidates[j]), scores[j]))
        results = zip(candidates.tolist(), log_p.tolist(), fits.parameters, strict=True)
        return list(zip(map(Tested._make, results), fits.strength.tolist(), strict=True))

    def _saddlepoint(self, variant: int, scores: Scores) -> float:
        def vectors(chunk: Chunk) -> NDArray:
            risk = self.fit.family.mean(self.fit.coefficients @ chunk.x, None)
            return np.array([chunk.g[0] - scores.loadings @ chunk.x, risk])

        own = self.partition.design(self.variants, [variant]).collect(vectors)
        x, risk = np.hstack([part for _, part in self.partition.shared(own)])
        z = np.array([scores.score / np.sqrt(scores.variance)])
        return float(saddlepoint_log_p(z, x[None], risk, np.ones(1))[0])

    def worst_member(self, alpha: float) -> Tested | None:
        """The variant with the greatest p-value given the others, if that is over alpha."""
        fit, size = self.fit, len(self.variants)
        beta, se = fit.coefficients[-size:], fit.standard_errors[-size:]
        reach = self.partition.problem.columns[self.variants].reach
        floor = (beta / se) ** 2 / tests.ceiling(fit, beta, np.ones(size), reach)
        df = max(fit.residual_df, 1)
        doubtful = np.flatnonzero(fit.family.log_p(np.sqrt(floor), df) > np.log(alpha) - 1e-6)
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

    def removal_log_p(self, places: NDArray) -> NDArray:
        """Of the model's variants at these places, each given all the others."""
        design = self.partition.design(self.variants)
        batches = (len(design.fixed) + places[span] for span in spans(len(places), CANDIDATES))
        strength = np.concatenate(
            [tests.removal_test(self.fit, design, batch) for batch in batches]
        )
        family, df = self.fit.family, max(self.fit.residual_df, 1)
        return family.log_p(family.statistic(strength, self.fit.n, df), df)
