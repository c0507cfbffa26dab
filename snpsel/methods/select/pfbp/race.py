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

    def chi2(self, weights: NDArray, local: NDArray) -> NDArray:
        """(rows of weights, variants). More is a smaller p-value."""

    def loglik(self, weights: NDArray, local: NDArray) -> NDArray:
        """Likewise, up to a constant that all variants share."""

    def independent_below(self, seen: int) -> float:
        """The strength at which Early Dropping sets in."""


@dataclass(frozen=True)
class Contenders:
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
    def chi2(self) -> NDArray:
        return self.combiner.chi2(self.combiner.weights(self.seen)[:1], self.local)[0]

    @property
    def best(self) -> int:
        return first_best(self.sign * self.chi2)

    def only(self, which: NDArray | list[int]) -> "Contenders":
        return replace(self, alive=self.alive[which], local=self.local[:, :, which])

    def likely(self, holds: Callable[[NDArray, NDArray], NDArray], certainty: float) -> NDArray:
        """Mark the variants of which `holds(weights, local)` is true in that share of the draws."""
        weights = self.combiner.weights(self.seen)
        allowed = len(weights) * (1 - certainty) + 1e-9
        own = self.workers.comm.own_part(len(self.alive))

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


def early_dropping(contenders: Contenders, certainty: float) -> NDArray:
    """Algorithm 5: the variants that will prove independent of the trait."""
    limit = contenders.combiner.independent_below(contenders.seen)
    return contenders.likely(
        lambda weights, local: contenders.combiner.chi2(weights, local) <= limit, certainty
    )


def early_stopping(contenders: Contenders, certainty: float) -> NDArray:
    """Algorithm 6: the variants that will not overtake the leader."""
    leader, chi2 = contenders.local[:, :, [contenders.best]], contenders.combiner.chi2

    def behind(weights: NDArray, local: NDArray) -> NDArray:
        lead = chi2(weights, leader)
        if contenders.sign > 0:
            return chi2(weights, local) < lead * (1 - TIE)
        return chi2(weights, local) > lead * (1 + TIE)

    return contenders.likely(behind, certainty)


def early_return(contenders: Contenders, certainty: float, tolerance: float) -> bool:
    """Algorithm 7: whether the leader will be about as good as every other variant."""
    leader, loglik = contenders.local[:, :, [contenders.best]], contenders.combiner.loglik

    def as_good(weights: NDArray, local: NDArray) -> NDArray:
        return loglik(weights, leader) - loglik(weights, local) >= np.log(tolerance)

    return bool(contenders.likely(as_good, certainty).all())


def race(
    alive: NDArray,
    test: LocalTest,
    combiner: Combiner,
    partition: Partition,
    settings: PfbpSettings,
    state: State,
) -> Contenders:
    """One iteration's Groups. It ends when the sets run out or at most one variant is Alive."""
    backward, sets = state.phase == "backward", len(partition.sets)
    none_yet = np.empty((2, 0, len(alive)), np.float32)
    contenders = Contenders(alive, none_yet, combiner, partition.workers, -1 if backward else 1)
    size, groups = settings.sets_per_group, 0
    while contenders.seen < sets and len(contenders.alive) > min(groups, 1):
        group = range(contenders.seen, min(contenders.seen + size, sets))
        contenders = replace(
            contenders,
            local=np.concatenate([contenders.local, test(group, contenders.alive)], axis=1),
        )
        state.local_tests += len(group) * len(contenders.alive)
        contenders, events = _prune(contenders, settings, state, last=group.stop == sets)
        size, groups = size if events else 2 * size, groups + 1
        state.record(groups, len(contenders.alive), "+".join(events) or "none")
    return contenders


def _prune(
    contenders: Contenders, settings: PfbpSettings, state: State, last: bool
) -> tuple[Contenders, list[str]]:
    """After the last Group, Stopping and Return have no work left to save."""
    events, forward = [], contenders.sign > 0
    if (
        forward
        and settings.early_drop
        and (dropped := early_dropping(contenders, settings.p_drop)).any()
    ):
        state.drop(contenders.alive[dropped])
        contenders = contenders.only(~dropped)
        events.append("drop")
    racing = not last and len(contenders.alive) > 1
    if (
        racing
        and settings.early_stop
        and (stopped := early_stopping(contenders, settings.p_stop)).any()
    ):
        contenders = contenders.only(~stopped)
        events.append("stop")
    racing = racing and forward and settings.early_return and len(contenders.alive) > 1
    if racing and early_return(contenders, settings.p_return, settings.return_tolerance):
        contenders = contenders.only([contenders.best])
        events.append("return")
    return contenders, events
