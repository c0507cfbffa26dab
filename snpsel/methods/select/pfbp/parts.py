"""The Sample Sets' parts of the pooled score test, and what they foretell of the whole."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.pfbp.state import State
from snpsel.options.analysis import PfbpSettings
from snpsel.stats import bootstrap
from snpsel.stats.fit import COLLINEAR

NEIGHBOUR = 0.1  # A newcomer that explains this much of a variant has it tested again exactly.


class LocalScores:
    """For one iteration. A variant's variance is its sum of squares times its share."""

    def __init__(self, model: ExactModel, state: State, first_group: int) -> None:
        self.partition, self.state = model.partition, state
        stacked = model.vectors
        self.sample_vectors = SampleVectors(
            stacked[0], stacked[1:], list(self.partition.ranges.values())
        )
        self._first = range(min(first_group, len(self.partition.sets)))
        self._variants = state.remaining
        self._first_sums = self._sums(self._first, state.remaining)

    def _sums(self, sets: range, variants: NDArray) -> NDArray:
        """(3, sets, variants): squares, scores, and products with the newest direction."""
        grid = self.partition.grid
        own = grid.own_sets(sets)
        sample_vectors = self.sample_vectors.over(
            slice(own.start // grid.rows, own.start // grid.rows + len(own))
        )
        block = self.partition.columns(variants[grid.own_features(len(variants))]).score_sums(
            sample_vectors
        )
        return np.moveaxis(grid.assemble(block.astype(np.float32), sets, len(variants)), 2, 0)

    def allow_for_newcomer(self) -> NDArray:
        """Update the shares by one Gram-Schmidt step, estimated on the first Group.

        Returns the newcomer's neighbours in LD, for which an estimate will not do.
        """
        unexplained, (squares, _, products) = (
            self.state.unexplained,
            self._first_sums.sum(axis=1, dtype=float),
        )
        explained = (
            products**2 / np.maximum(squares, 1e-10) * len(self.partition.sets) / len(self._first)
        )
        testable = unexplained >= COLLINEAR
        neighbours = self.state.remaining[testable & (explained > NEIGHBOUR * unexplained)]
        unexplained[testable] = np.maximum(unexplained - explained, COLLINEAR)[testable]
        return neighbours

    def test(self, sets: range, alive: NDArray) -> NDArray:
        if sets == self._first:
            squares, score, _ = self._first_sums[:, :, np.searchsorted(self._variants, alive)]
        else:
            squares, score, _ = self._sums(sets, alive)
        unexplained = self.state.unexplained[np.searchsorted(self.state.remaining, alive)]
        ratio = self.partition.problem.imbalance.variance_ratio[alive]
        variance = np.maximum(squares * np.maximum(unexplained, COLLINEAR) * ratio, 1e-10)
        return np.array([score * (unexplained >= COLLINEAR), variance], np.float32)


@dataclass(frozen=True)
class PooledSum:
    """The seen sets' parts, with the unseen ones drawn from them, add up to the whole test."""

    settings: PfbpSettings
    sets: int
    limit: float

    def weights(self, seen: int) -> NDArray:
        return bootstrap.looking_ahead(
            seen, self.sets, self.settings.bootstraps, self.settings.seed
        )

    def chi2(self, weights: NDArray, local: NDArray) -> NDArray:
        score = weights @ local[0]
        score *= score
        score /= weights @ local[1]
        return score

    def loglik(self, weights: NDArray, local: NDArray) -> NDArray:
        return self.chi2(weights, local) / 2

    def independent_below(self, seen: int) -> float:
        return self.limit
