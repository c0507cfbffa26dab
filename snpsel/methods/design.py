"""A model's columns, decoded a chunk at a time, on threads and across ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.parallel.workers import Workers, spans
from snpsel.stats.design import Chunk

CHUNK = 8192  # Samples.
CANDIDATES = 64  # The most to decode at once.
# Columns. A design wider than each of these gets shorter chunks, to keep a decoded one small.
WIDE = 256
VERY_WIDE = 640


class Turns(NamedTuple):
    """Which chunks this rank sums, where several ranks have the same samples."""

    first: int
    step: int


@dataclass(frozen=True)
class SplitDesign:
    """This rank's samples of a `stats.design.Design`. Nothing decoded is kept."""

    n: int  # Samples on all ranks together.
    y: NDArray
    fixed: NDArray  # (columns, samples): the intercept and covariates.
    model: Columns
    candidates: Columns
    workers: Workers
    offset: NDArray | None = None
    turns: Turns = Turns(first=0, step=1)
    first: int = 0  # Its first sample's place in the columns.
    vectors: NDArray | None = None  # (vectors, samples), which then stand as the candidates.
    is_separable: bool = True  # If not, every rank has all samples, as one chunk.

    @classmethod
    def of(
        cls, trait: Trait, model: Columns, candidates: Columns, workers: Workers
    ) -> "SplitDesign":
        """For all of a trait's samples. The columns have just those."""
        fixed = trait.covariates.matrix
        design = cls(len(trait.y), trait.y, fixed, model, candidates, workers, trait.offset)
        return replace(design, is_separable=trait.family.is_separable)

    def only(self, candidates: NDArray) -> "SplitDesign":
        """The same model with some of the candidates."""
        return replace(self, candidates=self.candidates[candidates])

    def trying(self, vectors: NDArray) -> "SplitDesign":
        """The same model, with plain vectors for candidates."""
        return replace(self, vectors=vectors)

    def within(self, samples: slice) -> "SplitDesign":
        """The design of some of this rank's samples, for it alone. They start at a whole byte."""
        y = self.y[samples]
        offset = None if self.offset is None else self.offset[samples]
        fixed = self.fixed[:, samples]
        workers = self.workers.alone()
        return SplitDesign(
            len(y), y, fixed, self.model, self.candidates, workers, offset, first=samples.start
        )

    def including(self, candidate: int) -> "SplitDesign":
        """The model with one candidate as its last column, and no candidates."""
        model = self.model.joined(self.candidates[[candidate]])
        return replace(self, model=model, candidates=self.candidates[:0])

    @cached_property
    def _decoders(self) -> tuple[Callable[..., NDArray], Callable[..., NDArray]]:
        return self.model.decoder(), self.candidates.decoder()

    def loaded(self) -> "SplitDesign":
        """Fetch the columns now, before several threads ask for them."""
        _ = self._decoders
        return self

    def chunk(self, samples: slice) -> Chunk:
        """These samples, decoded. The model's variants follow the fixed columns in `x`."""
        model, candidates = self._decoders
        x = np.empty((len(self.fixed) + len(self.model), samples.stop - samples.start))
        x[: len(self.fixed)] = self.fixed[:, samples]
        stored = slice(self.first + samples.start, self.first + samples.stop)
        model(stored, x[len(self.fixed) :])
        g = candidates(stored) if self.vectors is None else self.vectors[:, samples].astype(float)
        offset = None if self.offset is None else self.offset[samples]
        return Chunk(self.y[samples], x, g, offset, samples)

    def _each(self, function: Callable[[Chunk], Any], turns: slice) -> Iterator[Any]:
        width = len(self.fixed) + len(self.model) + len(self.candidates)
        step = CHUNK if width <= WIDE else CHUNK // 4 if width <= VERY_WIDE else CHUNK // 8
        if step < len(self.y) < 2 * step:  # Equal halves keep two threads busy.
            step = -(-len(self.y) // 8) * 4
        step = step if self.is_separable else len(self.y)
        self.loaded()
        return self.workers.stream(
            lambda span: function(self.chunk(span)), spans(len(self.y), step)[turns]
        )

    def sum(self, terms: Callable[[Chunk], tuple[Any, ...]]) -> tuple[Any, ...]:
        """Each term, added up over the chunks in order and then over all ranks."""
        if not self.is_separable:
            return terms(self.chunk(slice(0, self.n)))
        parts = self._each(terms, slice(self.turns.first, None, self.turns.step))
        totals = next(parts, None) or terms(self.chunk(slice(0, 0)))
        for part in parts:
            totals = tuple(a + b for a, b in zip(totals, part, strict=True))
        self.workers.comm.agree(self.model.summary.mean, self.candidates.summary.mean)
        return self.workers.comm.sum(totals)

    def collect(self, function: Callable[[Chunk], NDArray]) -> NDArray:
        """An array whose last axis runs over this rank's samples."""
        return np.concatenate(list(self._each(function, slice(None))), axis=-1)
