"""A cohort of Li and Stephens mosaics of a panel's k haplotypes, made a piece at a time.

A haplotype copies one of the panel's, its *template*, and now and then switches to another. A
*window* is the run of sites whose alleles fit in one 64-bit word.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.mosaic import WINDOW, mosaic, seed_haplotypes
from snpsel.parallel.workers import Workers, spans
from snpsel.simulate.panel import PAGE, Chromosome
from snpsel.streams import Stream

PIECE_BYTES = 2**24  # About the memory of one piece: its calls, and its part of the panel.
SAMPLES_A_TASK = 2048  # What one thread takes at a time.
FEW_SAMPLES_A_TASK = 512  # The same, in a cohort too small for several such tasks.
SEEDED_AT_ONCE = 2**15  # People whose seeds one thread makes at a time.
SAMPLE_MULTIPLE = 32  # The kernel takes samples in multiples of this.


@dataclass(frozen=True)
class Copier:
    """Makes the people of one chromosome. A person's genotypes follow from their number alone."""

    chromosome: Chromosome
    ne: float  # The effective population size.
    seed: np.uint64
    workers: Workers

    @cached_property
    def hazard(self) -> NDArray:
        """The expected switches up to each site: 4 Ne d / k, at d Morgans from the first.

        It has a leading zero, and is padded to whole windows.
        """
        morgans = self.chromosome.morgans()
        expected = 4 * self.ne * (morgans - morgans[0]) / self.chromosome.haplotypes
        return np.pad(expected, (1, -len(morgans) % WINDOW), "edge")

    @cached_property
    def meiotic_morgans(self) -> NDArray:
        """The expected crossovers in one meiosis up to each site, laid out as `hazard` is."""
        morgans = self.chromosome.morgans()
        expected = self.chromosome.stretch * (morgans - morgans[0])
        return np.pad(expected, (1, -len(morgans) % WINDOW), "edge")

    @property
    def flip_rate(self) -> float:
        """The chance that a copied allele flips: theta / (2 (k + theta)), as in Li and Stephens."""
        k = self.chromosome.haplotypes
        theta = 1 / np.sum(1 / np.arange(1, k))
        return float(theta / (2 * (k + theta)))

    def pieces(
        self, people: NDArray, windows: range, missing_rate: float
    ) -> Iterator[tuple[slice, NDArray]]:
        """Runs of consecutive sites, each with its calls as in a .bed: (sites, bytes)."""
        n = len(people)
        seeds = self._haplotype_seeds(people)
        templates = np.full(len(seeds), -1, np.int32)  # Carried from piece to piece.
        site_bytes = len(seeds) // 8 + 2 * self.chromosome.haplotypes
        step = max(1, PIECE_BYTES // (WINDOW * site_bytes))
        for first in windows[::step]:
            panel = self.panel(first, min(first + step, windows.stop))
            out = self.piece(panel, first, seeds, templates, missing_rate)
            sites = slice(first * WINDOW, min(first * WINDOW + len(out), self.chromosome.sites))
            out = out[: sites.stop - sites.start, : -(-n // 4)]
            out[:, -1] &= 0xFF >> 2 * (-n % 4)  # Clear the calls after the last person's.
            yield sites, out

    def panel(self, first: int, stop: int) -> NDArray:
        """The panel's words in a run of windows, (windows, haplotypes), a page for each task."""
        page = PAGE // WINDOW
        edges = [first, *range(first - first % page + page, stop, page), stop]
        return np.vstack(self.workers.map(self.chromosome.words, starmap(slice, pairwise(edges))))

    def _haplotype_seeds(self, people: NDArray) -> NDArray:
        """Person i has haplotypes 2i and 2i + 1. The people are padded for the kernel."""
        seeds = np.zeros((len(people) + -len(people) % SAMPLE_MULTIPLE, 2), np.uint64)

        def fill(span: slice) -> None:
            seed_haplotypes(self.seed, 2 * people[span], seeds[span])

        self.workers.map(fill, spans(len(people), SEEDED_AT_ONCE))
        return seeds.ravel()

    def seeds_of(self, haplotypes: NDArray) -> NDArray:
        """The seeds of haplotypes with these numbers, in one row."""
        seeds = np.empty((haplotypes.size, 1), np.uint64)
        seed_haplotypes(self.seed, haplotypes.ravel(), seeds)
        return seeds.ravel()

    def piece(
        self, panel: NDArray, first: int, seeds: NDArray, templates: NDArray, missing: float
    ) -> NDArray:
        """The calls in the panel's windows, from window `first` on. A byte has 8 haplotypes."""
        out = np.empty((len(panel) * WINDOW, len(seeds) // 8), np.uint8)
        hazard = self.hazard
        flip_rate = self.flip_rate
        missing_rate = float(missing)

        def copy(span: slice) -> None:
            mosaic(
                panel,
                first,
                hazard,
                seeds[span],
                templates[span],
                flip_rate,
                missing_rate,
                out,
                span.start // 8,
            )

        is_small = len(seeds) // 2 < 2 * SAMPLES_A_TASK
        samples_a_task = FEW_SAMPLES_A_TASK if is_small else SAMPLES_A_TASK
        self.workers.map(copy, spans(len(seeds), 2 * samples_a_task))
        return out


def copiers(panel: list[Chromosome], ne: float, seed: int, workers: Workers) -> Iterator[Copier]:
    seeds = Stream.MOSAICS.generator(seed).integers(2**63, size=len(panel), dtype=np.uint64)
    return (
        Copier(chromosome, ne, own, workers) for chromosome, own in zip(panel, seeds, strict=True)
    )


def own_windows(panel: list[Chromosome], workers: Workers) -> list[range]:
    """This rank's even part of the genome, as windows of each chromosome."""
    counts = [-(-chromosome.sites // WINDOW) for chromosome in panel]
    own = workers.comm.own_part(sum(counts))
    starts = np.cumsum([0, *counts]).tolist()
    return [
        range(max(own.start - start, 0), min(own.stop - start, count))
        for start, count in zip(starts, counts, strict=False)
    ]
