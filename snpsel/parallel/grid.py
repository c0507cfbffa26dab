"""Ranks laid out as a grid: Sample Sets down, Feature Sets across (PFBP paper, section 5.3)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.parallel.comm import Communicator


@dataclass(frozen=True)
class Grid:
    """Sets are dealt to the rows in turn, so every Group keeps every row equally busy.

    Only where ranks outnumber a Group's sets do several share a row, and split its features.
    """

    comm: Communicator
    rows: int

    @classmethod
    def of(cls, comm: Communicator, sets_at_once: int) -> "Grid":
        """The grid with the most rows, up to `sets_at_once`, that divide the ranks evenly."""
        return cls(comm, max(r for r in range(1, sets_at_once + 1) if comm.size % r == 0))

    @property
    def columns(self) -> int:
        return self.comm.size // self.rows

    @property
    def column(self) -> int:
        return self.comm.rank // self.rows

    def own_sets(self, sets: range, rank: int | None = None) -> range:
        """Those of these Sample Sets that fall to a rank's row; by default, this rank's."""
        row = (self.comm.rank if rank is None else rank) % self.rows
        return sets[(row - sets.start) % self.rows :: self.rows]

    def own_variants(self, variants: NDArray) -> NDArray:
        """Those that fall to this rank's column."""
        self.comm.agree(variants)
        return variants[self.own_features(len(variants))]

    def own_features(self, count: int, rank: int | None = None) -> slice:
        """The part of `count` features that falls to a rank's column; by default, this rank's."""
        column = (self.comm.rank if rank is None else rank) // self.rows
        return slice(count * column // self.columns, count * (column + 1) // self.columns)

    def assemble(self, block: NDArray, sets: range, count: int) -> NDArray:
        """The (sets, features, ...) array whose blocks the ranks hold."""
        if self.comm.size == 1:
            return block
        whole = np.empty((len(sets), count, *block.shape[2:]), block.dtype)
        for rank, part in enumerate(self.comm.gather(block)):
            rows = np.array(self.own_sets(sets, rank), int) - sets.start
            whole[rows, self.own_features(count, rank)] = part
        return whole
