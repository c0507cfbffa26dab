"""What methods ask of a block of features, whichever way it is stored."""

import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels import products
from snpsel.parallel.workers import Workers, spans


class SortedTrait(NamedTuple):
    """A trait in segments, each in ascending order, and which sums to take along it."""

    edges: NDArray  # (segments + 1,): segment k has the samples edges[k] : edges[k + 1].
    y: NDArray  # (samples,)
    distances: NDArray  # (samples,): the sum of |y_i - y_j| over the j of i's segment.
    measure: int  # KENDALL, SIRS or DCOR, of `kernels.ordered`.


class GenotypeCounts(NamedTuple):
    """Samples grouped into cells, each of one bin and one genotype."""

    values: NDArray  # (variants, cells): the genotype less the variant's mean.
    bins: NDArray  # (cells,)
    counts: NDArray  # (variants, cells)


class Summary(NamedTuple):
    """Arrays of (features,), over some samples, with missing values set to the mean."""

    called: NDArray  # The number of samples with a value.
    mean: NDArray
    sd: NDArray  # Its divisor is the number of samples, called or not.
    max_deviation: NDArray  # The largest distance from the mean.

    def at(self, which: Any) -> "Summary":
        return Summary(*(array[which] for array in self))


class SampleVectors:
    """What genotypes g are multiplied with, in each range of samples, to give the score sums.

    `weights`, (samples,), gives g'Wg. Each row v of `columns`, (vectors, samples), gives g'v: for
    a null model's residuals, that is the score U. `width` is the number of sums.

    Ranges start at multiples of four. Samples that are not analysed hold zeros. The `rough`
    columns need only two or three decimal digits, which `RoundedVectors` can make use of.
    """

    def __init__(
        self,
        weights: NDArray,
        columns: NDArray,
        ranges: list[slice] | None = None,
        rough: slice = slice(0),
    ):
        self.is_rough = np.zeros(len(columns), bool)
        self.is_rough[rough] = True
        self.weights = weights
        self.columns = columns
        self.width = 1 + len(columns)
        self._ranges = [slice(0, len(weights))] if ranges is None else ranges
        self._chosen = slice(None)
        self._panels: list[products.Panel] = []  # Shared with the copies made by `over`.
        self._stacked: list[NDArray] = []  # And so is this.

    @property
    def ranges(self) -> list[slice]:
        return self._ranges[self._chosen]

    def over(self, ranges: slice) -> "SampleVectors":
        """The same sums, for some of the ranges."""
        sample_vectors = copy.copy(self)
        sample_vectors._chosen = ranges
        return sample_vectors

    def stacked(self, multiple: int) -> NDArray:
        """The weights and then the columns, as float32 rows, padded to a multiple of so many."""
        if not self._stacked:
            padding = np.zeros((-self.width % multiple, len(self.weights)))
            rows = np.vstack([self.weights, self.columns, padding], dtype=np.float32)
            self._stacked.append(np.ascontiguousarray(rows))
        return self._stacked[0]

    def panels(self, workers: Workers) -> list[products.Panel]:
        """The columns as the kernel takes them. Each panel starts with the weights."""
        if not self._panels:  # Two threads may both find that, so neither appends.
            self._panels[:] = workers.map(
                lambda span: products.lay_out([self.weights, *self.columns[span]], self._ranges),
                spans(len(self.columns), products.WIDTHS[-1] - 1),
            )
        return [products.Panel(values, places[self._chosen]) for values, places in self._panels]
