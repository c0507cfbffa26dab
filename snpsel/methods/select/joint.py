"""The predictive model of a selection: the joint fit, CombLR, and the held-out figures."""

from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.methods.design import SplitDesign
from snpsel.methods.missing import called_for_all
from snpsel.methods.select.batches import MODELS_AT_ONCE, Submodels
from snpsel.methods.select.corrections import MOST_REFITTED
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.partition import Partition
from snpsel.methods.select.path import Step, selections
from snpsel.stats import accuracy
from snpsel.stats.design import Chunk
from snpsel.stats.families.family import TINY
from snpsel.stats.fit import UNBOUNDED, Fit, fit_estimable, fit_firth

SPARSE = 1.0  # A standard error in one set, in units of eta, that rules a local estimate out.
LARGE_SHIFT = 0.5  # In eta. With less, Wald's chi-squared is within a few percent of the ratio's.
TINY_FIT = 10_000  # Samples x parameters. Threads would only wait for the interpreter in turn.
LARGE_FIT = 2**22  # From which a set is decoded a chunk at a time, and threads share those.


@dataclass(frozen=True)
class Joint:
    """The fit of all selected variants together. `se` to `is_corrected` are (selected,)."""

    fit: Fit
    se: NDArray  # Of each selected variant, standardised.
    log_p: NDArray  # Of the likelihood-ratio or t test, given the others.
    is_corrected: NDArray  # Where that would mislead, `log_p` is that of a corrected test.
    comblr: NDArray  # Parameters, laid out like the fit's.
    firth: bool


def fit_jointly(model: ExactModel, sets: Partition, alpha: float) -> Joint:
    """Each selected variant's effect and test given the others, and CombLR's coefficients.

    The fit takes Firth's penalty if a variant separates. `sets` is the partition whose local models
    CombLR averages.
    """
    fit = model.fit
    design = model.partition.design(model.variants)
    fixed = model.partition.trait.covariates.matrix
    variants = slice(len(fixed), None)
    max_deviation = np.append(np.abs(fixed).max(axis=1), design.model.max_deviation)
    separating = fit.is_unbounded(max_deviation)[variants]
    if design.model.features.are_genotypes:
        # A missing call can keep a separation from being whole, so a huge effect per allele counts.
        separating |= np.abs(fit.coefficients[variants] * design.model.scale) > 2 * UNBOUNDED
    firth = fit.family.ridge > 0 and bool(separating.any())
    if firth:
        fit = fit_firth(design, fit)
    se = fit.standard_errors[variants] * np.sqrt(model.shape.dispersion * _spread_of_called(model))
    is_corrected = ~np.isnan(model.corrected_members)
    comblr = _comblr(sets, model.variants, fit, max_deviation)
    return Joint(fit, se, _member_log_p(model, alpha), is_corrected, comblr, firth)


def _member_log_p(model: ExactModel, alpha: float) -> NDArray:
    """(selected,): each variant's test given the others, which is the one that kept it.

    That takes a fit without each. In a large model Wald's test stands in where the two must agree:
    the variant moves no sample's linear predictor much, and passes alpha by either.
    """
    fit = model.fit
    size = len(model.variants)
    first = len(fit.coefficients) - size
    effects = fit.coefficients[first:]
    log_p = fit.family.log_p(effects / fit.standard_errors[first:], fit.residual_df)
    shift = np.abs(effects) * model.partition.problem.columns[model.variants].max_deviation
    is_large = shift * fit.family.sensitivity(fit.parameters[0]) > LARGE_SHIFT
    refitted = np.flatnonzero(is_large | (log_p > np.log(alpha)) | (size <= MOST_REFITTED))
    log_p[refitted] = model.removal_log_p(refitted)
    return np.where(np.isnan(model.corrected_members), log_p, model.corrected_members)


def _spread_of_called(model: ExactModel) -> NDArray:
    """(selected,): where a variant's called samples are unlike the rest, the variance of their
    residuals over that of all. Its effect varies that much more, as only they bear on it. Else 1.
    """
    problem = model.partition.problem
    ratio = np.ones(len(model.variants))
    if len(unlike := np.flatnonzero(problem.imbalance.is_unlike[model.variants])):
        w, r = model.partition.on_all_samples(model.vectors[:2].astype(float))
        for k in unlike:
            row = problem.columns.rows[model.variants[k]]
            called = called_for_all(problem.columns.features, [row], problem.trait.samples)
            ratio[k] = r[called].var() / w[called].mean() / max(r.var() / w.mean(), TINY)
    return ratio


def _comblr(sets: Partition, variants: list[int], joint: Fit, max_deviation: NDArray) -> NDArray:
    """The mean of the Sample Sets' own coefficients (PFBP paper, section 3.5).

    A set has no say on a coefficient that it cannot estimate, which stays at the joint value there.
    """
    if len(sets.sets) == 1:
        return joint.parameters
    sets.store(variants)
    design = sets.design(variants).loaded()
    extra = joint.family.extra

    # Judged by the joint fit, as leaving out just the sets that separate would bias the mean.
    sparse = joint.standard_errors * np.sqrt(len(sets.sets)) * max_deviation > SPARSE
    sparse &= joint.family.ridge > 0

    def free_but(frozen: NDArray) -> NDArray:
        """Mark the parameters to fit. A family's shape and the intercept always are."""
        return np.append(np.ones(extra + 1, bool), ~frozen[1:])

    values = len(sets.sets[0]) * len(joint.parameters)

    def in_set(k: int) -> NDArray:
        """(2, parameters): the set's estimates, and 1 for each that it has a say on."""
        data = sets.local(design, k) if values < LARGE_FIT else design.within(sets.ranges[k])
        local = fit_estimable(joint.family, data, joint.parameters, free_but(sparse))
        if (wild := local.is_unbounded(max_deviation)).any():
            local = fit_estimable(joint.family, data, joint.parameters, free_but(sparse | wild))
        return np.array([local.parameters * local.free, local.free])

    own = list(sets.ranges)[sets.grid.column :: sets.grid.columns]
    fits = (sets.workers.map if TINY_FIT <= values < LARGE_FIT else map)(in_set, own)
    sums = sum(fits, np.zeros((2, len(joint.parameters))))
    totals, votes = sets.workers.comm.sum((sums,))[0]
    return np.divide(totals, votes, out=joint.parameters.copy(), where=votes > 0)


def held_out_figures(
    model: ExactModel, path: list[Step], held_out: Trait
) -> list[dict[str, float]]:
    """How well the joint fit predicts the held-out samples, at the start and after each step."""
    partition = model.partition
    used = sorted({step.variant for step in path})
    if not partition.stores(used):
        partition.store(used)
    submodels = Submodels.of(model, used)
    columns = partition.problem.columns[used].take(held_out.samples)
    design = SplitDesign.of(held_out, columns, columns[:0], partition.workers)
    family = held_out.family
    fixed = len(design.fixed)
    figures = []
    remaining = selections(path)
    while fits := list(submodels.fits(list(islice(remaining, MODELS_AT_ONCE)))):
        coefficients = np.zeros((len(fits), fixed + len(used)))
        for row, fitted in zip(coefficients, fits, strict=True):
            places = np.append(np.arange(fixed), fixed + np.searchsorted(used, fitted.variants))
            row[places] = fitted.parameters[family.extra :]
        etas = design.collect(partial(Chunk.eta, coefficients=coefficients))
        for eta, fitted in zip(etas, fits, strict=True):
            mean = family.mean(eta, fitted.parameters[0])
            figures.append(accuracy.measure(held_out.y, mean, held_out.is_binary))
    return figures
