"""The race of pooled mode: one null model, whose score test is a sum over the Sample Sets.

With the model's residuals r and weights W, set k gives a variant g the score U_k = g_k'r_k and the
variance V_k = g_k'W_k g_k * unexplained. The test is sum(U_k)**2 / sum(V_k). It only ranks.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.models.glm import Glm
from snpsel.methods.models.partition import MOST_SETS
from snpsel.methods.select.pfbp.race import race
from snpsel.methods.select.pfbp.state import State
from snpsel.options.analysis import PfbpSettings
from snpsel.stats import bootstrap
from snpsel.stats.candidates import WIDEST_RATIO
from snpsel.stats.fit import COLLINEAR

FINALISTS = 16  # With Early Stopping, at most this many go from a race to the exact test.
FINALIST_CHI2 = 0.8  # Each needs this fraction of the leader's chi-squared.
# A variant is tested again exactly if the newcomer explains this fraction of its variance left.
NEIGHBOUR = 0.1
LEAST_VARIANCE = 1e-10  # A variant can be constant in some sets, and its variance is a divisor.


def default_set_size(n: int) -> int:
    """Samples in a set, for n in all. It bears on speed only, and 120 sets make four Groups."""
    return max(int(np.clip(n // 120, 128, 1024)), n // MOST_SETS)


class PooledRace:
    """The `stepwise.Race` of a GLM."""

    def __init__(self, sets: int, settings: PfbpSettings) -> None:
        self.sets = sets
        self.settings = settings

    def finalists(self, model: Glm, state: State, first: bool) -> NDArray:
        """A race's leaders, and the neighbours in LD of the variant that was added last."""
        if not len(state.remaining):
            return state.remaining
        settings = self.settings
        local = LocalScores(model, state, settings.sets_per_group)
        neighbours = state.remaining[:0] if first else local.allow_for_newcomer()
        # Early Dropping spares a variant whose likelihood ratio could pass alpha.
        threshold = min(
            model.critical(settings.drop_alpha), model.critical(settings.alpha) / WIDEST_RATIO
        )
        combiner = PooledSum(settings, self.sets, threshold)
        alive = np.setdiff1d(state.remaining, neighbours)
        contenders = race(alive, local.test, combiner, model.partition, settings, state)
        if settings.early_stop and len(contenders.alive):
            chi2 = contenders.chi2
            leaders = np.argsort(-chi2, kind="stable")[:FINALISTS]
            contenders = contenders.only(leaders[chi2[leaders] >= FINALIST_CHI2 * chi2.max()])
        return np.union1d(contenders.alive, neighbours)


class LocalScores:
    """The Remaining variants' U_k and V_k, for one iteration."""

    def __init__(self, model: Glm, state: State, sets_per_group: int) -> None:
        self.partition = model.partition
        self.state = state
        # The last whitened vector, AZ'W. Its product with g is what the newcomer took from g's V.
        (newest,) = model.mix(model.fit.whitener[-1:])
        vectors = np.array([model.residuals.score, newest])
        ranges = list(self.partition.ranges.values())
        self.sample_vectors = SampleVectors(model.residuals.weight, vectors, ranges)
        # The first Group's sums serve both `allow_for_newcomer` and `test`.
        self._first_group = range(min(sets_per_group, len(self.partition.sets)))
        self._variants = state.remaining
        self._first_sums = self._sums(self._first_group, state.remaining)

    def _sums(self, sets: range, variants: NDArray) -> NDArray:
        """(3, sets, variants): g'Wg, g'r, and g's product with the newest direction."""
        grid = self.partition.grid
        own_sets = grid.own_sets(sets)
        start = own_sets.start // grid.rows  # Its place among this rank's sets.
        sample_vectors = self.sample_vectors.over(slice(start, start + len(own_sets)))
        columns = self.partition.columns(grid.own_variants(variants))
        block = columns.score_sums(sample_vectors)
        return np.moveaxis(grid.assemble(block.astype(np.float32), sets, len(variants)), 2, 0)

    def allow_for_newcomer(self) -> NDArray:
        """Lower `state.unexplained` by what the variant added last explains: one Gram-Schmidt step.

        That fraction is (g'd)**2 / g'Wg for the newest direction d, with both sums scaled up from
        the first Group. Returns the newcomer's neighbours in LD, for which an estimate will not do.
        """
        unexplained = self.state.unexplained
        squares, _, products = self._first_sums.sum(axis=1, dtype=float)
        in_first_group = products**2 / np.maximum(squares, LEAST_VARIANCE)
        explained = in_first_group * len(self.partition.sets) / len(self._first_group)
        testable = unexplained >= COLLINEAR
        neighbours = self.state.remaining[testable & (explained > NEIGHBOUR * unexplained)]
        unexplained[testable] = np.maximum(unexplained - explained, COLLINEAR)[testable]
        return neighbours

    def test(self, sets: range, alive: NDArray) -> NDArray:
        """(2, sets, variants): U_k and V_k. A variant collinear with the model has U_k = 0."""
        if sets == self._first_group:
            squares, score, _ = self._first_sums[:, :, np.searchsorted(self._variants, alive)]
        else:
            squares, score, _ = self._sums(sets, alive)
        unexplained = self.state.unexplained[np.searchsorted(self.state.remaining, alive)]
        ratio = self.partition.problem.scan.missingness.variance_ratio[alive]
        variance = np.maximum(squares * np.maximum(unexplained, COLLINEAR) * ratio, LEAST_VARIANCE)
        return np.array([score * (unexplained >= COLLINEAR), variance], np.float32)


@dataclass(frozen=True)
class PooledSum:
    """The seen sets' parts, with the unseen ones drawn from them, add up to the whole test."""

    settings: PfbpSettings
    sets: int
    threshold: float  # For Early Dropping.

    def weights(self, seen: int) -> NDArray:
        settings = self.settings
        return bootstrap.looking_ahead(seen, self.sets, settings.bootstraps, settings.seed)

    def chi2(self, weights: NDArray, local: NDArray) -> NDArray:
        """sum(w_k U_k)**2 / sum(w_k V_k), (rows of weights, variants)."""
        scores = local[0]
        variances = local[1]
        chi2 = np.dot(weights, scores)
        chi2 *= chi2
        chi2 /= np.dot(weights, variances)
        return chi2

    def loglik(self, weights: NDArray, local: NDArray) -> NDArray:
        """The gain in log-likelihood by its quadratic expansion, U**2 / 2V."""
        return self.chi2(weights, local) / 2

    def dropping_threshold(self, seen: int) -> float:
        return self.threshold
