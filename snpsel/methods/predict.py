"""A model applied to a cohort."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.target import Target
from snpsel.io.formats.model import Model
from snpsel.journal import Journal
from snpsel.stats import accuracy
from snpsel.stats.design import linear_predictor
from snpsel.stats.families import FAMILIES, LOGISTIC


@dataclass(frozen=True)
class Predictions:
    score: NDArray
    prediction: NDArray
    called: NDArray
    figures: dict[str, float]


def predict(model: Model, weights: str, target: Target, journal: Journal) -> Predictions:
    family, coefficients = FAMILIES[model.family], model.coefficients[weights]
    beta, means = np.array(coefficients.variants), np.array([v.mean for v in model.variants])
    score, called = _score(beta, means, target)
    if gaps := int((np.count_nonzero(target.matches.rows >= 0) - called).sum()):
        journal.note(f"The training mean stands in for {gaps:,} missing calls.")
    eta = linear_predictor(
        np.array(coefficients.terms), target.terms, coefficients.intercept + score
    )
    prediction = family.mean(eta, coefficients.log_shape)
    if 0 < (unknown := int(np.isnan(eta).sum())) < len(eta):
        journal.note(f"PREDICTION is NA for {unknown:,} samples that lack a covariate.")
    figures: dict[str, float] = {}
    if target.y is not None:
        known = ~np.isnan(target.y) & ~np.isnan(prediction)
        if known.any():
            figures = accuracy.measure(target.y[known], prediction[known], family is LOGISTIC)
            journal.facts["judged_samples"] = int(known.sum())
        else:
            journal.warn(
                "No sample has both the trait and a prediction, so accuracy is not measured."
            )
    return Predictions(score, prediction, called, figures)


def _score(beta: NDArray, means: NDArray, target: Target) -> tuple[NDArray, NDArray]:
    features, matches = target.genotypes.features, target.matches
    comm, found = features.workers.comm, np.flatnonzero(matches.rows >= 0)
    own = found[np.argsort(matches.rows[found])][comm.own_part(len(found))]
    score, called = np.zeros((2, features.n))
    for part, values in features.values(matches.rows[own]):
        at = own[part]
        values[matches.swapped[at]] = 2 - values[matches.swapped[at]]
        missing = np.isnan(values)
        score += beta[at] @ np.where(missing, means[at, None], values)
        called += len(at) - missing.sum(axis=0)
    score, called = comm.sum((score[target.samples], called[target.samples]))
    absent = matches.rows < 0
    return score + beta[absent] @ means[absent], called.astype(int)
