"""The posterior mean of the effects: chains are run until they agree, and their passes averaged."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.journal import Journal
from snpsel.methods.mixture.chains import Chains
from snpsel.methods.mixture.regression import Regression
from snpsel.stats.krylov import dots
from snpsel.streams import Stream

# A large cohort needs the fewest passes. A smaller one mixes more slowly, and its passes are quick.
LARGE_COHORT = 30_000
PASSES = (30, 200)  # That are averaged,
BURN_IN = (20, 60)  # after so many that are not.
GROWTH = 0.4  # The power of LARGE_COHORT / n by which both grow.
LONGEST = 5  # Times the burn-in. Beyond this, the passes are not doubled again.
START_H2 = (0.02, 0.9)  # Nearer to 0 or 1, a chain is slow to leave its start.
# The Monte Carlo error that is allowed, as a share of the score's variance or else of the trait's.
SETTLED = 0.05
NEGLIGIBLE = 0.002


@dataclass
class Posterior:
    """The first chains see all samples. Any others each hold some out, for cross-validation."""

    chains: Chains
    is_held_out: NDArray  # (chains, samples)
    burn_in: int
    planned: int  # The passes to average.
    passes: int  # Done so far, with the burn-in.
    halves: NDArray  # (2, chains, variants): sums of conditional means, early and late.
    h2: NDArray  # (chains,), summed likewise, and so is the next.
    moments: NDArray  # (2, chains): the sums over variants of b^2 and of b^4.

    @classmethod
    def begin(
        cls, regression: Regression, effects: NDArray, h2: float, is_held_out: NDArray
    ) -> "Posterior":
        """`effects`, (chains, variants), are where the chains start."""
        longer = max(LARGE_COHORT / regression.levels.n, 1) ** GROWTH
        burn_in, planned = (2 * round(min(a * longer, b) / 2) for a, b in (BURN_IN, PASSES))
        chains = Chains.begin(regression, effects, float(np.clip(h2, *START_H2)))
        sums = np.zeros((2, *effects.shape)), np.zeros(len(effects)), np.zeros((2, len(effects)))
        return cls(chains, is_held_out, burn_in, planned, 0, *sums)

    @property
    def is_whole(self) -> NDArray:
        return self.is_held_out.sum(axis=1) == 0

    @property
    def means(self) -> NDArray:
        """(chains, variants)"""
        return self.halves.sum(axis=0) / self.planned

    @property
    def mean_h2(self) -> float:
        return float(self.h2[self.is_whole].mean() / self.planned)

    @property
    def effective_variants(self) -> float:
        """3 (sum b^2)^2 / sum b^4, which for effects from one normal is their number."""
        second, fourth = self.moments[:, self.is_whole].mean(axis=1) / self.planned
        return min(float(3 * second**2 / fourth), self.halves.shape[2]) if fourth else 0.0

    def error(self, regression: Regression) -> tuple[float, bool]:
        """The Monte Carlo share of the score's variance, and whether that is small enough.

        Each half of each chain counts as a replicate, so a drift shows as well as a disagreement.
        """
        halves = np.concatenate(self.halves[:, self.is_whole]) / (self.planned / 2)
        covariance = regression.covariance(halves)
        score = covariance.mean()
        error = (covariance.diagonal().mean() - score) / (len(halves) - 1)
        return float(error / score) if score else 0.0, bool(
            error <= max(SETTLED * score, NEGLIGIBLE)
        )

    def run(
        self,
        regression: Regression,
        seed: int,
        journal: Journal,
        after_pass: Callable[[], None] = lambda: None,
    ) -> None:
        """Up to the planned number of passes. A held-out trait value is drawn anew for each."""
        chains = self.chains
        while self.passes < self.burn_in + self.planned:
            rng = Stream.GIBBS.generator(seed, self.passes)
            if len((unseen := np.nonzero(self.is_held_out))[0]):
                variance = chains.noise[unseen[0]] * regression.weights[unseen[1]]
                chains.residuals[unseen] = rng.normal(0, np.sqrt(variance))
                chains.residuals = regression.off_covariates(chains.residuals)
            found = chains.advance(regression, rng)
            if (averaged := self.passes - self.burn_in) >= 0:
                self.halves[2 * averaged // self.planned] += found.means
                self.h2 += chains.h2(regression)
                squares = np.square(chains.effects)
                self.moments += [squares.sum(axis=1), dots(squares, squares)]
            chains.learn_noise(regression)
            chains.learn_chances(found.moments)
            self.passes += 1
            journal.progress("Sampling effects", self.passes, self.burn_in + self.planned)
            after_pass()

    def settle(
        self, regression: Regression, seed: int, journal: Journal, after_pass: Callable[[], None]
    ) -> tuple[float, bool]:
        """Run, and for twice as long while the `error` is too large. Returns that."""
        while True:
            self.run(regression, seed, journal, after_pass)
            error, is_settled = self.error(regression)
            if is_settled or self.planned > LONGEST * self.burn_in:
                return error, is_settled
            self.halves = np.array([self.halves.sum(axis=0), np.zeros(self.halves.shape[1:])])
            self.planned *= 2
