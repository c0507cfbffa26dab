"""Groups of relatives, and the largest set without any. `pairs` is (2, pairs), of n samples."""

import heapq
from collections import defaultdict
from functools import cache

import numpy as np
from numpy.typing import NDArray

MOST_EXACT = 32  # Samples in a group. The search takes up to 1.5 to the power of that.


def groups_of(n: int, pairs: NDArray) -> NDArray:
    """(n,): a number that samples share if some chain of pairs joins them."""
    from scipy import sparse  # Slow to import.

    graph = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(n, n))
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1])


def to_leave_out(n: int, pairs: NDArray, worth: NDArray) -> NDArray:
    """Mark as few samples as leave no pair whole; of such sets, the one of least `worth`.

    That is exact in small groups. In a large one, the sample with the fewest relatives left stays,
    and its relatives go, until none is left. `worth` is (n,), and from 0 to 1.
    """
    relatives = defaultdict(set)
    for one, other in pairs.T.tolist():
        relatives[one].add(other)
        relatives[other].add(one)
    members = defaultdict(list)
    for sample, group in enumerate(groups_of(n, pairs).tolist()):
        if sample in relatives:
            members[group].append(sample)
    is_left_out = np.zeros(n, bool)
    for group in members.values():
        choose = _best_set if len(group) <= MOST_EXACT else _greedy_set
        is_left_out[group] = True
        is_left_out[choose(group, relatives, worth)] = False
    return is_left_out


def _best_set(group: list[int], relatives: dict[int, set[int]], worth: NDArray) -> list[int]:
    """The first sample that is left either stays, so that its relatives go, or goes."""

    @cache
    def best(left: frozenset[int]) -> tuple[int, float, tuple[int, ...]]:
        if not left:
            return 0, 0.0, ()
        sample = min(left)
        count, total, kept = best(left - relatives[sample] - {sample})
        stays = count + 1, total + worth[sample], (sample, *kept)
        if relatives[sample].isdisjoint(left):
            return stays
        return max(stays, best(left - {sample}), key=lambda each: each[:2])

    return list(best(frozenset(group))[2])


def _greedy_set(group: list[int], relatives: dict[int, set[int]], worth: NDArray) -> list[int]:
    left = {sample: len(relatives[sample]) for sample in group}  # With its relatives among them.
    queue = sorted((count, -worth[sample], sample) for sample, count in left.items())
    kept = []
    while left:
        count, _, sample = heapq.heappop(queue)
        if left.get(sample) != count:
            continue
        kept.append(sample)
        going = relatives[sample] & left.keys()
        for each in (sample, *going):
            del left[each]
        touched = [other for each in going for other in relatives[each] if other in left]
        for other in touched:
            left[other] -= 1
        for other in set(touched):
            heapq.heappush(queue, (left[other], -worth[other], other))
    return kept
