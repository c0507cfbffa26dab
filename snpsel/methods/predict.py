"""A model applied to a cohort."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.target import Target
from snpsel.io.formats.model import Model
from snpsel.journal import Journal
from snpsel.methods.relatedness.projection import project
from snpsel.stats import accuracy
from snpsel.stats.design import linear_predictor
from snpsel.stats.families import FAMILIES, LOGISTIC


@dataclass(frozen=True)
class Predictions:
    """The arrays are (samples,)."""

    score: NDArray  # The polygenic score: the variants' part of the linear predictor.
    prediction: NDArray  # The trait's expected value. NaN where a covariate is missing.
    called: NDArray  # How many of the model's variants have a call.
    figures: dict[str, float]  # Of accuracy, if the trait is known.


def predict(model: Model, weights: str, target: Target, journal: Journal) -> Predictions:
    """Each sample's mean under the model, at eta = intercept + score + the covariates' terms.

    `weights` names the set of coefficients to use.
    """
    family = FAMILIES[model.family]
    coefficients = model.coefficients[weights]
    beta = np.array(coefficients.variants)
    means = np.array([variant.mean for variant in model.variants])
    score, called = _score(beta, means, target)
    if gaps := int((np.count_nonzero(target.matches.rows >= 0) - called).sum()):
        journal.note(f"The training mean stands in for {gaps:,} missing calls.")
    offset = coefficients.intercept + score
    eta = linear_predictor(np.array(coefficients.terms), _terms(model, target, journal), offset)
    prediction = family.mean(eta, coefficients.log_shape)
    if 0 < (unknown := int(np.isnan(eta).sum())) < len(eta):
        journal.note(f"PREDICTION is NA for {unknown:,} samples that lack a covariate.")
    figures = _accuracy(target.y, prediction, family is LOGISTIC, journal)
    return Predictions(score, prediction, called, figures)


def _terms(model: Model, target: Target, journal: Journal) -> NDArray:
    """(terms, samples): the target's covariates, with its scores on the model's components."""
    if not (model.components and target.background):
        return target.terms
    scores = project(model.components.loadings, target.background, target.samples, journal)
    computed = dict(zip(model.components.covariates, scores, strict=True))
    terms = target.terms.copy()
    for row, term in zip(terms, model.terms, strict=True):
        row[:] = computed.get(term.covariate, row)
    return terms


def _accuracy(
    y: NDArray | None, prediction: NDArray, binary: bool, journal: Journal
) -> dict[str, float]:
    """The figures of accuracy, on the samples that have both the trait and a prediction."""
    if y is None:
        return {}
    known = ~np.isnan(y) & ~np.isnan(prediction)
    if not known.any():
        journal.warn("No sample has both the trait and a prediction, so accuracy is not measured.")
        return {}
    figures = accuracy.measure(y[known], prediction[known], binary)
    journal.facts["judged_samples"] = int(known.sum())
    return figures


def _score(beta: NDArray, means: NDArray, target: Target) -> tuple[NDArray, NDArray]:
    """Each sample's sum(beta_j g_j) over the model's variants, and its number of calls.

    g counts the model's allele. The training mean stands in for a missing call, and for a variant
    that the target lacks.
    """
    features = target.genotypes.features
    matches = target.matches
    comm = features.workers.comm
    found = np.flatnonzero(matches.rows >= 0)
    in_file_order = found[np.argsort(matches.rows[found])]
    own = in_file_order[comm.own_part(len(found))]
    score = np.zeros(features.n)
    called = np.zeros(features.n)
    for part, values in features.values(matches.rows[own]):  # (variants, samples)
        variants = own[part]
        swapped = matches.swapped[variants]
        values[swapped] = 2 - values[swapped]
        missing = np.isnan(values)
        np.copyto(values, means[variants, None], where=missing)
        score += beta[variants] @ values
        called += len(variants) - missing.sum(axis=0, dtype=np.int32)
    score, called = comm.sum((score[target.samples], called[target.samples]))
    absent = matches.rows < 0
    return score + beta[absent] @ means[absent], called.astype(int)
