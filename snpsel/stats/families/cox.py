"""Times to an event, with censoring and delayed entry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.stats import survival
from snpsel.stats.families.family import FAINT_RIDGE, Family, Stored
from snpsel.stats.survival import FollowUp

BANDS = 8  # Of event times, for `coupling_factors`.
NEWTON_STEPS = 20  # They rise to the root, and most traits need five.
LEAST_RISK = 1e-150  # Of a risk set, as a divisor that is squared.


class _RiskSets(NamedTuple):
    follow_up: FollowUp
    risk: NDArray  # exp(eta) over its largest, (samples,)
    events: NDArray  # d, (times + 1,)
    total: NDArray  # S, the sum of `risk` over each risk set.

    @classmethod
    def of(cls, follow_up: FollowUp, events: NDArray, eta: NDArray) -> "_RiskSets":
        risk = np.exp(eta - eta.max())
        total = np.maximum(follow_up.at_risk(risk, len(events)), LEAST_RISK)
        return cls(follow_up, risk, events, total)

    @classmethod
    def at(cls, y: NDArray, eta: NDArray) -> "_RiskSets":
        follow_up = FollowUp.of(y)
        return cls.of(follow_up, follow_up.events, eta)

    @property
    def expected(self) -> NDArray:
        """(samples,): each one's cumulative hazard over its time at risk."""
        return self.follow_up.over_time(self.events / self.total, self.risk)


class Cox(Family):
    """Proportional hazards, with Breslow's ties. y has the columns of `FollowUp`.

    With d events at a time, and S the sum of exp(eta) over those then at risk,

        loglik = sum(eta) over the events - sum(d log S) over the times.

    W is a sample's expected number of events, and r = event - W its martingale residual. B is the
    sum over the times of d p p', where p = exp(eta) / S for a sample at risk.

    No intercept changes that. So a penalty of events * mean(eta)^2 / 2 sets it, and is 0 at a fit.
    exp(eta) is then the hazard relative to the average sample's.
    """

    name = "cox"
    takes = "times of 0 or more"
    effect = "log(HR)"
    is_separable = False
    has_events = True
    has_dispersion = False
    ridge = FAINT_RIDGE

    def allows(self, y: NDArray) -> NDArray:
        return y >= 0

    def coded(self, values: NDArray) -> tuple[Family, NDArray]:
        return self, FollowUp.coded(*values.T)

    def outcome(self, y: NDArray) -> NDArray:
        return self.evaluate(y, np.zeros(len(y)), None)[1]

    def start(self, y: NDArray) -> list[float]:
        return [0.0]

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        follow_up = FollowUp.of(y)
        events = follow_up.events
        count = events.sum()
        rows = np.atleast_2d(eta)
        loglik, residual = np.empty(len(rows)), np.empty(rows.shape)
        for k, row in enumerate(rows):
            sets = _RiskSets.of(follow_up, events, row)
            mean = row.mean()
            partial = np.dot(follow_up.is_event, row) - np.dot(events, np.log(sets.total))
            loglik[k] = partial - count * (row.max() + mean**2 / 2)
            residual[k] = follow_up.is_event - sets.expected - count * mean / len(row)
        return loglik.reshape(eta.shape[:-1]), residual.reshape(eta.shape)

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        return np.maximum(_RiskSets.at(y, eta).expected, 0)

    def expected_weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        """The chance of an event, 1 - exp(-H exp(eta)), with one H that gives as many in all."""
        risk = np.exp(eta - eta.mean())
        events = min(FollowUp.of(y).is_event.sum(), len(y) - 0.5)
        hazard = 0.0
        for _ in range(NEWTON_STEPS):
            spared = np.exp(-hazard * risk)
            hazard += (events - len(y) + spared.sum()) / np.dot(spared, risk)
        return -np.expm1(-hazard * risk)

    def coupling(self, y: NDArray, eta: NDArray, s: Any, vectors: NDArray) -> NDArray:
        follow_up, risk, events, total = _RiskSets.at(y, eta)
        factor = events / total**2
        penalty = events.sum() / len(y) * vectors.mean(axis=1)
        out = np.empty(vectors.shape)
        for k, vector in enumerate(vectors):
            sums = follow_up.at_risk(vector * risk, len(events))
            np.subtract(follow_up.over_time(sums * factor, risk), penalty[k], out=out[k])
        return out

    def coupling_factors(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        """Each band of times, with its share of the events, gets the mean of its p."""
        follow_up, risk, events, total = _RiskSets.at(y, eta)
        band = (events.cumsum() - events / 2) * BANDS // max(events.sum(), 1)
        each = [events * (band == k) for k in np.unique(band[events > 0])]
        factors = [follow_up.over_time(d / total, risk) / np.sqrt(d.sum()) for d in each]
        return np.array(factors).reshape(-1, len(y))

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return np.exp(eta)

    def accuracy(self, y: NDArray, prediction: NDArray) -> dict[str, float]:
        return {"C_INDEX": survival.concordance(y, prediction)}

    def calibration(self, y: NDArray, prediction: NDArray, score: NDArray) -> dict[str, list]:
        return survival.curves(y, score)

    def stored(self, y: NDArray, eta: Callable[[], NDArray]) -> Stored:
        """Breslow's cumulative hazard at eta = 0, after each time of an event."""
        follow_up, _, events, total = _RiskSets.at(y, fitted := eta())
        hazard = np.cumsum(events / total) * np.exp(-fitted.max())
        return {
            "times": follow_up.times[events > 0].tolist(),
            "hazard": hazard[events > 0].tolist(),
        }

    def restored(self, stored: Stored) -> Family:
        times, hazard = (np.array(stored[name], float) for name in ("times", "hazard"))
        if times.shape != hazard.shape or not (np.diff([times, hazard]) >= 0).all():
            raise ValueError("its baseline hazard is out of order")
        return self

    def chances(
        self, eta: NDArray, s: Any, stored: Stored, time: float | None
    ) -> dict[str, NDArray]:
        """RISK = 1 - exp(-H(time) exp(eta)), with H the baseline's cumulative hazard."""
        if time is None:
            return {}
        hazard = np.append(0, stored["hazard"])[np.searchsorted(stored["times"], time, "right")]
        return {"RISK": -np.expm1(-hazard * np.exp(eta))}


FAMILY = Cox()
