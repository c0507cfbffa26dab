"""Sums over Cox's risk sets, with no sorting.

The distinct times of events are numbered from 1. Sample i is at risk at those from first[i] + 1 to
last[i], and an array over the times has a place 0 that stands for none.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import kernel


@kernel
def at_risk(first: NDArray, last: NDArray, values: NDArray, out: NDArray) -> None:
    """Set `out`, (times + 1,), to the sum of `values`, (samples,), over each risk set."""
    out[:] = 0
    for i in range(len(values)):
        out[last[i]] += values[i]
        if first[i]:
            out[first[i]] -= values[i]
    for k in range(len(out) - 2, 0, -1):
        out[k] += out[k + 1]
    out[0] = 0


@kernel
def over_time(first: NDArray, last: NDArray, by_time: NDArray, risk: NDArray, out: NDArray) -> None:
    """Set `out`, (samples,), to `risk` times the sum of `by_time` over each one's time at risk."""
    total = np.cumsum(by_time)
    for i in range(len(risk)):
        out[i] = risk[i] * (total[last[i]] - total[first[i]])


@kernel
def concordance(
    first: NDArray,
    last: NDArray,
    is_event: NDArray,
    rank: NDArray,
    by_last: NDArray,
    by_first: NDArray,
) -> tuple[float, float]:
    """Of the pairs of an event and a sample that outlasts it: the concordant ones, and all.

    `rank` is that of each sample's hazard, from 1. A tie counts half. Both orders are descending,
    and in `by_last` the censored come before the events of their time. The samples at risk are
    counted by rank in a Fenwick tree, going back in time.
    """
    tree = np.zeros(rank.max() + 1)

    def add(place: int, change: float) -> None:
        while place < len(tree):
            tree[place] += change
            place += place & -place

    def up_to(place: int) -> float:
        total = 0.0
        while place > 0:
            total += tree[place]
            place -= place & -place
        return total

    concordant = pairs = 0.0
    added = removed = 0
    for place in range(len(by_last)):
        i = by_last[place]
        if not is_event[i]:
            continue
        while added < place and not (is_event[by_last[added]] and last[by_last[added]] == last[i]):
            add(rank[by_last[added]], 1.0)
            added += 1
        while removed < len(by_first) and first[by_first[removed]] >= last[i]:
            add(rank[by_first[removed]], -1.0)
            removed += 1
        concordant += (up_to(rank[i] - 1) + up_to(rank[i])) / 2
        pairs += added - removed
    return concordant, pairs
