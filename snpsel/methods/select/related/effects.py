"""The predictive model of a mixed selection: fixed effects alone, so it scores any cohort."""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.methods.scan.associations import Remark
from snpsel.methods.select.joint import Joint
from snpsel.methods.select.path import Step, selected_by, selections
from snpsel.methods.select.related.conditional import Conditional
from snpsel.stats import accuracy
from snpsel.stats.design import linear_predictor
from snpsel.stats.fit import Fit, first_guess, fit


def fit_jointly(tests: Conditional, trait: Trait, selected: list[int]) -> Joint:
    """Each variant's effect is that of its own test. The covariates' are fitted given those.

    There are no Sample Sets, so CombLR is the joint fit.
    """
    log_p, beta, se, remarks = tests.members(selected, refits=True)
    remarks = remarks.astype(int)
    effects = np.nan_to_num(beta)
    score = _score(tests.columns[selected], effects)[trait.samples]
    given = _covariates_given(trait, score, _conditioned_effects(tests, selected, effects))
    whole = replace(
        given,
        parameters=np.append(given.parameters, effects),
        converged=given.converged and not np.isnan(beta).any(),
    )
    is_corrected = remarks & (Remark.SPA | Remark.CALLED_ONLY) > 0
    firth = bool((remarks & Remark.FIRTH).any())
    return Joint(whole, se, log_p, is_corrected, whole.parameters, firth)


def _conditioned_effects(tests: Conditional, selected: list[int], effects: NDArray) -> NDArray:
    """The effects of the variants of --condition, each as it would be if it were selected.

    That is in its own system, beside that chromosome's selected variants. Generalised least squares
    is the plain fit less the regression of the predicted random effect, h2 KPy, on the covariates.
    """
    model = tests.model
    trait = model.trait
    rows = trait.covariates.conditioned_rows
    systems = model.systems[rows]
    weighted = (trait.covariates.matrix * model.weighting.root).T
    found = np.empty(len(rows))
    for system in np.unique(systems).tolist():
        own = np.flatnonzero(tests.metric.systems[selected] == system)
        variants = np.array(selected, int)[own]
        plain = _covariates_given(
            trait, _score(tests.columns[variants], effects[own])[trait.samples]
        )
        py = tests.fits.residual(tests.fits.fit(system, variants.tolist()))
        (random,) = model.stored.h2 * model.kinship.unprojected(py[None], np.array([system]))
        coefficients = plain.coefficients - np.linalg.lstsq(weighted, random)[0]
        found[systems == system] = coefficients[-len(rows) :][systems == system]
    return found


def _score(columns: Columns, effects: NDArray) -> NDArray:
    """The sum of effect * standardised variant, for all of the source's samples."""
    score = np.zeros(columns.features.n)
    for part, values in columns.features.values(columns.rows):
        centred = np.nan_to_num(values - columns.summary.mean[part, None])
        score += (effects * columns.scale)[part] @ centred
    return score


def _covariates_given(
    trait: Trait, score: NDArray, held: NDArray | None = None, start: NDArray | None = None
) -> Fit:
    """The covariates' fit beside a score. The last few coefficients stay at `held`."""
    design = replace(trait, offset=score).design()
    start = first_guess(trait.family, trait.y, len(design.x)) if start is None else start
    held = np.empty(0) if held is None else held
    free = np.arange(len(start)) < len(start) - len(held)
    return fit(trait.family, design, np.append(start[free], held), free)


def held_out_figures(
    tests: Conditional, joint: Joint, path: list[Step], trait: Trait, held_out: Trait
) -> list[dict[str, float]]:
    """At the start and after each step, with the effects fitted to that step's selection.

    They are those of least squares in the mixed model. A variant of the final model also gets what
    its own test changes in that, so that the last figures are those of the stored model.
    """
    columns = tests.columns
    fixed = len(trait.covariates.matrix)
    held = joint.fit.parameters[fixed - len(trait.covariates.conditioned_rows) : fixed]
    tests.enter(step.variant for step in path)
    fitted = cache(lambda system, members: tests.fits.fit(system, members).effects)

    def least_squares(selected: list[int]) -> NDArray:
        effects = np.zeros(len(used))
        for system, members, own in tests.sharing_a_fit(selected):
            effects[np.searchsorted(used, own)] = fitted(system, members)[
                np.searchsorted(members, own)
            ]
        return effects

    used = np.unique([step.variant for step in path]).astype(int)
    final = selected_by(path)
    change = -least_squares(final)
    change[np.searchsorted(used, final)] += joint.fit.parameters[fixed:]

    score = np.zeros(columns.features.n)
    before = np.zeros(len(used))
    start = None
    figures = []
    for selected in selections(path):
        effects = least_squares(selected) + change * np.isin(used, selected)
        moved = np.flatnonzero(effects != before)
        score += _score(columns[used[moved]], (effects - before)[moved])
        given = _covariates_given(trait, score[trait.samples], held, start)
        before, start = effects, given.parameters
        covariates = held_out.covariates.matrix
        eta = linear_predictor(given.coefficients, covariates, score[held_out.samples])
        figures.append(accuracy.measure(held_out.y, trait.family.mean(eta, 0), held_out.is_binary))
    return figures
