"""A cohort of haplotype mosaics, made a piece at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.mosaic import GOLDEN, WINDOW, mosaic
from snpsel.parallel.workers import Workers, spans
from snpsel.simulate.panel import Chromosome
from snpsel.streams import Stream

PIECE_BYTES = 2**24
SAMPLES_A_TASK = 2048


@dataclass(frozen=True)
class Copier:
    """Makes the people of one chromosome. A person's genotypes follow from their number alone."""

    chromosome: Chromosome
    ne: float
    seed: np.uint64
    workers: Workers

    @cached_property
    def hazard(self) -> NDArray:
        """Expected switches up to each site, after a leading zero and padded to whole windows."""
        morgans = self.chromosome.morgans()
        expected = 4 * self.ne * (morgans - morgans[0]) / self.chromosome.haplotypes
        return np.pad(expected, (1, -len(morgans) % WINDOW), "edge")

    @property
    def flip_rate(self) -> float:
        k = self.chromosome.haplotypes
        theta = 1 / np.sum(1 / np.arange(1, k))
        return float(theta / (2 * (k + theta)))

    def pieces(
        self, people: NDArray, windows: range, missing_rate: float
    ) -> Iterator[tuple[slice, NDArray]]:
        """Consecutive sites, and their packed calls."""
        n = len(people)
        numbers = 2 * np.pad(people, (0, -n % 32)).astype(np.uint64).repeat(2)
        numbers[1::2] += np.uint64(1)
        seeds, templates = _scramble(self.seed + numbers * GOLDEN), np.full(len(numbers), -1)
        site_bytes = len(seeds) // 8 + 2 * self.chromosome.haplotypes
        step = max(1, PIECE_BYTES // (WINDOW * site_bytes))
        for first in windows[::step]:
            panel = self.chromosome.words(slice(first, min(first + step, windows.stop)))
            out = self._piece(np.ascontiguousarray(panel), first, seeds, templates, missing_rate)
            sites = slice(first * WINDOW, min(first * WINDOW + len(out), self.chromosome.sites))
            out = out[: sites.stop - sites.start, : -(-n // 4)]
            out[:, -1] &= 0xFF >> 2 * (-n % 4)
            yield sites, out

    def _piece(
        self, panel: NDArray, first: int, seeds: NDArray, templates: NDArray, missing: float
    ) -> NDArray:
        out = np.empty((len(panel) * WINDOW, len(seeds) // 8), np.uint8)
        hazard, rates = self.hazard, (self.flip_rate, float(missing))
        self.workers.map(
            lambda s: mosaic(
                panel, first, hazard, seeds[s], templates[s], *rates, out, s.start // 8
            ),
            spans(len(seeds), 2 * SAMPLES_A_TASK),
        )
        return out


def _scramble(x: NDArray) -> NDArray:
    """Far-apart seeds from consecutive ones, so that no two haplotypes share a stream."""
    for _ in range(2):
        x = (x ^ (x >> np.uint64(32))) * GOLDEN
    return x ^ (x >> np.uint64(32))


def copiers(panel: list[Chromosome], ne: float, seed: int, workers: Workers) -> Iterator[Copier]:
    seeds = Stream.MOSAICS.generator(seed).integers(2**63, size=len(panel), dtype=np.uint64)
    return (
        Copier(chromosome, ne, own, workers) for chromosome, own in zip(panel, seeds, strict=True)
    )


def own_windows(panel: list[Chromosome], workers: Workers) -> list[range]:
    """This rank's even share of the genome, as windows of each chromosome."""
    counts = [-(-chromosome.sites // WINDOW) for chromosome in panel]
    share, starts = workers.comm.own_part(sum(counts)), np.cumsum([0, *counts]).tolist()
    return [
        range(max(share.start - start, 0), min(share.stop - start, count))
        for start, count in zip(starts, counts, strict=False)
    ]
