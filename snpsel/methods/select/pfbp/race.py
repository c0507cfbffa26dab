"""Algorithms 3 to 7: test the Alive variants a Group at a time, and prune them by bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.select.partition import Partition
from snpsel.methods.select.pfbp.state import State
from snpsel.options.analysis import PfbpSettings
from snpsel.parallel.workers import Workers, spans
from snpsel.stats.candidates import TIE, first_best

FIRST_DRAWS = 64  # Most variants that a decision will not take show it within these.

# From some Sample Sets and variants to their local results: (2, sets, variants).
LocalTest = Callable[[range, NDArray], NDArray]


class Combiner(Protocol):
    """Turns local results into totals, under each row of bootstrap weights."""

    def weights(self, seen: int) -> NDArray:
        """(1 + draws, seen)."""

    def strength(self, weights: NDArray, local: NDArray) -> NDArray:
        """(rows of weights, variants). More is a smaller p-value."""

    def loglik(self, weights: NDArray, local: NDArray) -> NDArray:
        """Likewise, up to a constant that all variants share."""

    def independent_below(self, seen: int) -> float:
        """The strength at which Early Dropping sets in."""


@dataclass(frozen=True)
class Field:
    """The Alive variants, with their results in the sets seen so far."""

    alive: NDArray
    local: NDArray
    combiner: Combiner
    workers: Workers
    sign: int = 1  # -1 in the backward Phase, where the weakest wins.

    @property
    def seen(self) -> int:
        return self.local.shape[1]

    @property
    def strength(self) -> NDArray:
        return self.combiner.strength(self.combiner.weights(self.seen)[:1], self.local)[0]

    @property
    def best(self) -> int:
        return first_best(self.sign * self.strength)

    def only(self, which: NDArray | list[int]) -> "Field":
        return replace(self, alive=self.alive[which], local=self.local[:, :, which])

    def likely(self, holds: Callable[[NDArray, NDArray], NDArray], certainty: float) -> NDArray:
        """Mark the variants of which `holds(weights, local)` is true in that share of the draws."""
        weights = self.combiner.weights(self.seen)
        allowed = len(weights) * (1 - certainty) + 1e-9
        own = self.workers.comm.share(len(self.alive))

        def decide(span: slice) -> NDArray:
            local = self.local[:, :, own][:, :, span]
            failures = np.count_nonzero(~holds(weights[:FIRST_DRAWS], local), axis=0)
            if (open_ := failures <= allowed).any():
                failures[open_] += np.count_nonzero(
                    ~holds(weights[FIRST_DRAWS:], local[:, :, open_]), axis=0
                )
            return failures <= allowed

        parts = self.workers.map(decide, spans(own.stop - own.start, 256))
        return self.workers.comm.join(np.concatenate([np.empty(0, bool), *parts]))


def early_dropping(field: Field, certainty: float) -> NDArray:
    """Algorithm 5: the variants that will prove independent of the trait."""
    limit = field.combiner.independent_below(field.seen)
    return field.likely(
        lambda weights, local: field.combiner.strength(weights, local) <= limit, certainty
    )


def early_stopping(field: Field, certainty: float) -> NDArray:
    """Algorithm 6: the variants that will not overtake the leader."""
    leader, strength = field.local[:, :, [field.best]], field.combiner.strength

    def behind(weights: NDArray, local: NDArray) -> NDArray:
        lead = strength(weights, leader)
        if field.sign > 0:
            return strength(weights, local) < lead * (1 - TIE)
        return strength(weights, local) > lead * (1 + TIE)

    return field.likely(behind, certainty)


def early_return(field: Field, certainty: float, tolerance: float) -> bool:
    """Algorithm 7: whether the leader will be about as good as every other variant."""
    leader, loglik = field.local[:, :, [field.best]], field.combiner.loglik

    def as_good(weights: NDArray, local: NDArray) -> NDArray:
        return loglik(weights, leader) - loglik(weights, local) >= np.log(tolerance)

    return bool(field.likely(as_good, certainty).all())


def race(
    alive: NDArray,
    test: LocalTest,
    combiner: Combiner,
    partition: Partition,
    settings: PfbpSettings,
    state: State,
) -> Field:
    """One iteration's Groups. It ends when the sets run out or at most one variant is Alive."""
    backward, sets = state.phase == "backward", len(partition.sets)
    none_yet = np.empty((2, 0, len(alive)), np.float32)
    field = Field(alive, none_yet, combiner, partition.workers, -1 if backward else 1)
    size, groups = settings.sets_per_group, 0
    while field.seen < sets and len(field.alive) > min(groups, 1):
        group = range(field.seen, min(field.seen + size, sets))
        field = replace(
            field, local=np.concatenate([field.local, test(group, field.alive)], axis=1)
        )
        state.local_tests += len(group) * len(field.alive)
        field, events = _prune(field, settings, state, last=group.stop == sets)
        size, groups = size if events else 2 * size, groups + 1
        state.record(groups, len(field.alive), "+".join(events) or "none")
    return field


def _prune(
    field: Field, settings: PfbpSettings, state: State, last: bool
) -> tuple[Field, list[str]]:
    """After the last Group, Stopping and Return have no work left to save."""
    events, forward = [], field.sign > 0
    if (
        forward
        and settings.early_drop
        and (dropped := early_dropping(field, settings.p_drop)).any()
    ):
        state.drop(field.alive[dropped])
        field = field.only(~dropped)
        events.append("drop")
    racing = not last and len(field.alive) > 1
    if racing and settings.early_stop and (stopped := early_stopping(field, settings.p_stop)).any():
        field = field.only(~stopped)
        events.append("stop")
    racing = racing and forward and settings.early_return and len(field.alive) > 1
    if racing and early_return(field, settings.p_return, settings.return_tolerance):
        field = field.only([field.best])
        events.append("return")
    return field, events
