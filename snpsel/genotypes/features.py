"""The feature source: all variants of a cohort, handed out a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.block import Block
from snpsel.genotypes.storage import InMemory, Storage
from snpsel.parallel.workers import Workers, spans

BLOCK_ROWS = 4096  # The most variants in a block.
BLOCK_BYTES = 2**26  # The most stored bytes in a block,
BLOCKS_IN_MEMORY = 8  # unless fewer than this many such blocks would fit in free memory.
DECODED_VALUES = 2**22  # That `values` gives at once: 32 MiB.


@dataclass(frozen=True)
class Features:
    """Rows are numbered through all the storages, in order."""

    kind: type[Block]
    storages: list[Storage]
    n: int  # Samples.
    workers: Workers
    are_genotypes: bool  # Whether they count allele A1, and so have alleles and positions.
    # (rows,): the harmonic mean of the samples' ploidy, unless it is 2 throughout. Whatever it
    # is, the values are scaled to two copies.
    ploidy: NDArray | None = None
    is_recoded: bool = False  # Whether they mark carriers or homozygotes, and count no copies.

    def __len__(self) -> int:
        return sum(map(len, self.storages))

    @property
    def are_dosages(self) -> bool:
        return self.are_genotypes and not self.kind.is_discrete

    @property
    def block_rows(self) -> int:
        length, dtype = self.kind.layout(self.n)
        row_bytes = length * np.dtype(dtype).itemsize
        block_bytes = min(BLOCK_BYTES, self.workers.memory // BLOCKS_IN_MEMORY)
        return max(1, block_bytes // row_bytes)

    def blocks(self, rows: NDArray, most: int = BLOCK_ROWS) -> Iterator[tuple[slice, Block]]:
        """Each block, with the part of `rows` that it holds. It is valid until the next."""
        step = min(self.block_rows, most)
        starts = np.cumsum([0, *map(len, self.storages)])
        owner = np.searchsorted(starts, rows, "right") - 1
        edges = np.flatnonzero(np.diff(owner, prepend=-1, append=-1))
        for first, last in pairwise(edges):
            storage = self.storages[owner[first]]
            for span in spans(int(last - first), step):
                part = slice(first + span.start, first + span.stop)
                data, at = storage.read(rows[part] - starts[owner[first]])
                yield part, self.kind.of(data, at, self.n)
                storage.release()

    def views(self, rows: NDArray) -> Iterator[tuple[slice, "Features", NDArray]]:
        """Each block as a source of its own, with its rows there, to be gone over several times."""
        for part, block in self.blocks(rows):
            yield part, replace(self, storages=[InMemory(block.data)], ploidy=None), block.rows

    def mask(self, samples: NDArray) -> NDArray:
        mask = np.zeros(self.n, bool)
        mask[samples] = True
        return mask

    def spread(self, values: NDArray, samples: NDArray) -> NDArray:
        """Put the samples' values in their places in a row, with zero for all others."""
        if len(samples) == self.n and (np.diff(samples) == 1).all():
            return values
        out = np.zeros((*values.shape[:-1], self.n), values.dtype)
        out[..., samples] = values
        return out

    def values(self, rows: NDArray) -> Iterator[tuple[slice, NDArray]]:
        """A few rows at a time, decoded, with NaN for what is missing."""
        for part, block in self.blocks(rows, most=max(1, DECODED_VALUES // self.n)):
            yield part, block.values()
