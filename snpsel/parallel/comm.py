"""The communicator. A lone process is a communicator of size 1."""

from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")


class Communicator:
    """Collective operations: every rank must make the same calls in the same order."""

    rank = 0
    size = 1
    bytes_sent = 0
    seconds_waiting = 0.0

    def gather(self, item: T) -> list[T]:
        """Every rank's item, on every rank, in rank order."""
        return [item]

    def sum(self, terms: tuple[Any, ...]) -> tuple[Any, ...]:
        """Each number or array summed over the ranks, with the same bits on every rank."""
        return terms

    def agree(self, *things: Any) -> None:
        """Name numbers or arrays, such as the variants of a sum, that all ranks must hold alike.

        A communicator that checks compares them at its next collective operation.
        """

    def all_failed(self) -> bool:
        """For a rank that has failed: whether all others have too. If not, it must `abort`."""
        return True

    def is_being_aborted(self) -> bool:
        """Whether another rank has already said what went wrong."""
        return False

    def abort(self, status: int) -> NoReturn:
        """End every rank."""
        raise SystemExit(status)

    def own_part(self, count: int) -> slice:
        """This rank's even part of `count` items."""
        self.agree(count)
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def own(self, items: NDArray) -> NDArray:
        """This rank's even part of some variants, which all ranks have."""
        self.agree(items)
        return items[self.own_part(len(items))]

    def join(self, part: NDArray, axis: int = 0) -> NDArray:
        """The ranks' parts of an array, put together."""
        return np.concatenate(self.gather(part), axis=axis)
