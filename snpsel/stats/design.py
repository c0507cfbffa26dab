"""How a fit sees its data: as sums over chunks of samples, wherever those are kept.

Sums over a chunk use `np.dot`. The operator `@` holds the GIL whenever its result is small, so
threads would take turns.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

ALIASED = 1e-10  # A column with less than this fraction of its variance unexplained adds nothing.


def linear_predictor(coefficients: NDArray, x: NDArray, offset: NDArray | None) -> NDArray:
    """eta = b'X + offset, for each sample. The offset is a part of eta that is not fitted.

    `coefficients` are (columns,) or (models, columns), `x` is (columns, samples), and `offset` is
    (samples,).
    """
    eta = coefficients @ x
    return eta if offset is None else eta + offset


class Chunk(NamedTuple):
    y: NDArray  # (samples,) or (samples, the trait's columns)
    x: NDArray  # (columns, samples): the intercept, covariates and variants of the model.
    g: NDArray  # (candidates, samples): variants that are tried one at a time.
    offset: NDArray | None = None  # (samples,)
    samples: slice = slice(None)  # Their places among the design's samples at hand.

    def eta(self, coefficients: NDArray) -> NDArray:
        return linear_predictor(coefficients, self.x, self.offset)


class Design(Protocol):
    @property
    def n(self) -> int: ...

    def sum(self, terms: Callable[[Chunk], tuple[Any, ...]]) -> tuple[Any, ...]:
        """Each term, added up over all chunks."""

    def collect(self, function: Callable[[Chunk], NDArray]) -> NDArray:
        """An array whose last axis runs over the samples at hand."""

    def only(self, candidates: NDArray) -> "Design":
        """The same model with some of the candidates."""

    def including(self, candidate: int) -> "Design":
        """The model with one candidate as its last column."""


@dataclass(frozen=True)
class Arrays:
    """A design that is one chunk in memory."""

    y: NDArray
    x: NDArray
    g: NDArray
    offset: NDArray | None = None

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def chunk(self) -> Chunk:
        return Chunk(self.y, self.x, self.g, self.offset)

    def sum(self, terms: Callable[[Chunk], tuple[Any, ...]]) -> tuple[Any, ...]:
        return terms(self.chunk)

    def collect(self, function: Callable[[Chunk], NDArray]) -> NDArray:
        return function(self.chunk)

    def only(self, candidates: NDArray) -> "Arrays":
        return replace(self, g=self.g[candidates])

    def including(self, candidate: int) -> "Arrays":
        return replace(self, x=np.vstack([self.x, self.g[candidate]]), g=self.g[:0])


def independent_columns(gram: NDArray, least: float = ALIASED) -> NDArray:
    """Mark the columns that are not combinations of earlier ones, given gram = x @ x.T.

    This is Cholesky's factorisation, passing over each column of which the earlier ones leave no
    more than the fraction `least` unexplained.
    """
    with contextlib.suppress(np.linalg.LinAlgError):  # As a rule they all are.
        if (np.linalg.cholesky(gram).diagonal() ** 2 > least * gram.diagonal()).all():
            return np.ones(len(gram), bool)
    factor = np.zeros_like(gram)
    for j in range(len(gram)):
        partial = gram[j:, j] - factor[j:, :j] @ factor[j, :j]  # Given the earlier columns.
        if partial[0] > least * gram[j, j]:
            factor[j:, j] = partial / np.sqrt(partial[0])
    return factor.diagonal() > 0
