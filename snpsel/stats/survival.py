"""Follow-up as Cox's model holds it, and how well a hazard orders it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels import risk_sets

CURVES = 3  # Groups of equal size, by their score.
CURVE_POINTS = 100


class FollowUp(NamedTuple):
    """The columns of a trait y, each (samples,). Any subset of its rows is a valid trait.

    The whole trait's distinct times of events are numbered from 1. A sample is at risk at those
    after the `first`, up to the `last`.
    """

    time: NDArray
    is_event: NDArray
    first: NDArray
    last: NDArray

    @staticmethod
    def coded(time: NDArray, is_event: NDArray, entry: NDArray) -> NDArray:
        """y, (samples, 4). A sample is at risk where entry < t <= time."""
        times = np.unique(time[is_event == 1])
        first, last = np.searchsorted(times, [entry, time], "right")
        return np.column_stack([time, is_event, first, last])

    @classmethod
    def of(cls, y: NDArray) -> "FollowUp":
        return cls(y[:, 0], y[:, 1].copy(), y[:, 2].astype(np.uint32), y[:, 3].astype(np.uint32))

    @property
    def events(self) -> NDArray:
        """(times + 1,): the number at each time, after a 0."""
        return np.bincount(self.last, self.is_event, minlength=1)

    @property
    def times(self) -> NDArray:
        """(times + 1,): each one that has an event here; else 0."""
        times = np.zeros(len(self.events))
        times[self.last[self.is_event == 1]] = self.time[self.is_event == 1]
        return times

    def at_risk(self, values: NDArray, times: int) -> NDArray:
        """(times,): the sum of `values` over each risk set. `times` is the length of `events`."""
        risk_sets.at_risk(self.first, self.last, values, out := np.empty(times))
        return out

    def over_time(self, by_time: NDArray, risk: NDArray) -> NDArray:
        """(samples,): `risk`, times the sum of `by_time` over each one's time at risk."""
        risk_sets.over_time(self.first, self.last, by_time, risk, out := np.empty(len(risk)))
        return out


def concordance(y: NDArray, hazard: NDArray) -> float:
    """Harrell's C: the chance that an event has a higher hazard than a sample that outlasts it."""
    own = FollowUp.of(y)
    first, last = own.first.astype(np.int64), own.last.astype(np.int64)
    rank = np.unique(hazard, return_inverse=True)[1] + 1
    orders = np.lexsort((own.is_event, -last)), np.argsort(-first)
    concordant, pairs = risk_sets.concordance(first, last, own.is_event, rank, *orders)
    return concordant / pairs if pairs else float("nan")


def curves(y: NDArray, score: NDArray) -> dict[str, list]:
    """Kaplan and Meier's, from the lowest scores up: the product of 1 - events / at risk.

    `survival` is (groups, times). Equal scores are in one group, so there may be fewer.
    """
    times = np.linspace(y[:, 0].min(), y[:, 0].max(), CURVE_POINTS)
    group = np.searchsorted(np.quantile(score, np.arange(1, CURVES) / CURVES), score)
    survival = []
    for each in np.unique(group):
        own = FollowUp.of(y[group == each])
        events = own.events
        at_risk = own.at_risk(np.ones(len(own.time)), len(events))
        steps = np.append(1, np.cumprod(1 - events[events > 0] / at_risk[events > 0]))
        survival.append(steps[np.searchsorted(own.times[events > 0], times, "right")].tolist())
    return {"times": times.tolist(), "survival": survival}
