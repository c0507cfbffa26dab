"""What methods ask of a block of features, whichever way it is stored."""

import copy
from typing import Any, NamedTuple

from numpy.typing import NDArray

from snpsel.kernels import products
from snpsel.parallel.workers import Workers, spans

SortedTrait = tuple[
    NDArray, NDArray, NDArray, int
]  # Segments' edges, y, its distances, and the measure.


class Summary(NamedTuple):
    """Of each feature over some samples, with missing values set to the mean."""

    called: NDArray
    mean: NDArray
    sd: NDArray
    max_deviation: NDArray  # The largest distance from the mean.

    def at(self, which: Any) -> "Summary":
        return Summary(*(array[which] for array in self))


class SampleVectors:
    """The sums to take over each range of samples: g**2 @ weights, then g @ each column.

    Ranges start at multiples of four. Samples that are not analysed hold zeros.
    """

    def __init__(self, weights: NDArray, columns: NDArray, ranges: list[slice] | None = None):
        self.weights, self.columns, self.width = weights, columns, 1 + len(columns)
        self._ranges = [slice(0, len(weights))] if ranges is None else ranges
        self._chosen = slice(None)
        self._panels: list[tuple[NDArray, NDArray]] = []  # Shared with the probes made by `over`.

    @property
    def ranges(self) -> list[slice]:
        return self._ranges[self._chosen]

    def over(self, ranges: slice) -> "SampleVectors":
        """The same sums, for some of the ranges."""
        sample_vectors = copy.copy(self)
        sample_vectors._chosen = ranges
        return sample_vectors

    def panels(self, workers: Workers) -> list[tuple[NDArray, NDArray]]:
        """The columns as the kernel takes them. Each panel starts with the weights."""
        if not self._panels:
            self._panels += workers.map(
                lambda span: products.lay_out([self.weights, *self.columns[span]], self._ranges),
                spans(len(self.columns), products.WIDTHS[-1] - 1),
            )
        return [(panel, places[self._chosen]) for panel, places in self._panels]
