"""Chosen variants of a source, standardised: the columns of a regression."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.features import BLOCK_ROWS, Features
from snpsel.genotypes.storage import InMemory, store
from snpsel.genotypes.sums import SampleVectors, SortedTrait, Summary
from snpsel.kernels import ordered
from snpsel.parallel.workers import spans

BLOCK_SUMS = 2**22  # Score sums in a block, before they are reduced: 32 MiB.
LEAST_BLOCK_ROWS = 64  # However many sums each variant has.
COPIED_ROWS = 1024  # Variants in a block, where each gives a new row of calls or of counts.
SCORED_ROWS = 1024
GRAM_SAMPLES = 2048  # That are decoded at once.
CONSTANT = 1e-6  # A standardised feature's sum of squares, under which it is mere rounding.
COUNTED_DOSAGE_ROWS = 256  # They have more cells.


@dataclass(frozen=True)
class Columns:
    """Chosen features, each standardised, with its mean in place of missing values."""

    features: Features
    rows: NDArray
    summary: Summary

    @classmethod
    def of(cls, features: Features, rows: NDArray, samples: NDArray) -> "Columns":
        """These rows, standardised over these samples."""
        mask = features.mask(samples)
        summary = np.empty((len(Summary._fields), len(rows)))
        for part, block in features.blocks(rows):
            summary[:, part] = block.summarise(mask, features.workers)
        return cls(features, rows, Summary(*summary))

    @classmethod
    def of_all_ranks(cls, features: Features, rows: NDArray, samples: NDArray) -> "Columns":
        """The same, with each rank reading its part of the rows."""
        comm = features.workers.comm
        own = cls.of(features, comm.own(rows), samples)
        return cls(features, rows, Summary(*comm.join(np.array(own.summary), axis=1)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: Any) -> "Columns":
        return Columns(self.features, self.rows[which], self.summary.at(which))

    @property
    def scale(self) -> NDArray:
        """One over the standard deviation, and zero for a constant."""
        sd = self.summary.sd
        return np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 0)

    @property
    def max_deviation(self) -> NDArray:
        """(features,): the largest absolute standardised value."""
        return self.summary.max_deviation * self.scale

    def info(self, n: int) -> NDArray:
        """The imputation quality var(dosage) / 2p(1 - p), for columns summarised on n samples."""
        called, mean, sd, _ = self.summary
        expected = called * mean * (1 - mean / 2)
        return np.divide(n * sd**2, expected, out=np.full(len(self), np.nan), where=expected > 0)

    def score_sums(
        self,
        sample_vectors: SampleVectors,
        reduce: Callable[[NDArray], NDArray] = lambda sums: sums,
    ) -> NDArray:
        """(ranges, features, 1 + vectors): g'Wg, and then g'v for each vector, g standardised.

        `reduce` is applied to each block of features, so that the whole need not fit in memory.
        """
        n_ranges = len(sample_vectors.ranges)
        parts = [reduce(np.empty((n_ranges, 0, sample_vectors.width)))]
        scale = self.scale
        workers = self.features.workers
        rows_that_fit = BLOCK_SUMS // (n_ranges * sample_vectors.width + 1)
        most = int(np.clip(rows_that_fit, LEAST_BLOCK_ROWS, BLOCK_ROWS))
        for part, block in self.features.blocks(self.rows, most):
            mean = self.summary.mean[part]
            parts.append(reduce(block.score_sums(mean, scale[part], sample_vectors, workers)))
        return np.concatenate(parts, axis=1)

    def combine(self, weights: NDArray, out: NDArray) -> None:
        """Add to `out`, (vectors, samples), the sums of the standardised features with `weights`.

        Those are (features, vectors).
        """
        scale = self.scale
        for part, block in self.features.blocks(self.rows):
            mean = self.summary.mean[part]
            block.combine(mean, scale[part], weights[part], out, self.features.workers)

    def scores(self, weights: NDArray, samples: NDArray) -> NDArray:
        """Xw for these samples, (vectors, samples), where `weights` are (features, vectors).

        Ranks divide the features in whole units. Each unit's sums are rounded to 2^-48 of the
        largest possible total, so that adding them is exact, and the same on any number of ranks.
        """
        comm = self.features.workers.comm
        units = spans(len(self), SCORED_ROWS)
        largest = np.maximum(self.max_deviation, 1) @ np.abs(weights)
        step = np.ldexp(1.0, np.frexp(largest)[1] - 48)[:, None]
        total = np.zeros((weights.shape[1], len(samples)))
        for unit in units[comm.own_part(len(units))]:
            self[unit].combine(weights[unit], own := np.zeros((len(total), self.features.n)))
            total += np.rint(own[:, samples] / step)
        return comm.sum((total,))[0] * step

    def gram(self, samples: NDArray | None = None) -> NDArray:
        """G'G of a few hundred features, on this rank alone, over these samples or all.

        G is standardised, and then centred in those samples. For many, see `Levels.grams`.
        """
        columns = self if samples is None else self.take(samples)
        n = columns.features.n
        decode = columns.decoder()

        def sums(span: slice) -> tuple[NDArray, NDArray]:
            g = decode(span)
            return g @ g.T, g.sum(axis=1)

        chunks = columns.features.workers.stream(sums, spans(n, GRAM_SAMPLES))
        gram, total = next(chunks)
        for own_gram, own_total in chunks:
            gram += own_gram
            total += own_total
        return gram - np.outer(total, total / n)

    def correlations(self, samples: NDArray | None = None) -> NDArray:
        """As `gram`. A feature that is constant in those samples has zeros."""
        gram = self.gram(samples)
        is_varying = gram.diagonal() > CONSTANT
        scale = is_varying / np.sqrt(np.where(is_varying, gram.diagonal(), 1))
        return gram * np.outer(scale, scale)

    def missing_sums(self, table: NDArray) -> NDArray:
        """(features, terms): `table`, (samples, terms), summed over each one's missing calls."""
        out = np.empty((len(self), table.shape[1]))
        for part, block in self.features.blocks(self.rows):
            out[part] = block.missing_sums(table, self.features.workers)
        return out

    def sum_of_squares(self, samples: NDArray) -> NDArray:
        """(features,): the sum of g**2 over some of the samples, for the standardised g.

        It is their sum of squares about their own mean, plus called * (their mean - our mean)**2,
        all times scale**2.
        """
        subset = Columns.of(self.features, self.rows, samples).summary
        shift = subset.mean - self.summary.mean
        return (len(samples) * subset.sd**2 + subset.called * shift**2) * self.scale**2

    def first_duplicates(self) -> list[int]:
        """The place of the first of each set of features with the same values."""
        first: dict[bytes, int] = {}
        for part, block in self.features.blocks(self.rows):
            for place, row in enumerate(block.rows, part.start):
                first.setdefault(block.data[row].tobytes(), place)
        return list(first.values())

    def alone(self) -> "Columns":
        """The same columns, for work that this rank does without the others."""
        return replace(self, features=replace(self.features, workers=self.features.workers.alone()))

    def take(self, samples: NDArray) -> "Columns":
        """A compact copy with these samples, in this order."""
        source = self.features
        pieces = (
            block.take(samples, source.workers)
            for _, block in source.blocks(self.rows, COPIED_ROWS)
        )
        length, dtype = source.kind.layout(len(samples))
        storage = store(pieces, (len(self), length), dtype, source.workers)
        features = replace(source, storages=[storage], n=len(samples))
        return Columns(features, np.arange(len(self)), self.summary)

    def joined(self, other: "Columns") -> "Columns":
        """These columns and then others of the same source."""
        summary = Summary(*map(np.concatenate, zip(self.summary, other.summary, strict=True)))
        return Columns(self.features, np.concatenate([self.rows, other.rows]), summary)

    def decoder(self, no_call: float = 0.0) -> Callable[..., NDArray]:
        """For a few columns: a function from a range of samples to (features, samples) values.

        The range starts at a multiple of four. The function is safe to call from several threads.
        """
        source = self.features
        mean = self.summary.mean
        scale = self.scale
        if len(source.storages) == 1 and isinstance(source.storages[0], InMemory):
            block = source.kind.of(source.storages[0].data, self.rows, source.n)
        else:
            length, dtype = source.kind.layout(source.n)
            data: NDArray = np.empty((len(self), length), dtype)
            for part, piece in source.blocks(self.rows):
                data[part] = piece.data[piece.rows]
            block = source.kind.of(data, np.arange(len(self)), source.n)

        fill = block.decoder(mean, scale, no_call)

        def decode(samples: slice, out: NDArray | None = None) -> NDArray:
            out = np.empty((len(mean), samples.stop - samples.start)) if out is None else out
            fill(samples, out)
            return out

        return decode

    def ordered_sums(self, measure: int, edges: NDArray, y: NDArray, distances: NDArray) -> NDArray:
        """(sums, features, segments): the sums of `kernels.ordered`.

        The arguments are a `SortedTrait`'s fields. The samples must already be in the order of `y`.
        """
        sorted_trait = SortedTrait(edges=edges, y=y, distances=distances, measure=measure)
        out = np.empty((len(self), len(edges) - 1, ordered.SUMS))
        scale = self.scale
        for part, block in self.features.blocks(self.rows):
            mean = self.summary.mean[part]
            block.ordered_sums(mean, scale[part], sorted_trait, out[part], self.features.workers)
        return np.moveaxis(out, 2, 0)

    @property
    def is_countable(self) -> NDArray:
        """Mark the variants for which `genotype_counts` saves work, and loses little or nothing."""
        return self.summary.sd >= self.features.kind.least_countable_sd

    def genotype_counts(self, bins: NDArray) -> Iterator[tuple[slice, NDArray, NDArray, NDArray]]:
        """For a few variants at a time: their slice, and their cells' values, bins and counts.

        Those are as in `GenotypeCounts`, but the values are standardised. `bins` has a number below
        255 for each sample of the source, or -1 to leave it out.
        """
        source = self.features
        at_once = COPIED_ROWS if source.kind.is_discrete else COUNTED_DOSAGE_ROWS
        for part, block in source.blocks(self.rows, at_once):
            cells = block.genotype_counts(self.summary.mean[part], bins, source.workers)
            yield part, cells.values * self.scale[part, None], cells.bins, cells.counts
