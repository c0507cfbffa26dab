"""Data from a random Bayesian network with a binary target (PFBP paper, Appendix B)."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from snpsel.options.simulate import NetworkOptions
from snpsel.parallel.workers import spans
from snpsel.streams import Stream

# A batch has about so many values, within limits on its samples. The pilot sample is one batch.
VALUES_AT_ONCE = 2**27
LEAST_BATCH = 1024
LARGEST_BATCH = 2**15
WEIGHT_RANGE = (0.1, 1)  # Of the size of an edge's weight, which is uniform. Its sign is random.
FREQUENCY_RANGE = (0.1, 0.5)  # Of a node's allele frequency with --as-genotypes, which is uniform.


class Network:
    """A node is a weighted sum of its parents plus normal noise, and is then standardised.

    Nodes are in topological order, with the target in the middle. It is 1 above a threshold.
    Parents are correlated, so each node's mean and variance are measured on a large pilot sample.
    """

    def __init__(self, options: NetworkOptions) -> None:
        self.options = options
        self.size = options.features + 1
        self.target = (self.size - 1) // 2
        batch = int(np.clip(VALUES_AT_ONCE // self.size, LEAST_BATCH, LARGEST_BATCH))
        self.batch = batch // 4 * 4  # Whole bytes of a .bed.
        rng = Stream.NETWORK.generator(options.seed)
        chance = min(options.connectivity / (self.size - 1), 1)
        counts = rng.binomial(np.arange(self.size), chance)
        self.parents = [
            np.sort(rng.choice(j, count, replace=False)) for j, count in enumerate(counts)
        ]
        self.weights = [
            rng.uniform(*WEIGHT_RANGE, count) * rng.choice([-1, 1], count) for count in counts
        ]
        self.frequency = rng.uniform(*FREQUENCY_RANGE, self.size)
        self._mean = np.zeros(self.size)
        self._sd = np.ones(self.size)
        self._threshold = 0.0
        self._draw(self.batch, rng, is_pilot=True)

    def _draw(self, n: int, rng: np.random.Generator, is_pilot: bool = False) -> NDArray:
        """n samples, as (nodes, samples). The pilot also sets the means, sds and threshold.

        With --as-genotypes a node is cut at the normal quantiles of Hardy-Weinberg proportions.
        """
        values = rng.standard_normal((self.size, n), np.float32)
        values *= self.options.noise_sd
        for j, row in enumerate(values):
            row += self._effects(j).astype(np.float32) @ values[self.parents[j]]
            if is_pilot:
                self._mean[j] = row.mean()
                self._sd[j] = row.std()
            row -= self._mean[j]
            row /= self._sd[j]
            if j == self.target:
                if is_pilot:
                    self._threshold = float(np.quantile(row, 1 - self.options.prevalence))
                row[:] = row > self._threshold
            elif self.options.as_genotypes:  # Cut here, so that children depend on what users see.
                p = self.frequency[j]
                row[:] = np.searchsorted(ndtri([(1 - p) ** 2, 1 - p**2]), row)
        return values

    def _effects(self, j: int) -> NDArray:
        """The effect on node j of one unit of each parent.

        The weights are for standardised parents, so an allele count's is over sqrt(2p(1 - p)).
        """
        parents = self.parents[j]
        if not self.options.as_genotypes:
            return self.weights[j]
        p = self.frequency[parents]
        return self.weights[j] / np.where(parents == self.target, 1, np.sqrt(2 * p * (1 - p)))

    def sample(self, n: int) -> Iterator[tuple[slice, NDArray]]:
        """n samples, a batch at a time: their span, and their values as (nodes, samples)."""
        rng = Stream.NETWORK_SAMPLES.generator(self.options.seed)
        for span in spans(n, self.batch):
            yield span, self._draw(span.stop - span.start, rng)

    @property
    def names(self) -> list[str]:
        return ["T" if j == self.target else f"X{j + (j < self.target)}" for j in range(self.size)]

    def edges(self) -> tuple[NDArray, NDArray, NDArray]:
        """From, to, and the effect of one unit on the standardised child before any cut."""
        children = np.repeat(np.arange(self.size), [len(parents) for parents in self.parents])
        effects = np.concatenate([self._effects(j) / self._sd[j] for j in range(self.size)])
        return np.concatenate(self.parents), children, effects

    def blanket(self) -> dict[int, str]:
        """The target's Markov blanket, each node with its nearest role."""
        children = [j for j, parents in enumerate(self.parents) if self.target in parents]
        roles = {int(node): "spouse" for child in children for node in self.parents[child]}
        roles |= dict.fromkeys(children, "child")
        roles |= dict.fromkeys(self.parents[self.target].tolist(), "parent")
        return {node: roles[node] for node in sorted(roles) if node != self.target}
