"""The predictive model of a mixed selection: fixed effects alone, so it scores any cohort."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.methods.scan.associations import Remark
from snpsel.methods.select.joint import Joint
from snpsel.methods.select.path import Step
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
    given = _covariates_given(trait, _score(tests.columns[selected], effects)[trait.samples])
    whole = replace(
        given,
        parameters=np.append(given.parameters, effects),
        converged=given.converged and not np.isnan(beta).any(),
    )
    is_corrected = remarks & (Remark.SPA | Remark.CALLED_ONLY) > 0
    firth = bool((remarks & Remark.FIRTH).any())
    return Joint(whole, se, log_p, is_corrected, whole.parameters, firth)


def _score(columns: Columns, effects: NDArray) -> NDArray:
    """The sum of effect * standardised variant, for all of the source's samples."""
    score = np.zeros(columns.features.n)
    for part, values in columns.features.values(columns.rows):
        centred = np.nan_to_num(values - columns.summary.mean[part, None])
        score += (effects * columns.scale)[part] @ centred
    return score


def _covariates_given(trait: Trait, score: NDArray, start: NDArray | None = None) -> Fit:
    design = replace(trait, offset=score).design()
    start = first_guess(trait.family, trait.y, len(design.x)) if start is None else start
    return fit(trait.family, design, start)


def held_out_figures(
    columns: Columns, effects: NDArray, path: list[Step], trait: Trait, held_out: Trait
) -> list[dict[str, float]]:
    """At the start and after each step, with each variant at its effect in `effects`."""
    score = np.zeros(columns.features.n)
    given = _covariates_given(trait, score[trait.samples])

    def figures() -> dict[str, float]:
        covariates = held_out.covariates.matrix
        eta = linear_predictor(given.coefficients, covariates, score[held_out.samples])
        return accuracy.measure(held_out.y, trait.family.mean(eta, 0), held_out.is_binary)

    found = [figures()]
    for step in path:
        sign = 1 if step.action == "add" else -1
        score += _score(columns[[step.variant]], sign * effects[[step.variant]])
        given = _covariates_given(trait, score[trait.samples], given.parameters)
        found.append(figures())
    return found
