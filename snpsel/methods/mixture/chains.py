"""Markov chains over the effects of a `Regression`, run side by side.

An effect is 0, or normal with one of a ladder of variances, and each of these *classes* has its
chance. A *pass* visits each block: it takes X'r, sweeps over the block a few times with just that
and the block's X'WX, and takes the change of Xb off r. So it costs two products with the genotypes.

All ranks hold the same state and draw the same numbers. They divide only the products' samples.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels import gibbs
from snpsel.methods.mixture.regression import Regression

SWEEPS = 3
DIGITS = 2
# The classes' variances, in units of sigma^2 / n. The last is at least LARGEST of the trait's.
LADDER = np.array([0, 0.2, 2, 20, 200, 2000, 2e4])
LARGEST = 0.1
# A few hundred samples cannot tell the chances, so those begin near the infinitesimal model's. In
# turn each class takes this share of the genetic variance that is left, with at most that share of
# the variants that are left.
FIRST_VARIANCE = 0.8
FIRST_VARIANTS = 0.7
CHANCE_SD = 1.5  # A priori, of each log chance about where it began.
STEPS = (0.3, 0.6)  # Of a full step of Fisher's scoring: the score is noisy in a small cohort,
STEADY = (5000, 20_000)  # and less so as it grows between these sizes.
LEAST_NOISE = 1e-6
OUTGROWN = 4  # The factor by which sigma^2 must fall before the ladder follows it.


class Pass(NamedTuple):
    means: NDArray  # (chains, variants): each effect's mean given the others.
    moments: NDArray  # (chains, classes, classes): the sum of pp' over the variants' P(class).


@dataclass
class Chains:
    """Each array has a row for each chain."""

    effects: NDArray  # b, (chains, variants)
    residuals: NDArray  # r, (chains, samples)
    noise: NDArray  # sigma^2, (chains,)
    variances: NDArray  # (chains, classes)
    chances: NDArray  # (chains, classes)
    first_chances: NDArray
    information: NDArray  # Of the log chances, in recent passes: (chains, classes, classes).

    @classmethod
    def begin(cls, regression: Regression, effects: NDArray, h2: float) -> "Chains":
        """From these effects, with a prior under which the variants explain the share h2."""
        variants = max(int(regression.is_usable.sum()), 1)
        variances = _ladder(1 - h2, regression.df)
        counts = np.zeros(len(variances))
        for k, variance in enumerate(variances[1:], 1):
            wanted = FIRST_VARIANCE * (h2 - counts @ variances) / variance
            counts[k] = min(wanted, FIRST_VARIANTS * (variants - counts.sum()))
        counts[0] = variants - counts.sum()
        effects = effects * regression.is_usable
        rows = len(effects), 1
        return cls(
            effects=effects,
            residuals=regression.left_by(effects),
            noise=np.full(len(effects), 1 - h2),
            variances=np.tile(variances, rows),
            chances=np.tile(counts / variants, rows),
            first_chances=np.tile(counts / variants, rows),
            information=np.zeros((len(effects), len(counts), len(counts))),
        )

    def take(self, which: NDArray) -> "Chains":
        """Copies of some."""
        return Chains(*(array[which] for array in vars(self).values()))

    def h2(self, regression: Regression) -> NDArray:
        """The variance of each one's present genetic values, over that and the noise."""
        genetic = np.square(regression.residuals - self.residuals).sum(axis=1) / regression.df
        return genetic / (genetic + self.noise)

    def advance(
        self, regression: Regression, rng: np.random.Generator, used: NDArray | None = None
    ) -> Pass:
        """Draw every effect anew. `used`, (chains, variants), marks the variants of each chain."""
        levels = regression.levels
        chains = len(self.effects)
        used = np.broadcast_to(True, self.effects.shape) if used is None else used
        residuals = levels.own(self.residuals)
        weights = levels.own(regression.weights)
        most = np.abs(residuals).max(axis=1, initial=0)
        along = np.zeros((len(regression.basis), chains))  # QWXb, for the change in b so far.
        found = Pass(np.zeros(self.effects.shape), np.zeros(self.information.shape))

        def sweep(block: slice, gram: NDArray, scores: NDArray, draws: tuple, k: int) -> NDArray:
            effects = self.effects[k, block].copy()
            gibbs.sweep(
                gram,
                scores[:, k].copy(),
                effects,
                used[k, block] & regression.is_usable[block],
                self.variances[k],
                self.chances[k],
                self.noise[k],
                draws[0][k],
                draws[1][k],
                found.means[k, block],
                found.moments[k],
            )
            return effects - self.effects[k, block]

        for block in regression.blocks:
            scores = levels.products(residuals, DIGITS, block, most)
            scores += regression.loadings[block] @ along
            shape = chains, SWEEPS, len(scores)
            draws = rng.random(shape), rng.standard_normal(shape)
            work = partial(sweep, block, regression.gram(block), scores, draws)
            change = np.array(levels.workers.map(work, range(chains))).T
            change = levels.rounded(change, DIGITS, block)
            self.effects[:, block] += change.T
            along += regression.loadings[block].T @ change
            gibbs.take_off(residuals, levels.combinations(change, DIGITS, block), weights, most)
        self.residuals = regression.off_covariates(levels.joined(residuals))
        return found

    def learn_noise(self, regression: Regression) -> None:
        """sigma^2 = r'r / df. Once a huge effect is out of r, the ladder is moved down to it."""
        self.noise = np.maximum(np.square(self.residuals).sum(axis=1) / regression.df, LEAST_NOISE)
        for variances, noise in zip(self.variances, self.noise, strict=True):
            if (lower := _ladder(noise, regression.df))[1] * OUTGROWN < variances[1]:
                variances[:] = lower

    def learn_chances(self, moments: NDArray) -> None:
        """A step of Fisher's scoring for the log chances, from a `Pass`'s moments.

        A variant's score is p - c, with p its class probabilities and c the chances. EM would take
        hundreds of passes to tell the smallest effects from none. The information is that of
        earlier passes: this one's grows with the score, which would bias the steps in relatives.
        """
        length = np.interp(self.residuals.shape[1], STEADY, STEPS)
        for k, (products, c) in enumerate(zip(moments, self.chances, strict=True)):
            counts = products.sum(axis=0)
            score = counts - counts.sum() * c
            information = products - np.outer(counts, c) - np.outer(c, score)
            away = np.log(c / self.first_chances[k])
            score -= (away - away.mean()) / CHANCE_SD**2
            before = self.information[k] if self.information[k].any() else information
            step = length * np.linalg.solve(before + np.eye(len(c)), score)
            self.information[k] = before + length * (information - before)
            new = c * np.exp(step / max(1, np.abs(step).max()))
            self.chances[k] = new / new.sum()


def _ladder(noise: float, n: int) -> NDArray:
    variances = LADDER * noise / n
    variances[-1] = max(variances[-1], LARGEST)
    return variances
