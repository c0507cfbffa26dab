"""Score sums of hard calls with many vectors, in whole numbers, which is over twice as quick.

Each vector is rounded to a whole number of its *unit*, and split into signed bytes, its *digits*.
Rounding goes up or down at random, so that its error is independent of any genotype. A standardised
variant's product with a vector is then off by a standard deviation of at most unit * sqrt(n) / 2.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import BLOCK_ROWS, Features
from snpsel.genotypes.packed import Packed
from snpsel.genotypes.sums import SampleVectors
from snpsel.kernels import counts
from snpsel.kernels.integers import largest_whole
from snpsel.kernels.simd_bytes import COLUMNS
from snpsel.parallel.workers import spans

# With fewer, the sums in floating point are as quick.
LEAST_VECTORS = 24
LEAST_SAMPLES = 10_000
MOST_SAMPLES = 2**23  # Whose sums fit in 32 bits.
PEAKED = 16  # A vector's largest size over its mean one, from which it gets a further digit.
TASK_ROWS = 8 * counts.ROWS


def can_round(features: Features, sets: list[SampleVectors]) -> bool:
    is_many = sum(each.width for each in sets) >= LEAST_VECTORS
    return is_many and features.kind is Packed and LEAST_SAMPLES <= features.n < MOST_SAMPLES


class RoundedVectors:
    """Several sets of `SampleVectors`, each over all the samples, which share one pass.

    A set's `rough` vectors get one digit, and the others two.
    """

    def __init__(self, sets: list[SampleVectors], features: Features) -> None:
        # All weights go first, as they alone are multiplied with squares too.
        vectors = [(each.weights, False) for each in sets]
        self._places = []  # Of each set's vectors among those.
        for k, each in enumerate(sets):
            self._places.append([k, *range(len(vectors), len(vectors) + len(each.columns))])
            vectors += zip(each.columns, each.is_rough, strict=True)
        chance = np.random.default_rng(0).random(features.n + len(vectors))
        rounded = features.workers.map(
            lambda k: _rounded(*vectors[k], chance[k : k + features.n]), range(len(vectors))
        )
        self._units = np.array([unit for unit, _ in rounded])
        self._starts = np.cumsum([0, *(len(digits) for _, digits in rounded)])
        self._worth = np.concatenate([unit * 256.0 ** np.arange(len(d)) for unit, d in rounded])
        digits = np.vstack([digits for _, digits in rounded])
        self._totals = self._joined(digits.sum(axis=1))
        self._panels = counts.lay_out(digits)
        self._by_sample = np.ascontiguousarray(digits.T)
        self._weights_panels = -(-int(self._starts[len(sets)]) // COLUMNS)

    def _joined(self, sums: NDArray) -> NDArray:
        """From (..., digits) to (..., vectors)."""
        return np.add.reduceat(sums[..., : len(self._worth)] * self._worth, self._starts[:-1], -1)

    def errors(self, k: int) -> NDArray:
        """(1 + vectors,): the most that rounding can give set k's sums as a standard deviation."""
        return self._units[self._places[k]] * np.sqrt(len(self._by_sample)) / 2

    def score_sums(self, by_set: list[Columns]) -> list[NDArray]:
        """For each set, (variants, 1 + vectors): g'Wg, and then g'v for each vector.

        The columns are the same few thousand variants, but may be standardised in other samples.
        With c the count of A1, which is 0 if missing, and m its mean, g = (c - m [called]) / sd.
        And c^2 = c + 2 [c = 2].
        """
        features, rows = by_set[0].features, by_set[0].rows
        whole = np.empty((3, len(rows), len(self._units)))

        def fill(span: slice, data: NDArray, at: NDArray, out: NDArray) -> None:
            sums = np.zeros((3, len(at[span]), self._panels.shape[1] * COLUMNS), np.int32)
            counts.multiply(
                data, at[span], self._panels, self._weights_panels, self._by_sample, sums
            )
            out[:, span] = self._joined(sums)

        for part, block in features.blocks(rows):
            work = partial(fill, data=block.data, at=block.rows, out=whole[:, part])
            features.workers.map(work, spans(len(block.rows), TASK_ROWS))
        results = []
        for columns, places in zip(by_set, self._places, strict=True):
            copies, twos, lacking = whole[:, :, places]
            mean, scale = columns.summary.mean, columns.scale
            sums = copies - mean[:, None] * (self._totals[places] - lacking)
            sums[:, 0] = (
                copies[:, 0] + 2 * twos[:, 0] - mean * (copies[:, 0] + sums[:, 0])
            ) * scale
            results.append(sums * scale[:, None])
        return results


def many_score_sums(columns: Columns, vectors: SampleVectors) -> Iterator[tuple[slice, NDArray]]:
    """Some variants at a time, with their (variants, 1 + vectors): rounded, where that pays."""
    is_rounded = vectors.is_rough.any() and can_round(columns.features, [vectors])
    rounded = RoundedVectors([vectors], columns.features) if is_rounded and len(columns) else None
    for part in spans(len(columns), BLOCK_ROWS):
        own = columns[part]
        yield part, (rounded.score_sums([own]) if rounded else own.score_sums(vectors))[0]


def _rounded(vector: NDArray, is_rough: bool, chance: NDArray) -> tuple[float, NDArray]:
    """Its unit, and its (digits, samples), the lowest first. A zero stays one."""
    size = np.abs(vector)
    largest = float(size.max()) or 1.0
    digits = 2 - is_rough + (largest * np.count_nonzero(size) > PEAKED * size.sum())
    unit = largest / (largest_whole(digits) - 1)
    whole = np.floor(vector / unit + chance).astype("<i4")
    # With 128 added to each, the digits are the bytes.
    bytes_ = (whole + 0x808080).view(np.uint8).reshape(-1, 4)[:, :digits]
    return unit, (bytes_.T ^ 0x80).view(np.int8)
