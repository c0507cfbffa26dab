"""What methods may ask of a block of variants, however it is stored."""

from collections.abc import Callable
from typing import ClassVar, Protocol

from numpy.typing import NDArray

from snpsel.genotypes.sums import GenotypeCounts, SampleVectors, SortedTrait, Summary
from snpsel.parallel.workers import Workers


class Block(Protocol):
    """Some variants, each a row of `data`, for all of a source's samples.

    `mean` and `scale` are (variants,). A *standardised* value is (value - mean) * scale, and 0 for
    a missing call. A `mask` is (samples,), and marks those that count.
    """

    is_discrete: ClassVar[bool]  # Whether a variant takes a few values only, as hard calls do.
    least_countable_sd: ClassVar[float]  # From which `genotype_counts` saves work and loses little.

    @property
    def data(self) -> NDArray:
        """The stored rows. Callers may copy and compare them, but not read them."""

    @property
    def rows(self) -> NDArray:
        """The rows of `data` that are this block's variants."""

    @classmethod
    def of(cls, data: NDArray, rows: NDArray, n: int) -> "Block":
        """These rows of `data`, for n samples."""

    @staticmethod
    def layout(n: int) -> tuple[int, type]:
        """The length and type of a stored row."""

    def values(self) -> NDArray:
        """(variants, samples): A1 counts or a feature's own values, with NaN where missing."""

    def decoder(
        self, mean: NDArray, scale: NDArray, no_call: float = 0.0
    ) -> Callable[[slice, NDArray], None]:
        """A function that fills (variants, a range of samples) with standardised values."""

    def take(self, samples: NDArray, workers: Workers) -> NDArray:
        """New stored rows that have these samples, in this order."""

    def summarise(self, mask: NDArray, workers: Workers) -> Summary:
        """Each variant's count of calls, mean and spread."""

    def score_sums(
        self, mean: NDArray, scale: NDArray, sample_vectors: SampleVectors, workers: Workers
    ) -> NDArray:
        """(ranges, variants, 1 + vectors): g'Wg, and then g'v for each vector, g standardised."""

    def combine(
        self, mean: NDArray, scale: NDArray, weights: NDArray, out: NDArray, workers: Workers
    ) -> None:
        """Add w'G to `out`, (vectors, samples): w is (variants, vectors), and G standardised."""

    def ordered_sums(
        self,
        mean: NDArray,
        scale: NDArray,
        sorted_trait: SortedTrait,
        out: NDArray,
        workers: Workers,
    ) -> None:
        """Fill (variants, segments, sums) with the sums of `kernels.ordered`."""

    def missing_sums(self, table: NDArray, workers: Workers) -> NDArray:
        """(variants, terms): `table`, (samples, terms), summed over each one's missing calls."""

    def missing_by_sample(self, workers: Workers) -> NDArray:
        """(samples,): the number of these variants at which each lacks a call."""

    def missing_patterns(self, mask: NDArray) -> NDArray:
        """(variants, bytes), equal for variants that lack the same of the marked samples."""

    def genotype_counts(self, mean: NDArray, bins: NDArray, workers: Workers) -> GenotypeCounts:
        """Group the samples into cells, by value and by `bins`, (samples,), where -1 is none.

        Unless `is_discrete`, a cell may have samples of nearly the same value, or just one.
        """
