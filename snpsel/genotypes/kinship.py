"""KING-robust kinship (Manichaikul et al. 2010), as PLINK 2 has it. It needs no allele frequency.

Over the variants at which two samples both have a call, let D be the sum of the squared differences
of their counts, and H the number of heterozygous calls in the one that has fewer. Then

    kinship = 1/2 - D / 4H,

which is 1/2 for duplicates, 1/4 for sibs, and 0 for unrelated people of one ancestry.

Inbred lines have no H to speak of. For them it gives way to the sum of the variants' variances,
which is what H is expected to be in outbred samples. Duplicates still have 1/2, and unrelated
lines 0.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.counts import genotype_counts, sums_by_sample
from snpsel.genotypes.features import Features
from snpsel.journal import Journal
from snpsel.kernels import kinship
from snpsel.kernels.kinship import STAGE, TILE_BYTES, WORDS
from snpsel.parallel.workers import spans
from snpsel.streams import Stream

DUPLICATE = 2**-1.5  # Halfway from sibs to duplicates, on the scale of logarithms.
SECOND_DEGREE = 2**-3.5  # Likewise, from third-degree relatives to second-degree ones.
INBRED = 0.25  # The inbreeding coefficient of a cohort, from which KING's measure fails.
MOST_SCREENED = 2**31  # Bytes of calls that are held for the screen.
MOST_STAGES = 64
TILE = 128  # Samples.
MOST_WAITING = 2**21  # Pairs that have passed the screen, before they are counted in full.
BYTES_A_PAIR = 160  # With its row in a table.
NOISE_PAIRS, NOISE_VARIANTS = 200, 2**14
BAND = 21  # Variants, at which two samples must agree to be compared as duplicates.


class Pairs(NamedTuple):
    """Arrays are (pairs,). The first sample is the earlier."""

    first: NDArray
    second: NDArray
    called: NDArray  # The variants at which both have a call,
    both_heterozygous: NDArray  # and of those, the number at which both are heterozygous,
    opposite: NDArray  # or share no allele.
    kinship: NDArray

    def at(self, which: Any) -> "Pairs":
        return Pairs(*(array[which] for array in self))


class Genomes(NamedTuple):
    """Hard calls of some samples at some variants. A sample is an index into `samples`."""

    features: Features
    rows: NDArray
    samples: NDArray
    inbreeding: float  # The cohort's F.
    variance: float  # Of a count, averaged over the variants.

    @classmethod
    def of(cls, features: Features, rows: NDArray, samples: NDArray) -> "Genomes":
        counts = genotype_counts(features, rows, samples)
        called = np.maximum(counts.sum(axis=1), 1)
        mean = counts @ np.arange(3) / called
        expected = called @ (mean * (1 - mean / 2))
        variance = counts @ np.arange(3) ** 2 / called - mean**2
        inbreeding = 1 - counts[:, 1].sum() / expected if expected else 0
        return cls(features, rows, samples, float(inbreeding), float(variance.mean()))

    @property
    def are_inbred(self) -> bool:
        return self.inbreeding > INBRED

    def planes(self, rows: NDArray, which: NDArray | slice = slice(None)) -> NDArray:
        """(samples, 2, WORDS), for up to a stage's variants."""
        features = self.features
        width, dtype = features.kind.layout(features.n)
        data: NDArray = np.empty((len(rows), width), dtype)
        for part, block in features.blocks(np.sort(rows)):
            data[part] = block.data[block.rows]
        out = np.empty((features.n, 2, WORDS), np.uint64)
        each = np.arange(len(rows))
        features.workers.map(
            lambda span: kinship.turn(data, each, span.start // 4, out[span]),
            spans(features.n, 4 * TILE_BYTES),
        )
        return out[self.samples[which]]

    def compared(self, pairs: NDArray) -> Pairs:
        """These pairs, (pairs, 2), at all the variants, on this rank alone."""
        counts = np.zeros((len(pairs), 5), np.int64)
        needed, places = np.unique(pairs, return_inverse=True)
        places = places.reshape(pairs.shape)

        def add(planes: NDArray, span: slice) -> None:
            kinship.compare(planes, places[span], counts[span])

        for stage in spans(len(self.rows) if len(pairs) else 0, STAGE):
            planes = self.planes(self.rows[stage], needed)
            self.features.workers.map(partial(add, planes), spans(len(pairs), TILE * TILE))
        called, both, opposite, first, second = counts.T
        size = self.variance * called if self.are_inbred else both + np.minimum(first, second)
        with np.errstate(all="ignore"):
            found = 0.5 - (4 * opposite + first + second) / (4 * size)
        return Pairs(pairs[:, 0], pairs[:, 1], called, both, opposite, found)

    def noise(self) -> float:
        """The standard deviation that chance gives the kinship of two samples at random.

        The two halves of the variants share a pair's ancestry, but not its luck. So this is half
        that of the difference between their estimates. LD makes it larger than their number says.
        """
        half = len(self.samples) // 2
        first = np.arange(0, half, -(-half // NOISE_PAIRS) or 1)
        pairs = np.column_stack([first, first + half])
        rows = self.rows[:: -(-len(self.rows) // NOISE_VARIANTS)]
        a, b = (self._replace(rows=own).compared(pairs).kinship for own in np.array_split(rows, 2))
        gaps = (a - b)[np.isfinite(a - b)]
        return float(gaps.std() / 2) if len(gaps) else 0.0

    def related(self, least: float, journal: Journal, among_first: int | None = None) -> Pairs:
        """All pairs whose kinship is above `least`; or those that have one of the first samples.

        Most pairs are given up after a few thousand variants, as `kernels.kinship.screen` tells.
        Ranks divide the pairs, and all get the result.
        """
        workers = self.features.workers
        n, m = len(self.samples), len(self.rows)
        if self.are_inbred:
            size = np.full(n, self.variance * m)
        else:
            is_heterozygous = np.tile([0.0, 1, 0], (m, 1))
            size = np.rint(sums_by_sample(self.features, self.rows, is_heterozygous)[self.samples])
        a_stage = n * STAGE // 4
        stages = int(np.clip(min(workers.memory // 3, MOST_SCREENED) // a_stage, 1, MOST_STAGES))
        order = Stream.KINSHIP.generator(0).permutation(self.rows)[: stages * STAGE]
        stages = -(-len(order) // STAGE)
        found = []
        working = stages * a_stage + 3 * self.features.n * STAGE // 4
        with workers.borrowing(working, f"the kinship of {n:,} samples"):
            planes = np.empty((n, stages, 2, WORDS), np.uint64)
            for k, stage in enumerate(spans(len(order), STAGE)):
                planes[:, k] = self.planes(order[stage])
            shares = np.minimum(np.arange(1, stages + 1) * STAGE, m) / m
            room = workers.memory // BYTES_A_PAIR
            count = 0
            for waiting in self._screened(
                planes, (2 - 4 * least) * size, shares, among_first, journal
            ):
                pairs = self.compared(waiting)
                found.append(pairs.at(pairs.kinship > least))
                if (count := count + len(found[-1].first)) > room:
                    break
        total = sum(workers.comm.gather(count))
        with workers.borrowing(BYTES_A_PAIR * total, f"{total:,} or more pairs of relatives"):
            parts = [each for own in workers.comm.gather(found) for each in own]
        pairs = Pairs(*map(np.concatenate, zip(*parts, strict=True)))
        return pairs.at(np.lexsort((pairs.first, pairs.second)))

    def _screened(
        self,
        planes: NDArray,
        most: NDArray,
        shares: NDArray,
        among_first: int | None,
        journal: Journal,
    ) -> Iterator[NDArray]:
        """This rank's pairs that may be close, in batches, each (pairs, 2)."""
        workers = self.features.workers
        n = len(planes)

        def of_band(band: slice) -> NDArray:
            out = np.empty((TILE * TILE, 2), np.int32)
            first = np.arange(band.start, band.stop)
            tiles = (np.arange(start, min(start + TILE, n)) for start in range(band.start, n, TILE))
            return np.vstack(
                [out[: kinship.screen(planes, most, shares, first, t, out)].copy() for t in tiles]
            )

        bands = spans(among_first or n, TILE)[workers.comm.rank :: workers.comm.size]
        most_waiting = min(MOST_WAITING, workers.memory // BYTES_A_PAIR)
        waiting = np.empty((0, 2), np.int32)
        for span in spans(len(bands), 4 * workers.threads):
            waiting = np.vstack([waiting, *workers.map(of_band, bands[span])])
            journal.progress("Comparing samples", span.stop, len(bands))
            while len(waiting) > most_waiting:
                yield waiting[:most_waiting]
                waiting = waiting[most_waiting:]
        yield waiting


def alike_pairs(features: Features, rows: NDArray, samples: NDArray) -> NDArray:
    """(pairs, 2): samples that may be duplicates, from a few hundred common variants.

    Those have the very same calls in some band of the variants, and few differences in all. The
    work grows only as n log n. Every rank does all of it.
    """
    alone = replace(features, workers=features.workers.alone())
    genomes = Genomes(alone, rows, samples, inbreeding=0, variance=0)
    planes = genomes.planes(rows)[:, :, : len(rows) // 64]
    found = [np.empty((0, 2), np.intp)]
    for word, shift in np.ndindex(planes.shape[2], 64 // BAND):
        homozygous, high = (
            planes[:, :, word] >> np.uint64(shift * BAND) & np.uint64(2**BAND - 1)
        ).T
        keys = homozygous << np.uint64(BAND) | high
        ordered = np.sort(keys)
        repeated = ordered[1:][(ordered[1:] == ordered[:-1]) & (ordered[1:] > 0)]
        members = np.flatnonzero(np.isin(keys, repeated)) if len(repeated) else found[0][:, 0]
        members = members[np.argsort(keys[members], kind="stable")]
        found.append(np.column_stack([members[:-1], members[1:]])[np.diff(keys[members]) == 0])
    pairs = np.unique(np.vstack(found), axis=0)
    (a, b), (c, d) = (planes[each].swapaxes(0, 1) for each in pairs.T)
    differing = np.bitwise_count(((a ^ c) | (b ^ d)) & (a | b) & (c | d)).sum(axis=1)
    return pairs[differing < np.bitwise_count((a | b) & (c | d)).sum(axis=1) / 10]
