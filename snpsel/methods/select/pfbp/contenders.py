"""The Alive variants of an iteration, and bootstrap tests on them (PFBP paper, section 4).

A local result is a pair of numbers for one variant in one Sample Set. Their meaning is up to the
Combiner: `fisher.FisherSum` or `pooled.PooledSum`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from snpsel.parallel.workers import Workers, spans
from snpsel.stats.candidates import first_best

FIRST_DRAWS = 64  # Most variants that a decision will not take show it within these.
VARIANTS_A_TASK = 256  # One thread's (draws, variants) statistics are this wide.
ROUNDING = 1e-9  # Keeps a whole number of allowed failures from being rounded down.

# From some Sample Sets and variants to their local results: (2, sets, variants).
LocalTest = Callable[[range, NDArray], NDArray]


class Combiner(Protocol):
    """Turns local results into totals, under each row of bootstrap weights."""

    def weights(self, seen: int) -> NDArray:
        """Weights of the sets seen so far, (1 + draws, seen). Row 0 is the data as they are."""

    def chi2(self, weights: NDArray, local: NDArray) -> NDArray:
        """The combined statistic, (rows of weights, variants). More is a smaller p-value."""

    def loglik(self, weights: NDArray, local: NDArray) -> NDArray:
        """The log-likelihood with each variant added, likewise, up to a common constant."""

    def dropping_threshold(self, seen: int) -> float:
        """The `chi2` at or below which Early Dropping counts a variant as independent."""


@dataclass(frozen=True)
class Contenders:
    """The Alive variants, with their results in the sets seen so far."""

    alive: NDArray
    local: NDArray  # (2, sets seen, Alive variants)
    combiner: Combiner
    workers: Workers
    sign: int = 1  # -1 in the backward Phase, where the weakest wins.

    @property
    def seen(self) -> int:
        return self.local.shape[1]

    @property
    def chi2(self) -> NDArray:
        """Each variant's combined statistic on the data as they are."""
        return self.combiner.chi2(self.combiner.weights(self.seen)[:1], self.local)[0]

    @property
    def best(self) -> int:
        """The leader's place in `alive`."""
        return first_best(self.sign * self.chi2)

    def only(self, which: NDArray | list[int]) -> "Contenders":
        return replace(self, alive=self.alive[which], local=self.local[:, :, which])

    def likely(self, holds: Callable[[NDArray, NDArray], NDArray], certainty: float) -> NDArray:
        """Mark the variants for which a claim holds in a fraction `certainty` of the draws or more.

        `holds(weights, local)` gives the claim's truth, (rows of weights, variants). The data as
        they are count as one draw.
        """
        weights = self.combiner.weights(self.seen)
        allowed = len(weights) * (1 - certainty) + ROUNDING
        own = self.workers.comm.own_part(len(self.alive))

        def decide(span: slice) -> NDArray:
            local = self.local[:, :, own][:, :, span]
            failures = np.count_nonzero(~holds(weights[:FIRST_DRAWS], local), axis=0)
            undecided = failures <= allowed
            if undecided.any():
                in_later_draws = holds(weights[FIRST_DRAWS:], local[:, :, undecided])
                failures[undecided] += np.count_nonzero(~in_later_draws, axis=0)
            return failures <= allowed

        parts = self.workers.map(decide, spans(own.stop - own.start, VARIANTS_A_TASK))
        return self.workers.comm.join(np.concatenate([np.empty(0, bool), *parts]))
