"""The variants of other chromosomes that a test must hold.

The random effect stands for the selected variants of other chromosomes. But one, h, that is both
strong and correlated with the tested variant g, as in inbred lines, shifts its z by

    effect of h * h'Pg / sqrt(sigma^2 g'Pg).

Where that is large, h is *linked* to g. In a steady system the approximation finds the suspects.
It overstates h'Pg, since h is in LD with the system's markers, so a solve decides.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.select.related.metric import Metric

LINKED = 1.0  # The shift in a variant's z, by another chromosome's variant, that links the two.


class Links:
    """Among the variants that have entered. `effects` are every variant's marginal ones."""

    def __init__(self, metric: Metric, effects: NDArray, dispersions: NDArray) -> None:
        self.metric = metric
        self._effects = np.nan_to_num(effects)
        self._dispersions = dispersions  # sigma^2, (systems,)
        self._sd: dict[int, float] = {}  # Of each one's score.
        self._linked: dict[int, set[int]] = {}

    def __getitem__(self, variant: int) -> set[int]:
        return self._linked[variant]

    def enter(self, variants: Iterable[int]) -> None:
        """Compare those that are new with each other and with the rest, both ways."""
        metric = self.metric
        old = np.array(list(self._linked), int)
        new = sorted(set(variants) - self._linked.keys())
        if not new:
            return
        everyone = np.append(new, old).astype(int)
        old_sd = np.array([self._sd[v] for v in old.tolist()])
        suspects = set(old[~metric.is_steady[metric.systems[old]]].tolist())
        for system, own in metric.by_system(new).items():
            for batch in (own[span] for span in metric.batches(len(own))):
                products = metric.sums(everyone, metric.times(system, batch))
                information = products[np.searchsorted(new, batch), np.arange(len(batch))]
                sd = np.sqrt(self._dispersions[system] * information)
                self._sd.update(zip(batch, sd.tolist(), strict=True))
                self._linked.update((variant, set()) for variant in batch)
                ahead = self._are_linked(batch, sd, everyone, products.T)
                suspects.update(np.array(batch)[ahead.any(axis=1)].tolist())
                back = self._are_linked(old, old_sd, batch, products[len(new) :])
                suspects.update(old[back.any(axis=1)].tolist())
        self._confirm(suspects & set(new), everyone)
        self._confirm(suspects - set(new), np.array(new))

    def _are_linked(
        self, tested: list[int] | NDArray, sd: NDArray, others: list[int] | NDArray, hpg: NDArray
    ) -> NDArray:
        """From h'Pg. Both that and the result are (tested, others)."""
        systems = self.metric.systems
        is_foreign = systems[tested][:, None] != systems[others]
        return is_foreign & (np.abs(self._effects[others] * hpg) > LINKED * sd[:, None])

    def _confirm(self, suspects: set[int], others: NDArray) -> None:
        metric = self.metric
        metric.solve(suspects)
        for system, own in metric.by_system(suspects).items():
            for batch in (own[span] for span in metric.batches(len(own))):
                products = metric.sums(others, metric.solved(system, batch)).T
                sd = np.array([self._sd[v] for v in batch])
                are_linked = self._are_linked(batch, sd, others, products)
                for variant, marks in zip(batch, are_linked, strict=True):
                    self._linked[variant].update(others[marks].tolist())
