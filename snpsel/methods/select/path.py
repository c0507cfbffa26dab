"""What a search hands back: the steps that lead to its selection."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from numpy.typing import NDArray

from snpsel.journal import Journal
from snpsel.methods.select.partition import Partition
from snpsel.words import counted


class Step(NamedTuple):
    """A variant's entry or removal, with its log p given the rest of the model at the time."""

    run: int
    action: str  # add or remove
    variant: int
    log_p: float


class Event(NamedTuple):
    """A line of the search's trace."""

    run: int
    iteration: int
    group: int  # Groups of Sample Sets seen so far in the iteration.
    remaining: int
    alive: int
    event: str
    seconds: float


class Terms(NamedTuple):
    """What a search asks of a variant, for the steps that follow it to ask the same."""

    alpha: float  # To enter and to stay.
    penalty: float  # The deviance that a further variant must gain, if there is a criterion.
    max_vars: int


@dataclass(frozen=True)
class Found:
    partition: Partition
    path: list[Step]
    trace: list[Event]
    terms: Terms
    start: NDArray | None = None  # Parameters near those of the selection's fit, if known,
    gram: NDArray | None = None  # and its information.


def selections(path: list[Step]) -> Iterator[list[int]]:
    """The selection at the start, and after each step."""
    found: list[int] = []
    yield found
    for step in path:
        others = [variant for variant in found if variant != step.variant]
        found = [*others, step.variant] if step.action == "add" else others
        yield found


def selected_by(path: list[Step], start: Sequence[int] = ()) -> list[int]:
    """The selection after the last step, in order of entry."""
    found = dict.fromkeys(start)
    for step in path:
        found.pop(step.variant, None)
        if step.action == "add":
            found[step.variant] = None
    return list(found)


def warn_of_cap(path: list[Step], max_vars: int, journal: Journal) -> None:
    sizes = accumulate(1 if step.action == "add" else -1 for step in path)
    if max(sizes, default=0) >= max_vars:
        journal.warn(
            f"The selection reached the cap of {counted(max_vars, 'variant')}. Raise --max-vars "
            "for more."
        )
