"""What is reported of a selection: its joint effects, and those of each step on the way.

A mixed model's are fixed effects alone, so that its predictive model scores any cohort.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.methods.missing import called_for_all
from snpsel.methods.models.corrections import MOST_REFITTED
from snpsel.methods.models.folds import NEAREST
from snpsel.methods.models.glm import Glm
from snpsel.methods.models.mixed import Mixed
from snpsel.stats.families.family import TINY
from snpsel.stats.fit import UNBOUNDED, Fit, first_guess, fit, fit_firth
from snpsel.stats.parameters import Parameters, carry_over

LARGE_SHIFT = 0.5  # In eta. With less, Wald's chi-squared is within a few percent of the ratio's.


class Effects(NamedTuple):
    """The joint model of a selection. `se` to `is_corrected` are (members,)."""

    parameters: Parameters
    se: NDArray
    log_p: NDArray  # Of each member's test given the others, which is the one that kept it.
    is_corrected: NDArray
    fit: Fit  # The GLM's, from which those come.
    firth: bool  # Whether it took Firth's penalty.


def joint_effects(model: Glm, alpha: float) -> Effects:
    """Each member's effect given the others, with its standard error and its test."""
    members = np.array(model.variants, int)
    places = model.places(members)
    firth = _separates(model)
    joint = fit_firth(model.design(), model.fit) if firth else model.fit
    parameters = joint.estimates
    inflation = model.shape.dispersion * np.ones(len(members))
    if isinstance(model, Mixed):
        change, variance = model.estimates(members)
        inflation = variance / (model.variances_of(members) * model.fit.scale**2)
        effects = joint.coefficients[places] + change
        held = _conditioned_effects(model, joint)
        parameters = _with_covariates(model, model.variants, effects, held)
    se = joint.standard_errors[places] * np.sqrt(inflation * _variance_of_called(model))
    is_corrected = ~np.isnan(model.corrected_tests(members))
    return Effects(parameters, se, _log_p(model, is_corrected, alpha), is_corrected, joint, firth)


def _separates(model: Glm) -> bool:
    """Whether a member separates cases from controls, or its carriers have no events."""
    members = model.variants
    is_unbounded = model.fit.is_unbounded(model.problem.max_deviation(members))
    separating = is_unbounded[model.places(members)]
    if model.columns.features.are_genotypes:
        # A missing call can keep a separation from being whole, so a huge effect per allele counts.
        per_allele = model.effects_of(members) * model.columns[members].scale
        separating |= np.abs(per_allele) > 2 * UNBOUNDED
    return model.fit.family.ridge > 0 and bool(separating.any())


def _log_p(model: Glm, is_corrected: NDArray, alpha: float) -> NDArray:
    """A member's exact test takes a fit without it. In a large model Wald's stands in where the two
    must agree: the member moves no sample's linear predictor much, and passes `alpha` by either.
    """
    members = np.array(model.variants, int)
    log_p = model.wald_log_p(model.wald_chi2(members))
    shift = np.abs(model.effects_of(members)) * model.columns[members].max_deviation
    is_exact = (shift * model.fit.sensitivity > LARGE_SHIFT) | (log_p > np.log(alpha))
    is_exact |= is_corrected | (len(members) <= MOST_REFITTED)
    log_p[is_exact] = model.member_tests(members[is_exact])
    return log_p


def _variance_of_called(model: Glm) -> NDArray:
    """(members,): with differential missingness, the variance of the called samples' residuals over
    that of all. The effect varies that much more, as only they bear on it. Else 1.
    """
    ratio = np.ones(len(model.variants))
    is_differential = model.problem.scan.missingness.is_differential[model.variants]
    if is_differential.any():
        residuals = model.residuals
        w, r = model.partition.on_all_samples(np.array([residuals.weight, residuals.score]))
        for k in np.flatnonzero(is_differential):
            rows = model.columns.rows[[model.variants[k]]]
            called = called_for_all(model.columns.features, rows, model.samples)
            ratio[k] = r[called].var() / w[called].mean() / max(r.var() / w.mean(), TINY)
    return ratio


def fits_along(model: Glm, selections: list[list[int]]) -> Iterator[Parameters]:
    """The joint fit of each of these selections, which each differ little from the one before."""
    used = sorted(set().union(*selections))
    model.keep(used)
    fits = model.submodels(used).fits(selections)
    plain = (Parameters.of(model.fit.family, parameters) for _, parameters in fits)
    return _moved(model, used, selections, plain) if isinstance(model, Mixed) else plain


def _moved(
    model: Mixed, used: list[int], selections: list[list[int]], fits: Iterator[Parameters]
) -> Iterator[Parameters]:
    """The GLM's `fits`, each moved by what P changes in the best effects of its selection."""
    folds = model.folds
    gone = np.setdiff1d(used, model.variants)
    pairs = {
        fold: folds.pair(fold, gone if len(used) <= NEAREST else np.array(used)[at])
        for fold, at in folds.by_fold(used)
    }
    held = _conditioned_effects(model, model.fit)

    @cache
    def changes(fold: int, subset: tuple[int, ...]) -> dict[int, float]:
        variants, mixed, plain = pairs[fold]
        change = mixed.effects(subset) * folds[fold].sigma - plain.effects(subset) * folds.glm_sigma
        return dict(zip((variants[k] for k in subset), change.tolist(), strict=True))

    for selection, (_, coefficients) in zip(selections, fits, strict=True):
        effects = coefficients[len(coefficients) - len(selection) :].copy()
        for fold, at in folds.by_fold(selection):
            change = changes(fold, pairs[fold].subset(selection))
            effects[at] += [change[selection[k]] for k in at]
        yield _with_covariates(model, selection, effects, held)


def _with_covariates(
    model: Mixed, variants: list[int], effects: NDArray, held: NDArray, trait: Trait | None = None
) -> Parameters:
    """The covariates, fitted beside these effects; and then the effects.

    The last few covariates' coefficients stay at `held`. By default the `trait` is the cohort's,
    without the components that the mixed model may have added.
    """
    trait = trait or model.problem.cohort.traits[0]
    score = np.zeros((1, len(trait.y)))
    model.partition.columns(variants).combine(effects[:, None], score)
    design = trait.shifted(score[0]).design()
    start = first_guess(trait.family, trait.y, len(design.x))
    free = np.arange(len(start)) < len(start) - len(held)
    found = fit(trait.family, design, np.append(start[free], held), free)
    return Parameters(found.nuisance, np.append(found.coefficients, effects))


def _conditioned_effects(model: Mixed, joint: Fit) -> NDArray:
    """The effects of the variants of --condition, each as it would be if it were a member.

    Generalised least squares is the plain fit less the regression of the predicted random effect,
    h2 KPr, on the covariates.
    """
    mixed = model.model
    trait = mixed.trait
    rows = trait.covariates.conditioned_rows
    covariates = (trait.covariates.matrix * mixed.weighting.root).T
    found = np.empty(len(rows))
    for fold in np.unique(mixed.folds[rows]).tolist():
        fitted = model.folds[fold]
        effects = joint.coefficients[model.places(model.variants)]
        effects = effects + carry_over(fitted.change, fitted.free, model.variants)
        plain = _with_covariates(model, model.variants, effects, np.empty(0), trait).coefficients
        pr = mixed.solve(mixed.weighting.project(fitted.r)[None], np.array([fold]), "Solving")
        (random,) = mixed.stored.h2 * mixed.kinship.unprojected(pr, np.array([fold]))
        coefficients = plain[: covariates.shape[1]] - np.linalg.lstsq(covariates, random)[0]
        is_own = mixed.folds[rows] == fold
        found[is_own] = coefficients[-len(rows) :][is_own]
    return found
