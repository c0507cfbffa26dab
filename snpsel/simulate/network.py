"""Data from a random Bayesian network with a binary target (PFBP paper, Appendix B)."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from snpsel.options.simulate import NetworkOptions
from snpsel.parallel.workers import spans
from snpsel.streams import Stream

VALUES_AT_ONCE = 2**27


class Network:
    """Nodes are in topological order, with the target in the middle.

    Parents are correlated, so each node's mean and variance are measured on a large pilot sample.
    """

    def __init__(self, options: NetworkOptions) -> None:
        self.options, self.size = options, options.features + 1
        self.target = (self.size - 1) // 2
        self.batch = int(np.clip(VALUES_AT_ONCE // self.size, 1024, 2**15)) // 4 * 4
        rng = Stream.NETWORK.generator(options.seed)
        chance = min(options.connectivity / (self.size - 1), 1)
        counts = rng.binomial(np.arange(self.size), chance)
        self.parents = [
            np.sort(rng.choice(j, count, replace=False)) for j, count in enumerate(counts)
        ]
        self.weights = [rng.uniform(0.1, 1, count) * rng.choice([-1, 1], count) for count in counts]
        self.frequency = rng.uniform(0.1, 0.5, self.size)
        self._mean, self._sd, self._threshold = np.zeros(self.size), np.ones(self.size), 0.0
        self._draw(self.batch, rng, is_pilot=True)

    def _draw(self, n: int, rng: np.random.Generator, is_pilot: bool = False) -> NDArray:
        values = rng.standard_normal((self.size, n), np.float32)
        values *= self.options.noise_sd
        for j, row in enumerate(values):
            row += self._effects(j).astype(np.float32) @ values[self.parents[j]]
            if is_pilot:
                self._mean[j], self._sd[j] = row.mean(), row.std()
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
        """The weights are for standardised parents, which allele counts are not."""
        parents = self.parents[j]
        if not self.options.as_genotypes:
            return self.weights[j]
        p = self.frequency[parents]
        return self.weights[j] / np.where(parents == self.target, 1, np.sqrt(2 * p * (1 - p)))

    def sample(self, n: int) -> Iterator[tuple[slice, NDArray]]:
        """A batch at a time: (nodes, samples)."""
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
        roles |= dict.fromkeys(children, "child") | dict.fromkeys(
            self.parents[self.target].tolist(), "parent"
        )
        return {node: roles[node] for node in sorted(roles) if node != self.target}
