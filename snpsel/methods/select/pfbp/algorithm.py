"""Algorithm 2: Runs of a forward and a backward Phase."""

from collections.abc import Callable, Iterator

import numpy as np

from snpsel.methods.select.pfbp.state import Evidence, State
from snpsel.options.analysis import PfbpSettings


def pfbp(
    evidence: Evidence,
    variants: int,
    settings: PfbpSettings,
    state: State,
    after: Callable[[State], None],
) -> State:
    """Go on from `state` to the end, calling `after` at the end of each iteration."""
    while state.phase != "done":
        for _ in _one_run(evidence, variants, settings, state):
            after(state)
        changed = sorted(state.selected) not in state.run_starts
        if changed and state.run < settings.runs:
            state.run += 1
            state.phase = "start"
        else:
            state.phase = "done"
        after(state)
    return state


def _one_run(
    evidence: Evidence, variants: int, settings: PfbpSettings, state: State
) -> Iterator[None]:
    if state.phase == "start":
        state.run_starts.append(sorted(state.selected))
        state.remaining = np.setdiff1d(np.arange(variants), state.selected)
        state.unexplained = np.ones(len(state.remaining))
    while state.phase != "backward":
        added = _forward_iteration(evidence, settings, state)
        state.phase = "forward" if added else "backward"
        yield
    state.drop(state.remaining)
    while _backward_iteration(evidence, state):
        yield


def _forward_iteration(evidence: Evidence, settings: PfbpSettings, state: State) -> bool:
    if len(state.selected) >= settings.max_vars or not len(state.remaining):
        return False
    state.iteration += 1
    state.record(0, len(state.remaining), "forward")
    best = evidence.strongest(state, first=state.phase == "start")
    state.apply("add", best)
    return bool(best)


def _backward_iteration(evidence: Evidence, state: State) -> bool:
    if not state.selected:
        return False
    state.iteration += 1
    state.record(0, len(state.selected), "backward")
    worst = evidence.weakest(state)
    state.apply("remove", worst)
    return bool(worst)
