"""A cohort of populations and sibships.

A sibship's two parents are mosaics of its population's panel, and are not in the cohort. Their
haplotypes can meet in four ways. Each way is made as an ordinary person would be, and at each site
a child has the calls of the way that its two meioses choose. All is done on packed words.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.calls import pack
from snpsel.kernels.mosaic import WINDOW
from snpsel.parallel.workers import spans
from snpsel.simulate.drift import LEAST_SLOTS, Drift
from snpsel.simulate.genotypes import PIECE_BYTES, SAMPLE_MULTIPLE, Copier
from snpsel.simulate.pedigree import Pedigree
from snpsel.streams import Stream

PEOPLE_AT_ONCE = 2**15  # In a batch. A seed's crossovers depend on this number.
# The father's and the mother's haplotype in each way, among the sibship's four.
WAYS = np.array([[0, 2], [0, 3], [1, 2], [1, 3]])
WORKING_COPIES = 8  # Of a piece's calls: the ways, the meioses, the gaps and the result.
CODE = np.uint64(3)  # Both bits of a call.
LOW_BITS = np.uint64(0x5555555555555555)  # Of every call in a word.


def family_pieces(
    copier: Copier, pedigree: Pedigree, fst: float, windows: range, missing_rate: float
) -> Iterator[tuple[slice, NDArray]]:
    """As `Copier.pieces`: runs of consecutive sites, each with its calls, (sites, bytes)."""
    if not windows:
        return
    chromosome = copier.chromosome
    morgans = chromosome.morgans()
    populations = []
    for k in range(pedigree.populations):
        rng = Stream.DRIFT.generator(int(copier.seed), k)
        members = pedigree.members(k)
        batches = [
            _Batch(copier, members[span], pedigree, missing_rate, windows.start)
            for span in spans(len(members), PEOPLE_AT_ONCE)
        ]
        populations.append((Drift.draw(fst, morgans, chromosome.haplotypes, rng), batches))
    words = -(-pedigree.people // SAMPLE_MULTIPLE)
    site_bytes = WORKING_COPIES * 8 * words + 2 * max(chromosome.haplotypes, LEAST_SLOTS)
    step = max(1, PIECE_BYTES // (WINDOW * site_bytes))
    for first in windows[::step]:
        common = copier.panel(first, min(first + step, windows.stop))
        out = np.zeros((len(common) * WINDOW, words), np.uint64)
        for drift, batches in populations:
            panel = drift.panel(common, first)
            for batch in batches:
                out[:, batch.words] |= batch.calls(panel, first)
        sites = slice(first * WINDOW, min(first * WINDOW + len(out), chromosome.sites))
        yield sites, out.view(np.uint8)[: sites.stop - sites.start, : -(-pedigree.people // 4)]


class _Mosaics:
    """People with given haplotypes, whose calls are made from one run of windows to the next."""

    def __init__(self, copier: Copier, haplotypes: NDArray, missing_rate: float) -> None:
        self.copier = copier
        self.seeds = copier.seeds_of(haplotypes)
        self.templates = np.full(len(self.seeds), -1, np.int32)
        self.missing_rate = missing_rate

    def calls(self, panel: NDArray, first: int) -> NDArray:
        """(sites, words)."""
        out = self.copier.piece(panel, first, self.seeds, self.templates, self.missing_rate)
        return out.view(np.uint64)


class _Meioses:
    """Which haplotype of each parent each child has. Crossovers are a Poisson process (Haldane).

    The state is (2 parents, words), with both bits of a child's call set for the second haplotype.
    """

    def __init__(self, copier: Copier, key: int, children: int, first_window: int) -> None:
        self.keys = (int(copier.seed), key)
        self.morgans = copier.meiotic_morgans
        self.children = children
        start = Stream.MEIOSES.generator(*self.keys).integers(2, size=(2, self.children))
        self.state = pack(3 * start).view(np.uint64)
        for window in range(first_window):
            _, parent, word, bits = self._crossovers(window)
            np.bitwise_xor.at(self.state, (parent, word), bits)

    def _crossovers(self, window: int) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """For each in a window: the site there that follows it, its parent, and word and bits."""
        rng = Stream.CROSSOVERS.generator(*self.keys, window)
        edges = self.morgans[window * WINDOW : (window + 1) * WINDOW + 1]
        count = rng.poisson(2 * self.children * (edges[-1] - edges[0]))
        site = np.searchsorted(edges[1:-1], rng.uniform(edges[0], edges[-1], count))
        parent, child = np.divmod(rng.integers(2 * self.children, size=count), self.children)
        word, place = np.divmod(child, SAMPLE_MULTIPLE)
        return site, parent, word, CODE << (2 * place).astype(np.uint64)

    def advance(self, first: int, windows: int) -> NDArray:
        """The state at each site of the next windows: (sites, 2 parents, words)."""
        states = np.zeros((windows * WINDOW, *self.state.shape), np.uint64)
        states[0] = self.state
        for w in range(windows):
            site, parent, word, bits = self._crossovers(first + w)
            np.bitwise_xor.at(states, (w * WINDOW + site, parent, word), bits)
        np.bitwise_xor.accumulate(states, axis=0, out=states)
        self.state = states[-1].copy()
        return states


class _Batch:
    """Consecutive people of one population, in whole words. Others in those get calls of 00."""

    def __init__(
        self,
        copier: Copier,
        members: range,
        pedigree: Pedigree,
        missing_rate: float,
        first_window: int,
    ) -> None:
        self.words = slice(members.start // SAMPLE_MULTIPLE, -(-members.stop // SAMPLE_MULTIPLE))
        people = np.arange(self.words.start * SAMPLE_MULTIPLE, self.words.stop * SAMPLE_MULTIPLE)
        self.mask = pack(3 * ((people >= members.start) & (people < members.stop))).view(np.uint64)
        self.unrelated = _Mosaics(copier, 2 * people[:, None] + np.arange(2), missing_rate)
        self.meioses = None
        if pedigree.sibs > 1:
            # The parents' haplotypes are numbered after those of all the people.
            parents = 2 * pedigree.people + 4 * (people // pedigree.sibs)
            self.ways = _Mosaics(copier, parents[:, None] + WAYS[:, None], missing_rate=0)
            self.meioses = _Meioses(copier, members.start, len(people), first_window)

    def calls(self, panel: NDArray, first: int) -> NDArray:
        """(sites, words), in the windows of `panel`, which must follow those of the last call."""
        if self.meioses is None:
            return self.unrelated.calls(panel, first) & self.mask
        ways = np.split(self.ways.calls(panel, first), len(WAYS), axis=1)
        father, mother = self.meioses.advance(first, len(panel)).swapaxes(0, 1)
        calls = _either(
            _either(ways[0], ways[1], mother), _either(ways[2], ways[3], mother), father
        )
        if self.unrelated.missing_rate:  # A child lacks the calls that it would if unrelated.
            own = self.unrelated.calls(panel, first)
            gaps = own & ~(own >> np.uint64(1)) & LOW_BITS
            calls = _either(calls, own, gaps * CODE)
        return calls & self.mask


def _either(first: NDArray, second: NDArray, is_second: NDArray) -> NDArray:
    """Bit by bit."""
    return first ^ ((first ^ second) & is_second)
