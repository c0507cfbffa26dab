"""A population's own panel: the common one, and many copies of a few *founders*.

A founder is a mosaic of the common panel, so it carries the panel's LD. If m founders make up the
fraction s of a panel, an allele's frequency there has mean p and variance p (1 - p) s^2 / m. So
Hudson's Fst between two populations is s^2 / m.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.mosaic import WINDOW

MOST_FOUNDERS = 16
FOUNDER_FRACTION = 0.5  # There are as many founders as keep s below it, and at least one.
FOUNDER_MORGANS = 0.005  # The mean length that a founder copies from one haplotype.
LEAST_SLOTS = 1000  # A smaller panel is repeated, so that whole copies can make up s.


@dataclass(frozen=True)
class Founder:
    starts: NDArray  # (stretches,): the first site of each, ascending from 0.
    templates: NDArray  # (stretches,): the haplotype that each is copied from.

    @classmethod
    def draw(cls, morgans: NDArray, haplotypes: int, rng: np.random.Generator) -> "Founder":
        switches = rng.poisson((morgans[-1] - morgans[0]) / FOUNDER_MORGANS)
        places = rng.uniform(morgans[0], morgans[-1], min(switches, len(morgans)))
        starts = np.union1d([0], np.searchsorted(morgans, places))
        return cls(starts, rng.integers(haplotypes, size=len(starts)))

    def words(self, panel: NDArray, first: int) -> NDArray:
        """Its alleles, (windows,), in the windows of `panel`, which begin at window `first`."""
        sites = np.arange(first * WINDOW, (first + len(panel)) * WINDOW).reshape(-1, WINDOW)
        templates = self.templates[np.searchsorted(self.starts, sites, "right") - 1]
        bits = np.uint64(1) << np.arange(WINDOW, dtype=np.uint64)
        return np.bitwise_or.reduce(np.take_along_axis(panel, templates, axis=1) & bits, axis=1)


@dataclass(frozen=True)
class Drift:
    """One population's, on one chromosome."""

    founders: list[Founder]
    repeats: int  # Of the common panel.
    copies: int  # Of all founders together.

    @classmethod
    def draw(
        cls, fst: float, morgans: NDArray, haplotypes: int, rng: np.random.Generator
    ) -> "Drift":
        if not fst:
            return cls([], 1, 0)
        count = int(np.clip(FOUNDER_FRACTION**2 / fst, 1, MOST_FOUNDERS))
        fraction = np.sqrt(count * fst)
        repeats = -(-LEAST_SLOTS // haplotypes)
        copies = round(repeats * haplotypes * fraction / (1 - fraction))
        return cls([Founder.draw(morgans, haplotypes, rng) for _ in range(count)], repeats, copies)

    def panel(self, common: NDArray, first: int) -> NDArray:
        """(windows, slots), from the common panel's (windows, haplotypes) from window `first`."""
        founders = [founder.words(common, first)[:, None] for founder in self.founders]
        copied = (
            [np.hstack(founders)[:, np.arange(self.copies) % len(founders)]] if founders else []
        )
        return np.ascontiguousarray(np.hstack([common] * self.repeats + copied))
