"""Tests for entry and removal, where the likelihood ratio on all samples would mislead.

That is so where the mean cannot stand in for missing calls, where the trait varies more or less
than its family expects, and where a few carriers decide the test. The checks are cheap, and most
variants need no correction.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.methods.design import SplitDesign
from snpsel.methods.missing import (
    FEWEST_SPARE,
    IN_LD,
    by_called_samples,
    called_for_all,
    leaking_variants,
)
from snpsel.methods.models.partition import Partition
from snpsel.methods.models.protocol import Variants
from snpsel.parallel.workers import Workers, spans
from snpsel.stats.candidates import Scores, likelihood_ratio_test, score_test
from snpsel.stats.design import Chunk
from snpsel.stats.fit import LOOSE, Fit, first_guess, fit_estimable
from snpsel.stats.saddlepoint import Strata, is_large_and_common, without_own_effect
from snpsel.stats.shape import LEAST_Z, PowerSums, ResidualShape, matters

AT_ONCE = 16  # Variants whose values on all samples are in memory together.
MOST_REFITTED = 64  # Variants. A model with more is large: no test fits all of it anew.


class Trials(NamedTuple):
    """Variants, each tested given the rest of a model. They may be in it or outside it."""

    variants: NDArray
    scores: Scores
    effects: NDArray  # Each one's coefficient in the model; zero if it is outside.
    # From some of their places and a dispersion, to the log p of their usual tests.
    log_p: Callable[[NDArray, float], NDArray]


def corrected_log_p(
    partition: Partition, model: list[int], fit: Fit, shape: ResidualShape, trials: Trials
) -> NDArray:
    """(trials,): the log p of each trial that needs a correction, and NaN for the others.

    A trial is tested on its called samples if it needs them. Otherwise its chi-squared is divided
    by the dispersion, and a tail in doubt is checked by the saddlepoint. All ranks take part.
    """
    log_p = np.full(len(trials.variants), np.nan)
    needed = calls_needed(partition, model, fit, trials)
    if len(model) > MOST_REFITTED:
        log_p[list(needed)] = _in_small_models(partition, model, fit, trials, needed)
    else:
        log_p[list(needed)] = _on_called_samples(partition, model, trials.variants, needed)

    scores = trials.scores
    max_deviation = partition.problem.columns[trials.variants].max_deviation
    z = np.where(trials.effects, np.inf, scores.score / np.sqrt(scores.variance))
    in_doubt = shape.likelihood_ratio_in_doubt(z, scores.variance, max_deviation)
    others = np.flatnonzero(np.isnan(log_p) & (in_doubt | (shape.dispersion != 1)))
    usual = np.full(len(log_p), np.nan)
    usual[others] = trials.log_p(others, shape.dispersion)
    if shape.dispersion != 1:
        log_p[others] = usual[others]
    for at, eta, adjusted in remainders(partition, model, fit, trials, others[in_doubt[others]]):
        etas = eta - trials.effects[at, None] * adjusted  # Each without its own effect.
        checked = saddlepoint(fit, partition.trait, etas, adjusted, partition.workers)
        log_p[at] = np.where(matters(checked - usual[at], usual[at]), checked, log_p[at])
    return log_p


def remainders(
    partition: Partition, model: list[int], fit: Fit, trials: Trials, places: NDArray
) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """A few of the trials' places at a time, with their `_vectors` on all samples."""
    for at in (places[span] for span in spans(len(places), AT_ONCE)):
        design = partition.design(model, trials.variants[at])
        vectors = partition.on_all_samples(_vectors(design, fit, trials.scores.loadings[at]))
        yield at, vectors[0], vectors[1:]


def calls_needed(
    partition: Partition, model: list[int], fit: Fit, trials: Trials
) -> dict[int, list[int]]:
    """For the trials, by place, that cannot use all samples: the rows that must be called."""
    trait = partition.trait
    given = partition.problem.given(model)
    tried = partition.problem.columns[trials.variants]
    # When a variant leaves the model, its effect passes to the others by its regression on them.
    loadings = fit.of_columns(trials.scores.loadings)
    without_own = fit.coefficients + trials.effects[:, None] * loadings
    effects = without_own[:, len(fit.coefficients) - len(given) :] / fit.scale
    leaks = leaking_variants(given, effects, tried, trials.scores, trait.samples)
    apart = leaks.any(axis=1) | partition.problem.scan.missingness.is_differential[trials.variants]
    return {int(j): [tried.rows[j], *given.rows[leaks[j]]] for j in np.flatnonzero(apart)}


def _on_called_samples(
    partition: Partition, model: list[int], variants: NDArray, needed: dict[int, list[int]]
) -> list[float]:
    """The log p of each trial in `needed`. Ranks divide the null models."""
    trait = partition.trait
    columns = partition.problem.columns.alone()
    groups = by_called_samples(columns.features, needed, trait.samples)
    if np.isin(variants, model).any():  # Then each has a null model of its own.
        groups = [[j] for j in needed]
    comm = partition.workers.comm
    found: dict[int, float] = {}
    for group in groups[comm.own_part(len(groups))]:
        called = called_for_all(columns.features, needed[group[0]], trait.samples)
        others = [variant for variant in model if variant != variants[group[0]]]
        log_p = _tests(trait.among(np.flatnonzero(called)), columns, others, variants[group])
        found.update(zip(group, log_p.tolist(), strict=True))
    found = {j: value for part in comm.gather(found) for j, value in part.items()} if needed else {}
    return [found[j] for j in needed]


def _in_small_models(
    partition: Partition, model: list[int], fit: Fit, trials: Trials, needed: dict[int, list[int]]
) -> list[float]:
    """The same for a large model, of which only what bears on a trial is fitted again.

    That is the covariates, the variants in LD with it, and one column for all the rest: its
    projection on the model. The model's linear predictor, less the trial's own part, is the offset.
    """
    trait = partition.trait
    columns = partition.problem.columns.alone()
    members = np.array(model)

    def test(j: int, eta: NDArray, adjusted: NDArray) -> float:
        variant = trials.variants[[j]]
        g = columns[variant].decoder()(slice(0, columns.features.n))[0, trait.samples]
        matrix = np.vstack([trait.covariates.matrix, g - adjusted])
        small = replace(
            trait,
            covariates=replace(trait.covariates, matrix=matrix),
            offset=eta - trials.effects[j] * adjusted,
        )
        loadings = fit.of_columns(trials.scores.loadings[j])[-len(model) :]
        leaks = np.isin(columns.rows[members], needed[j][1:])
        near = members[closest(np.where(leaks, np.inf, loadings), fit.n)].tolist()
        called = called_for_all(columns.features, needed[j], trait.samples)
        return float(_tests(small.among(np.flatnonzero(called)), columns, near, variant)[0])

    workers = partition.workers
    log_p: list[float] = []
    for at, eta, adjusted in remainders(partition, model, fit, trials, np.array([*needed], int)):
        tasks = [(j, eta, vector) for j, vector in zip(at.tolist(), adjusted, strict=True)]
        own = workers.map(lambda task: test(*task), tasks[workers.comm.own_part(len(tasks))])
        log_p += workers.comm.join(np.array(own)).tolist()
    return log_p


def closest(loadings: NDArray, n: int) -> NDArray:
    """The places of the members that are evidently in LD with a variant, by its `loadings`."""
    z = np.abs(loadings) * np.sqrt(n)
    nearest = np.argsort(-z, kind="stable")[:MOST_REFITTED]
    return np.sort(nearest[z[nearest] > IN_LD])


def design_among(
    trait: Trait, columns: Columns, model: list[int], candidates: Variants = ()
) -> SplitDesign:
    """A design on this rank alone, for a trait with fewer samples than the partition's."""
    taken = columns.alone()[[*model, *candidates]].take(trait.samples)
    given = taken[: len(model)]
    tried = taken[len(model) :]
    workers = taken.features.workers
    return SplitDesign.of(trait, given, tried, workers)


def fit_among(trait: Trait, design: SplitDesign) -> Fit | None:
    """The model's fit, or None if these samples are too few or the trait is constant in them."""
    width = len(design.fixed) + len(design.model)
    if design.n < width + FEWEST_SPARE or not trait.varies:
        return None
    start = first_guess(trait.family, trait.y, width)
    return fit_estimable(trait.family, design, start, tolerance=LOOSE)


def _tests(trait: Trait, columns: Columns, model: list[int], candidates: NDArray) -> NDArray:
    """(candidates,): log p of the likelihood-ratio test on this trait's samples.

    It is corrected for dispersion and tails. A candidate that the samples cannot test has p = 1.
    """
    design = design_among(trait, columns, model, candidates)
    null = fit_among(trait, design)
    if null is None:
        return np.zeros(len(candidates))

    def scores_and_weights(chunk: Chunk) -> NDArray:
        residuals = null.residuals(chunk)
        return np.array([residuals.score, residuals.weight])

    r, w = design.collect(scores_and_weights)
    shape = ResidualShape.of(null, PowerSums.of(r, w))
    scores = score_test(null, design)
    chi2 = np.nan_to_num(likelihood_ratio_test(null, design, scores).chi2)
    log_p = null.log_p(chi2 / shape.dispersion)
    z = scores.score / np.sqrt(scores.variance)
    in_doubt = shape.likelihood_ratio_in_doubt(z, scores.variance, design.candidates.max_deviation)
    doubtful = np.flatnonzero(in_doubt)
    for at in (doubtful[span] for span in spans(len(doubtful), AT_ONCE)):
        eta, adjusted = np.split(_vectors(design.only(at), null, scores.loadings[at]), [1])
        etas = np.broadcast_to(eta, adjusted.shape)
        checked = saddlepoint(null, trait, etas, adjusted, design.workers)
        log_p[at] = np.where(matters(checked - log_p[at], log_p[at]), checked, log_p[at])
    return log_p


def _vectors(design: SplitDesign, fit: Fit, loadings: NDArray) -> NDArray:
    """(1 + candidates, samples): eta, then each candidate less its projection on the model."""
    on_columns = fit.of_columns(loadings)
    return design.collect(
        lambda chunk: np.vstack([chunk.eta(fit.coefficients), chunk.g - on_columns @ chunk.x])
    )


def saddlepoint(
    fit: Fit, trait: Trait, etas: NDArray, variants: NDArray, workers: Workers
) -> NDArray:
    """(variants,): the saddlepoint log p of each one's score, z = g'r / sqrt(g'Wg).

    `variants` are less their projections on the model, and `etas` has the linear predictor without
    each. Both are (variants, samples). The result is NaN where |z| is too small to need it.
    """
    family = fit.family
    y = trait.y

    def log_p(j: int) -> float:
        adjusted = variants[j]
        eta = etas[j]
        r = family.evaluate(y, eta, fit.nuisance)[1] / fit.scale
        w = family.weight(y, eta, fit.nuisance)
        adjusted = adjusted - adjusted @ w / w.sum()
        z = adjusted @ r / np.sqrt(adjusted**2 @ w)
        if not abs(z) > LEAST_Z:
            return np.nan
        deviation = np.abs(adjusted).max() / adjusted.std()
        if family.quadratic and is_large_and_common(z, deviation, len(y)):
            z, r = without_own_effect(adjusted, r)
        strata = Strata.of(family, y, trait.covariates.matrix, eta, r, w)
        tails = strata.tails_by_sample(z, adjusted)
        return float((tails.both if family.quadratic else tails.likelihood_ratio)[0])

    own = range(len(etas))[workers.comm.own_part(len(etas))]
    return workers.comm.join(np.array(workers.map(log_p, own)))
