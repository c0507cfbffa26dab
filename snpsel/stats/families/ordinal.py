"""Ordered grades."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.kernels import logistic
from snpsel.stats import accuracy
from snpsel.stats.families.family import FAINT_RIDGE, TINY, Family, Stored

OUTER = 1e3  # Stands in for the infinite thresholds below and above all grades.


class Ordinal(Family):
    """Proportional odds. y is a grade's place among the `grades`, from 0.

    Grade k lies between the thresholds t_k and t_k+1, so with F = expit it has the chance

        F(b) - F(a) = F(b) F(-a) (1 - exp(a - b)),    a = t_k - eta,    b = t_k+1 - eta.

    Then r = F(a) + F(b) - 1, and the observed information is W = F'(a) + F'(b). The intercept
    stands for t_1, which is 0. s has the logarithms of the gaps between the thresholds, so that
    they keep their order even in samples that lack a grade.
    """

    name = "ordinal"
    effect = "log(OR)"
    has_dispersion = False
    ridge = FAINT_RIDGE
    most_values = 30

    def __init__(self, grades: Sequence[float] = (0, 1)) -> None:
        self.grades = np.array(grades, float)
        self.nuisance = max(len(grades) - 2, 0)

    def coded(self, values: NDArray) -> tuple[Family, NDArray]:
        grades, y = np.unique(values, return_inverse=True)
        return Ordinal(grades.tolist()), y.astype(float)

    def outcome(self, y: NDArray) -> NDArray:
        return self.grades[y.astype(np.intp)]

    def start(self, y: NDArray) -> list[float]:
        """From the grades' shares, with half a sample added to each."""
        counts = np.bincount(y.astype(np.intp), minlength=len(self.grades)) + 0.5
        thresholds = special.logit(counts.cumsum()[:-1] / counts.sum())
        return [*np.log(np.diff(thresholds)), -thresholds[0]]

    @staticmethod
    def _thresholds(s: NDArray) -> NDArray:
        """(..., grades + 1)"""
        zero = np.zeros((*s.shape[:-1], 1))
        inner = np.concatenate([zero, np.exp(s).cumsum(axis=-1)], axis=-1)
        return np.concatenate([zero - OUTER, inner, inner[..., -1:] + OUTER], axis=-1)

    def scores(self, y: NDArray, eta: NDArray, s: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        thresholds = self._thresholds(s)
        grade = y.astype(np.uint8)
        loglik, residual = np.empty(len(eta)), np.empty(eta.shape)
        slopes = np.zeros(thresholds.shape)
        logistic.between_thresholds(grade, eta, thresholds, residual, loglik, slopes)
        counts = np.bincount(grade, minlength=len(self.grades))[1:-1]
        gaps = np.exp(s) + TINY
        loglik += np.log(-np.expm1(-gaps)) @ counts
        above = slopes[:, ::-1].cumsum(axis=1)[:, ::-1][:, 2:-1]  # A gap moves all those.
        return loglik, residual, gaps * above + counts / special.exprel(gaps)

    def evaluate(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        loglik, residual, _ = self.scores(y, np.atleast_2d(eta), np.atleast_2d(s))
        return loglik.reshape(eta.shape[:-1]), residual.reshape(eta.shape)

    def nuisance_score(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        return self.scores(y, np.atleast_2d(eta), np.atleast_2d(s))[2].reshape(s.shape)

    def _densities(self, y: NDArray, eta: NDArray, s: NDArray) -> NDArray:
        """(2, samples): F'(a) and F'(b)."""
        thresholds, grade = self._thresholds(s), y.astype(np.intp)
        out = np.empty((2, len(y)))
        logistic.weigh(thresholds[grade] - eta, out[0])
        logistic.weigh(thresholds[grade + 1] - eta, out[1])
        return out

    def weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        return self._densities(y, eta, s).sum(axis=0)

    def expected_weight(self, y: NDArray, eta: NDArray, s: Any) -> NDArray:
        """The mean of r^2 over the grades, which comes to (1 - sum(chance^3)) / 3."""
        return (1 - (self._each_grade(eta, s) ** 3).sum(axis=0)) / 3

    def nuisance_information(self, y: NDArray, eta: NDArray, s: Any) -> tuple[NDArray, NDArray]:
        """Gap j moves both thresholds of the grades above its own, and the upper one of that."""
        lower, upper = self._densities(y, eta, s)
        gaps = np.exp(s) + TINY
        own = np.arange(1, len(gaps) + 1)[:, None]
        moved = lower * (y > own) + upper * (y >= own)  # (gaps, samples)
        shared = moved.sum(axis=1)[np.maximum(own, own.T) - 1]
        counts = (y == own).sum(axis=1)
        of_gaps = counts / (special.exprel(gaps) * special.exprel(-gaps))
        curvature = np.diag(of_gaps - self.nuisance_score(y, eta, s))
        return shared * np.outer(gaps, gaps) + curvature, -gaps[:, None] * moved

    def _each_grade(self, eta: NDArray, s: NDArray) -> NDArray:
        """(grades, samples): the chances."""
        return np.diff(special.expit(self._thresholds(s)[:, None] - eta), axis=0)

    def mean(self, eta: NDArray, s: Any) -> NDArray:
        return self.grades @ self._each_grade(eta, s)

    def accuracy(self, y: NDArray, prediction: NDArray) -> dict[str, float]:
        return {"SPEARMAN": accuracy.rank_correlation(y, prediction)}

    def stored(self, y: NDArray, eta: Callable[[], NDArray]) -> Stored:
        return {"grades": self.grades.tolist()}

    def restored(self, stored: Stored) -> Family:
        if len(stored["grades"]) < 2 or not (np.diff(stored["grades"]) > 0).all():
            raise ValueError("its grades are out of order")
        return Ordinal(stored["grades"])

    def chances(
        self, eta: NDArray, s: Any, stored: Stored, time: float | None
    ) -> dict[str, NDArray]:
        names = (f"P_{grade:.15g}" for grade in self.grades)
        return dict(zip(names, self._each_grade(eta, s), strict=True))


FAMILY = Ordinal()
