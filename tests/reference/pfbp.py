"""Algorithms 2 to 7 of the PFBP paper, one test and one bootstrap sample at a time.

It takes the Sample Sets and the bootstrap samples as given, and shares nothing else with snpsel.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from tests.reference import plain


def combine(log_ps):
    """Fisher's method, down the columns."""
    return stats.chi2.logsf(-2 * log_ps.sum(axis=0), 2 * len(log_ps))


@dataclass
class Twin:
    y: np.ndarray
    z: np.ndarray
    genotypes: np.ndarray
    sets: list
    bootstrap_rows: object  # From a number of sets to the row indices of each bootstrap sample.
    alpha: float
    sets_per_group: int
    p_drop: float = 0.99
    p_stop: float = 0.99
    p_return: float = 0.95
    tolerance: float = 0.9
    steps: list = field(default_factory=list)
    groups: list = field(default_factory=list)  # (Remaining, Alive) after each Group.

    def run(self, runs=2):
        selected = []
        for _ in range(runs):
            before = sorted(selected)
            remaining = [j for j in range(self.genotypes.shape[1]) if j not in selected]
            test = plain.score_test
            while remaining and self.forward(selected, remaining, test):
                test = plain.exact_test
            while selected and self.backward(selected):
                pass
            if sorted(selected) == before:
                break
        return selected

    def local(self, sets, selected, alive, test):
        """(sets, alive) log p-values and log-likelihoods."""
        results = np.empty((len(sets), len(alive), 2))
        for i, rows in enumerate(sets):
            for k, j in enumerate(alive):
                x = np.column_stack([self.z, self.genotypes[:, [s for s in selected if s != j]]])
                results[i, k] = test(self.y[rows], x[rows], self.genotypes[rows, j])
        return results[..., 0], results[..., 1]

    def share(self, condition, table):
        samples = [table, *(table[rows] for rows in self.bootstrap_rows(len(table)))]
        return np.mean([condition(sample) for sample in samples], axis=0)

    def early_dropping(self, pi):
        return self.share(lambda b: combine(b) >= np.log(self.alpha), pi) >= self.p_drop

    def early_stopping(self, pi, sign):
        best = np.argmin(sign * combine(pi))
        return self.share(lambda b: sign * combine(b)[best] < sign * combine(b), pi) >= self.p_stop

    def early_return(self, pi, lam):
        best = np.argmin(combine(pi))
        share = self.share(
            lambda b: b.sum(axis=0)[best] - b.sum(axis=0) >= np.log(self.tolerance), lam
        )
        return all(share >= self.p_return)

    def iteration(self, selected, remaining, alive, test, sign):
        pi, lam, size = np.empty((0, len(alive))), np.empty((0, len(alive))), self.sets_per_group
        while len(pi) < len(self.sets):
            new = self.local(self.sets[len(pi) : len(pi) + size], selected, alive, test)
            pi, lam, before = np.vstack([pi, new[0]]), np.vstack([lam, new[1]]), len(alive)
            if sign > 0:
                dropped = self.early_dropping(pi)
                remaining[:] = [j for j in remaining if j not in alive[dropped]]
                alive, pi, lam = alive[~dropped], pi[:, ~dropped], lam[:, ~dropped]
            if len(alive) > 1 and len(pi) < len(self.sets):
                keep = ~self.early_stopping(pi, sign)
                if sign > 0 and self.early_return(pi[:, keep], lam[:, keep]):
                    keep = np.arange(len(alive)) == np.argmin(combine(pi))
                alive, pi, lam = alive[keep], pi[:, keep], lam[:, keep]
            self.groups.append((len(remaining), len(alive)))
            size *= 2 if len(alive) == before else 1
            if len(alive) <= 1:
                break
        return alive, combine(pi)

    def forward(self, selected, remaining, test):
        alive, log_p = self.iteration(selected, remaining, np.array(remaining), test, 1)
        if not len(alive) or log_p.min() > np.log(self.alpha):
            return False
        selected.append(alive[log_p.argmin()])
        remaining.remove(selected[-1])
        self.steps.append(("add", selected[-1], log_p.min()))
        return True

    def backward(self, selected):
        alive, log_p = self.iteration(selected, [], np.sort(selected), plain.exact_test, -1)
        if log_p.max() <= np.log(self.alpha):
            return False
        selected.remove(alive[log_p.argmax()])
        self.steps.append(("remove", alive[log_p.argmax()], log_p.max()))
        return True
