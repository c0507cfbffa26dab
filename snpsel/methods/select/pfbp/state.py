"""Where a selection stands between two iterations, and the record of how it got there."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.checkpoints import Saved
from snpsel.methods.models.protocol import ConditionalModel
from snpsel.methods.steps import Step, selected_by

STORED_AS = {"unexplained": "shares"}  # Where checkpoint format 1 has another name for a field.


class Event(NamedTuple):
    """A line of the search's trace."""

    run: int
    iteration: int
    group: int  # Groups of Sample Sets seen so far in the iteration.
    remaining: int
    alive: int
    event: str
    seconds: float


@dataclass
class State:
    """A variant is an index into the problem's columns. `remaining` is in ascending order."""

    run: int = 1
    iteration: int = 0
    phase: str = "start"  # Then forward, backward, and start again or done.
    selected: list[int] = field(default_factory=list)
    remaining: NDArray = field(default_factory=lambda: np.empty(0, int))
    # An estimate of the fraction of each Remaining variant's variance left by the model.
    unexplained: NDArray = field(default_factory=lambda: np.empty(0))
    run_starts: list[list[int]] = field(default_factory=list)  # Each Run's first selection.
    path: list[Step] = field(default_factory=list)
    trace: list[Event] = field(default_factory=list)
    repartitions: list[Saved] = field(default_factory=list)
    local_tests: int = 0  # Of one variant in one Sample Set: the work that the heuristics save.
    began: float = field(default_factory=time.perf_counter)

    def saved(self) -> Saved:
        """For a checkpoint, whose format these fields are part of."""
        stored = {STORED_AS.get(name, name): value for name, value in vars(self).items()}
        arrays = {"remaining": self.remaining.tolist(), "shares": self.unexplained.tolist()}
        return stored | arrays | {"began": self.began - time.perf_counter()}

    @classmethod
    def restored(cls, saved: Saved) -> "State":
        converted = {
            "remaining": np.array(saved["remaining"], int),
            "unexplained": np.array(saved["shares"], float),
            "path": list(map(Step._make, saved["path"])),
            "trace": list(map(Event._make, saved["trace"])),
            "began": saved["began"] + time.perf_counter(),
        }
        plain = {name: value for name, value in saved.items() if name not in STORED_AS.values()}
        return cls(**(plain | converted))

    def record(self, group: int, alive: int, event: str) -> None:
        """Add a line to the trace."""
        seconds = time.perf_counter() - self.began
        self.trace.append(
            Event(self.run, self.iteration, group, len(self.remaining), alive, event, seconds)
        )

    def record_dropping(self, group: int, before: int) -> None:
        """`before` is the number of variants that were Remaining."""
        self.record(group, len(self.remaining), "drop" if len(self.remaining) < before else "none")

    def drop(self, variants: NDArray | list[int]) -> None:
        """Take these out of the Remaining variants. `early_dropping` has the rules for it."""
        keep = ~np.isin(self.remaining, variants)
        self.remaining = self.remaining[keep]
        self.unexplained = self.unexplained[keep]

    def apply(self, action: str, verdicts: dict[int, float]) -> None:
        """Add or remove these variants, in order. Each has its log p given the model just then."""
        last = self.trace[-1]
        for variant, log_p in verdicts.items():
            if action == "add":
                self.selected.append(variant)
                self.drop([variant])
            else:
                self.selected.remove(variant)
            self.path.append(Step(self.run, action, variant, log_p))
            self.record(last.group, last.alive, action)

    def earlier_selections(self) -> Iterator[list[int]]:
        """The selection with which each iteration so far began."""
        steps = 0
        for event in self.trace:
            steps += event.event in ("add", "remove")
            if event.event in ("forward", "backward"):
                yield selected_by(self.path[:steps])

    def repartition(self, model: ConditionalModel, with_remaining: bool = True) -> None:
        """Have the model keep the variants in play at hand."""
        workload = model.keep(np.append(self.remaining if with_remaining else [], self.selected))
        if workload and with_remaining:
            self.repartitions.append({"run": self.run, "iteration": self.iteration} | workload)
            self.record(0, len(self.remaining), "repartition")


class Evidence(Protocol):
    """What an iteration asks for: variants in order, each with its log p."""

    def strongest(self, state: State, first: bool) -> dict[int, float]:
        """A forward iteration: the Remaining variants to add. It may drop others.

        `first` marks the first iteration of a Run, in which all variants are Remaining.
        """

    def weakest(self, state: State) -> dict[int, float]:
        """A backward iteration: the selected variants to remove."""
