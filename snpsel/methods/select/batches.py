"""Many entries or removals at once, each with the exact test that it would have had alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.partition import Partition
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import Scores, first_best
from snpsel.stats.expansion import Expansion, Extended, extend
from snpsel.stats.fit import COLLINEAR

MODELS_AT_ONCE = 128
# A batch ends at this fraction of its first chi-squared. A second signal at a strong locus, which
# waits for the next batch, then still comes before the much weaker ones.
WEAKEST_SHARE = 0.25
NEAR_BAR = 0.97  # A score statistic this close to passing may pass as a likelihood ratio.
ENTANGLED = 0.1  # The correlation of two effects from which only one may leave in a batch.


class Fitted(NamedTuple):
    variants: list[int]
    loglik: float
    parameters: NDArray


class Batch(NamedTuple):
    log_p: dict[int, float]  # By variant, in the order of their steps.
    model: ExactModel  # After them all.


@dataclass(frozen=True)
class Submodels:
    """The models that can be made of some stored variants, from one expansion in them all."""

    partition: Partition
    variants: list[int]  # The expansion's last parameters.
    expansion: Expansion

    @classmethod
    def of(cls, model: ExactModel, others: Sequence[int] = ()) -> "Submodels":
        """Of a model's variants and some others."""
        expansion = Expansion.of(model.fit)
        if others := sorted(set(others) - set(model.variants)):
            expansion = extend(model.fit, model.partition.design(model.variants, others)).expansion
        return cls(model.partition, [*model.variants, *others], expansion)

    def _places(self, selection: list[int]) -> NDArray:
        """A selection's parameters among the expansion's."""
        fixed = len(self.expansion.at) - len(self.variants)
        order = np.argsort(self.variants)
        found = order[np.searchsorted(self.variants, selection, sorter=order)]
        return np.append(np.arange(fixed), fixed + found)

    def only(self, selection: list[int]) -> "Submodels":
        return Submodels(self.partition, selection, self.expansion.only(self._places(selection)))

    def fits(self, selections: list[list[int]]) -> Iterator[Fitted]:
        """Of selections that each differ little from the one before."""
        for some in (selections[span] for span in spans(len(selections), MODELS_AT_ONCE)):
            part = self.only(sorted(set().union(*some)))
            places = [part._places(selection) for selection in some]
            kept = np.zeros((len(some), len(part.expansion.at)), bool)
            for row, own in zip(kept, places, strict=True):
                row[own] = True
            found = part.expansion.fit_subsets(self.partition.design(part.variants), kept)
            for selection, own, loglik, at in zip(some, places, *found, strict=True):
                yield Fitted(selection, loglik, at[own])

    def model(self, selection: list[int], start: NDArray) -> ExactModel:
        """With an information matrix of its own, which a linear trait's already is."""
        places = self._places(selection)
        gram = self.expansion.information[np.ix_(places, places)]
        return ExactModel(self.partition, selection, start, gram=gram)


class Entries:
    """Forward steps among some candidates, from their Gram matrix given a model."""

    def __init__(self, model: ExactModel, candidates: NDArray) -> None:
        """The candidates are in file order."""
        self.model = model
        self.candidates = candidates
        partition = model.partition
        self._extended: Extended = extend(model.fit, partition.design(model.variants, candidates))
        variants = [*model.variants, *candidates.tolist()]
        self._submodels = Submodels(partition, variants, self._extended.expansion)
        self.refused: dict[int, float] = {}  # The log p of each that its exact test failed.

    @property
    def scores(self) -> Scores:
        return self._extended.scores

    def batch(self, alpha: float, most: int) -> Batch | None:
        """Up to `most` variants, the best first, that each pass alpha given all before it.

        One that needs a correction is tested given the whole batch.
        """
        entering = self._proposed(alpha, most)
        is_unlike = self.model.partition.problem.imbalance.is_unlike
        fits = [_as_fitted(self.model)]
        while entering:
            later = range(len(fits), len(entering) + 1)
            fits += self._submodels.fits([self.model.variants + entering[:k] for k in later])
            log_p = _log_p(self.model, fits[:-1], fits[1:])
            failed = ~(log_p <= np.log(alpha)) & ~is_unlike[entering]
            if not failed.any():
                model = self._submodels.model(fits[-1].variants, fits[-1].parameters)
                corrected = model.corrected(
                    np.arange(len(self.model.variants), len(model.variants))
                )
                log_p = np.where(np.isnan(corrected), log_p, corrected)
                failed = ~(log_p <= np.log(alpha))
                if not failed.any():
                    return Batch(dict(zip(entering, log_p.tolist(), strict=True)), model)
            self.refused.update((entering[k], log_p[k]) for k in np.flatnonzero(failed))
            entering = [variant for variant in entering if variant not in self.refused]
            del fits[failed.argmax() + 1 :]
        return None

    def _proposed(self, alpha: float, most: int) -> list[int]:
        """Forward selection by U^2 / V: a Cholesky factorisation that pivots on the largest."""
        fit = self.model.fit
        gram = self._extended.gram
        imbalance = self.model.partition.problem.imbalance
        inflation = imbalance.variance_ratio[self.candidates] * self.model.shape.dispersion
        score = self.scores.score.copy()
        variance = gram.diagonal().copy()
        factor = np.zeros((min(most, len(score)), len(score)))
        bar = fit.critical(alpha) * (1 if fit.family.quadratic else NEAR_BAR)
        squares_left = 1.0  # Of a linear trait's residual sum of squares, which is the unit.
        chosen: list[int] = []
        for k, row in enumerate(factor):
            is_free = variance > COLLINEAR * self.scores.total
            chi2 = score**2 / np.where(is_free, variance * inflation * squares_left, np.inf)
            best = first_best(chi2)
            bar = bar if chosen else max(bar, WEAKEST_SHARE * chi2[best])
            if chi2[best] < bar:
                break
            chosen.append(best)
            z = score[best] / np.sqrt(variance[best])
            row[:] = (gram[best] - factor[:k, best] @ factor[:k]) / np.sqrt(variance[best])
            score -= z * row
            variance -= row**2
            squares_left -= fit.family.quadratic * z**2 / fit.n
            if squares_left < COLLINEAR:  # What is left would be a difference of near equals.
                break
        return list(self.candidates[chosen].tolist())


def removals(model: ExactModel, alpha: float) -> Batch | None:
    """Variants that each fail alpha given what stays at its step, the worst first.

    One whose effect is entangled with a worse one's waits, as it may pass without that one.
    """
    places, log_p = model.failing_members(alpha)
    if not len(places):
        return None
    at = places - len(model.variants)
    covariance = model.fit.covariance[np.ix_(at, at)]
    sd = np.sqrt(covariance.diagonal())
    is_free = ~np.tril(np.abs(covariance) > ENTANGLED * np.outer(sd, sd), -1).any(axis=1)
    places = places[is_free]
    leaving = [model.variants[place] for place in places]
    selections = [model.variants]
    for variant in leaving:
        selections.append([other for other in selections[-1] if other != variant])
    submodels = Submodels.of(model)
    fits = [_as_fitted(model), *submodels.fits(selections[1:])]
    keeps_its_own = ~np.isnan(model.corrected_members[places])
    keeps_its_own[0] = True
    log_p = np.where(keeps_its_own, log_p[is_free], _log_p(model, fits[1:], fits[:-1]))
    count = int(np.cumprod(log_p > np.log(alpha)).sum())
    steps = dict(zip(leaving[:count], log_p.tolist(), strict=False))
    return Batch(steps, submodels.model(selections[count], fits[count].parameters))


def _as_fitted(model: ExactModel) -> Fitted:
    return Fitted(model.variants, model.fit.loglik, model.fit.parameters)


def _log_p(model: ExactModel, without: list[Fitted], with_it: list[Fitted]) -> NDArray:
    """The likelihood-ratio or t test for each pair of fits that differ in one variant."""
    family = model.fit.family
    n = model.fit.n
    log_p = []
    for null, full in zip(without, with_it, strict=True):
        df = max(n - len(full.parameters), 1)
        chi2 = family.chi2(null.loglik, np.array([full.loglik]), n)
        log_p.append(family.log_p(family.statistic(chi2, n, df), df)[0])
    return np.array(log_p)
