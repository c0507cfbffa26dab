"""Algorithms 3 to 7: test the Alive variants a Group at a time, and prune them by bootstrap.

Algorithm 5 is in `early_dropping`, with the other rules that drop variants.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.models.partition import Partition
from snpsel.methods.select.pfbp import early_dropping
from snpsel.methods.select.pfbp.contenders import Combiner, Contenders, LocalTest
from snpsel.methods.select.pfbp.state import State
from snpsel.options.analysis import PfbpSettings
from snpsel.stats.candidates import TIE


def race(
    alive: NDArray,
    test: LocalTest,
    combiner: Combiner,
    partition: Partition,
    settings: PfbpSettings,
    state: State,
) -> Contenders:
    """One iteration's Groups. It ends when the sets run out or at most one variant is Alive.

    A lone variant still gets one Group. After a Group that prunes nothing, the size doubles.
    """
    sets = len(partition.sets)
    sign = -1 if state.phase == "backward" else 1
    none_yet = np.empty((2, 0, len(alive)), np.float32)
    contenders = Contenders(alive, none_yet, combiner, partition.workers, sign)
    group_size = settings.sets_per_group
    groups = 0
    while contenders.seen < sets and len(contenders.alive) > min(groups, 1):
        group = range(contenders.seen, min(contenders.seen + group_size, sets))
        contenders = _with_group(contenders, test(group, contenders.alive))
        state.local_tests += len(group) * len(contenders.alive)
        contenders, events = _prune(contenders, settings, state, last=group.stop == sets)
        if not events:
            group_size *= 2
        groups += 1
        state.record(groups, len(contenders.alive), "+".join(events) or "none")
    return contenders


def _with_group(contenders: Contenders, local: NDArray) -> Contenders:
    return replace(contenders, local=np.concatenate([contenders.local, local], axis=1))


def _prune(
    contenders: Contenders, settings: PfbpSettings, state: State, last: bool
) -> tuple[Contenders, list[str]]:
    """The variants still Alive after a Group, and the heuristics that took effect."""
    events: list[str] = []
    forward = contenders.sign > 0
    if forward:
        before = len(contenders.alive)
        contenders = early_dropping.by_bootstrap(state, contenders, settings)
        if len(contenders.alive) < before:
            events.append("drop")
    if last:  # Stopping and Return have no work left to save.
        return contenders, events
    if settings.early_stop and len(contenders.alive) > 1:
        stopped = early_stopping(contenders, settings.p_stop)
        if stopped.any():
            contenders = contenders.only(~stopped)
            events.append("stop")
    may_return = forward and settings.early_return and len(contenders.alive) > 1
    if may_return and early_return(contenders, settings.p_return, settings.return_tolerance):
        contenders = contenders.only([contenders.best])
        events.append("return")
    return contenders, events


def early_stopping(contenders: Contenders, certainty: float) -> NDArray:
    """Algorithm 6: mark the variants with P(behind the leader) >= certainty."""
    leader = contenders.local[:, :, [contenders.best]]
    chi2 = contenders.combiner.chi2

    def behind(weights: NDArray, local: NDArray) -> NDArray:
        leader_chi2 = chi2(weights, leader)
        if contenders.sign > 0:
            return chi2(weights, local) < leader_chi2 * (1 - TIE)
        return chi2(weights, local) > leader_chi2 * (1 + TIE)

    return contenders.likely(behind, certainty)


def early_return(contenders: Contenders, certainty: float, tolerance: float) -> bool:
    """Algorithm 7: whether the leader will be about as good as every other variant.

    That is, P(leader's likelihood / variant's likelihood >= tolerance) >= certainty for each.
    """
    leader = contenders.local[:, :, [contenders.best]]
    loglik = contenders.combiner.loglik

    def as_good(weights: NDArray, local: NDArray) -> NDArray:
        return loglik(weights, leader) - loglik(weights, local) >= np.log(tolerance)

    return bool(contenders.likely(as_good, certainty).all())
