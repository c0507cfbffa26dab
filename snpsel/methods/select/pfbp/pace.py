"""Pooled mode's choice between single steps and rounds."""

import numpy as np

from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.partition import Partition
from snpsel.methods.select.pfbp.pooled import Pooled
from snpsel.methods.select.pfbp.rounds import Rounds
from snpsel.methods.select.pfbp.state import State, Verdict
from snpsel.methods.select.pfbp.variance_bound import ScoreBounds
from snpsel.options.analysis import PfbpSettings
from snpsel.stats.tails import chi2_critical

MOST_SINGLE_STEPS = 32
# With so many samples, and so many hits in the scan, rounds serve from the start.
MANY_SAMPLES = 10_000
MANY_HITS = 100


class Paced:
    """Single steps while signals are few, and rounds from then on.

    Rounds do the work of all three heuristics, so they serve only where all are on.
    """

    def __init__(self, partition: Partition, settings: PfbpSettings, scan: ScoreBounds) -> None:
        self._current: Pooled | Rounds = Pooled(partition, settings, scan)
        self._rounds = Rounds(partition, settings, scan, self._current.model)
        hits = np.count_nonzero(scan.score**2 >= chi2_critical(settings.alpha) * scan.low)
        self._single_steps: float = MOST_SINGLE_STEPS
        if not (settings.early_drop and settings.early_stop and settings.early_return):
            self._single_steps = np.inf
        elif len(partition.trait.y) >= MANY_SAMPLES and hits >= MANY_HITS:
            self._single_steps = 0

    @property
    def model(self) -> ExactModel:
        return self._current.model

    @property
    def in_rounds(self) -> bool:
        return self._current is self._rounds

    def _evidence(self, state: State) -> Pooled | Rounds:
        if len(state.path) >= self._single_steps:
            self._rounds.model = self.model
            self._current = self._rounds
        return self._current

    def strongest(self, state: State, first: bool) -> list[Verdict]:
        return self._evidence(state).strongest(state, first)

    def weakest(self, state: State) -> list[Verdict]:
        return self._evidence(state).weakest(state)
