"""The effects of a scan's hits, by maximum likelihood. U / V is a poor estimate of a large one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.journal import Journal
from snpsel.methods.missing import among_called
from snpsel.methods.scan.associations import Associations, Remark
from snpsel.methods.scan.scores import Scan, covariate_design
from snpsel.parallel.workers import spans
from snpsel.stats.binary import effects_from_cells
from snpsel.stats.candidates import likelihood_ratio_test, score_test
from snpsel.stats.design import Arrays
from snpsel.stats.fit import Fit, first_guess, fit, fit_firth
from snpsel.stats.shape import PowerSums, ResidualShape
from snpsel.stats.tails import t_log_p

HIT = np.log(1e-4)  # The log p below which a variant is refitted.
QUICK_SAMPLES = 20_000  # With fewer, a full fit of every hit is quick enough.
QUICK_ERROR = 0.05  # In standard errors: the most that the quick fit may be expected to cost.
LAST_STEP = 1e-8  # In chi-squared for each sample. So small a step is taken on trust.
LARGE = 2.0  # In units of eta. A larger effect gets a full fit, and is checked for separation,
WELL_KNOWN = 0.3  # unless it is of hard calls, and has a standard error under this.
SMALL = 1.0  # As LARGE, for fits that share the null model's information.
# With the covariates' fit as a plain offset, the error is under z^3 var(eta) / (4 sum(w)). A free
# slope removes that for normal covariates, and a tenth of it is allowed for others.
GROWTH_DIVISOR = 40
NEAR_PERFECT = 0.99  # R^2.
LEAST_SE = 1e-12  # Of the effect. It keeps a perfect fit's t finite.
AT_ONCE = 64  # Variants in one task of quick fits, or in one round of full fits.


class Effect(NamedTuple):
    beta: float
    se: float
    remarks: int = 0


def refit(result: Associations, hits: NDArray, journal: Journal) -> Associations:
    """The results, with `beta` and `se` of the variants at `hits` from their own fits.

    A quick fit serves where it is close enough, and the rest get a full one. Ranks divide the hits.
    """
    scan = result.scan
    workers = scan.columns.features.workers
    own = workers.comm.own(hits)
    beta = result.beta[own]
    se = result.se[own]
    remarks = result.remarks[own]
    settled = np.zeros(len(own), bool)
    if (quick := scan.columns[own].is_countable & _quick_fit_can_serve(scan)).any():
        beta[quick], se[quick] = _quick_fit(scan, own[quick])
        settled[quick] = _quick_fit_error(scan, own[quick], beta[quick], se[quick]) < QUICK_ERROR
    elif len(small := np.flatnonzero(_is_small_effect(scan, own))):
        beta[small], se[small] = _fitted_together(scan, own[small])
        settled[small] = ~np.isnan(se[small])
    unsettled = np.flatnonzero(~settled)
    for span in spans(len(unsettled), AT_ONCE):
        at = unsettled[span]
        effects = workers.map(lambda j: _full_fit(scan, own[j], beta[j]), at)
        for j, effect in zip(at, effects, strict=True):
            beta[j] = effect.beta
            se[j] = effect.se
            remarks[j] |= effect.remarks
        journal.progress("Refitting hits", span.stop, len(unsettled))

    def merged(old: NDArray, new: NDArray) -> NDArray:
        whole = old.copy()
        whole[hits] = workers.comm.join(new)
        return whole

    return replace(
        result,
        beta=merged(result.beta, beta),
        se=merged(result.se, se),
        remarks=merged(result.remarks, remarks),
    )


def refit_near_perfect(result: Associations, journal: Journal) -> Associations:
    """Least squares for the variants that leave a linear trait next to nothing.

    Their t rests on 1 - R^2, of which the scan's sums in single precision keep too few digits.
    """
    scan = result.scan
    places = np.flatnonzero(scan.score**2 / scan.variance > NEAR_PERFECT * scan.null.n)
    if not len(places):
        return result
    result = refit(result, places, journal)
    set_effects(result, places, result.beta[places], result.se[places], scan.null.residual_df - 1)
    return result


def set_effects(
    result: Associations, places: NDArray | list[int], beta: NDArray, se: NDArray, df: int
) -> None:
    """Write a linear trait's effects, and their t tests. A P from the saddlepoint stays."""
    result.beta[places] = beta
    result.se[places] = se = np.maximum(se, LEAST_SE * np.abs(beta))
    result.statistic[places] = beta / se
    is_usual = result.remarks[places] & Remark.SPA == 0
    log_p = t_log_p(beta / se, max(df, 1))
    result.log_p[places] = np.where(is_usual, log_p, result.log_p[places])


def _quick_fit_can_serve(scan: Scan) -> bool:
    trait = scan.trait
    is_worth_it = len(trait.y) >= QUICK_SAMPLES or not trait.covariates.terms
    return trait.is_binary and is_worth_it and trait.offset is None


def _quick_fit(scan: Scan, variants: NDArray) -> tuple[NDArray, NDArray]:
    """Logistic effects and standard errors, (variants,), from genotype counts in bins of risk.

    The null model's linear predictor is the one covariate. Without covariates the fit is exact.
    """
    trait = scan.trait
    features = scan.columns.features
    bins = scan.strata.labels
    sizes = np.bincount(bins)
    eta = np.bincount(bins, scan.eta) / sizes
    status = np.bincount(bins, trait.y) / sizes
    labels = features.spread(bins + 1, trait.samples) - 1  # -1 for a sample that is left out.
    fits = []
    for _, x, bin_, count in scan.columns[variants].genotype_counts(labels):
        tasks = [(x[s], status[bin_], eta[bin_], count[s]) for s in spans(len(x), AT_ONCE)]
        fits += features.workers.map(lambda task: effects_from_cells(*task), tasks)
    beta, se, first_step = np.hstack(fits)
    if features.kind.is_discrete and not trait.covariates.terms:
        return beta, se
    # The cells miss most of a variant's correlation with the covariates, and a little of a
    # dosage's spread. The true U / V does not.
    factor = (scan.score / scan.variance)[variants] / first_step
    return beta * factor, se * np.sqrt(np.abs(factor))


def _quick_fit_error(scan: Scan, variants: NDArray, beta: NDArray, se: NDArray) -> NDArray:
    """A generous estimate, in standard errors, of how far `beta` is from the full fit's.

    The covariates' effects change when a variant enters: they grow, not quite in step, and each
    moves with its correlation with the variant, whether true or by chance.
    """
    z = np.abs(scan.score / np.sqrt(scan.variance))[variants]
    deviation = scan.columns[variants].max_deviation
    size = np.abs(beta) * deviation
    information = scan.strata.weight[scan.strata.labels].sum()
    covariates = len(scan.trait.covariates.terms)
    explained = 1 - scan.unexplained[variants]
    growth = z**2 / information * scan.eta.var() / GROWTH_DIVISOR
    correlation = (explained + covariates / information) * (covariates > 0)
    is_bounded = (se * deviation < WELL_KNOWN) & scan.columns.features.kind.is_discrete
    moved = np.where(size < LARGE, np.minimum(size, 1), size)
    return np.where((size < LARGE) | is_bounded, z * (growth + correlation * moved), np.inf)


def _is_small_effect(scan: Scan, variants: NDArray) -> NDArray:
    """Mark those for which `_fitted_together` serves, and is worth it."""
    family = scan.trait.family
    size = np.abs(scan.score / scan.variance)[variants] * scan.columns[variants].max_deviation
    can_serve = not (family.has_dispersion or scan.trait.is_binary) and scan.null.n >= QUICK_SAMPLES
    return (size < SMALL) & can_serve


def _fitted_together(scan: Scan, variants: NDArray) -> NDArray:
    """(2, variants): effects and standard errors, by steps on the null model's information.

    A quartic through the profile log-likelihood's value, slope U and curvature V at 0, and its rise
    chi2 / 2 and zero slope at the effect b, has the curvature V + 6 (chi2 / b - U) / b there.
    """
    null = scan.null

    def some(span: slice) -> NDArray:
        design = covariate_design(scan.trait, scan.columns[variants[span]].take(scan.trait.samples))
        scores = score_test(null, design)
        fits = likelihood_ratio_test(null, design, scores, LAST_STEP * null.n)
        b = fits.parameters[:, -1]
        curvature = scores.variance + 6 * (fits.chi2 / b - scores.score) / b
        return np.array([b, 1 / np.sqrt(np.where(curvature > 0, curvature, np.nan))])

    return np.hstack(scan.columns.features.workers.map(some, spans(len(variants), AT_ONCE // 2)))


def _full_fit(scan: Scan, variant: int, guess: float) -> Effect:
    """One variant's maximum-likelihood effect, from a `guess`, with every coefficient free.

    If the effect is unbounded, the fit takes Firth's penalty.
    """
    trait = scan.trait
    column = scan.columns[[variant]]
    features = column.features
    max_deviation = column.max_deviation[0]
    g = column.decoder()(slice(0, features.n))
    design = trait.design(g[:, trait.samples])
    guess = np.clip(np.nan_to_num(guess), -LARGE / max_deviation, LARGE / max_deviation)
    full = fit(trait.family, design, np.append(scan.null.parameters, guess))
    if not trait.family.ridge:  # Only a family with a ridge is checked for separation.
        return _last_effect(full, design)
    if _separates(full, max_deviation):
        return _last_effect(fit_firth(design, full), design, Remark.FIRTH.value)

    # The mean in place of missing calls can hide a separation, and then decides the estimate.
    has_gaps = column.summary.called[0] < len(trait.y)
    may_hide = has_gaps and abs(full.coefficients[-1]) * max_deviation > LARGE
    if may_hide and (called := among_called(trait, column.rows.tolist(), features)):
        design = called.design(g[:, called.samples])
        on_called = fit(trait.family, design, first_guess(trait.family, called.y, len(design.x)))
        if _separates(on_called, max_deviation):
            return _last_effect(fit_firth(design, on_called), design, Remark.FIRTH.value)
    return _last_effect(full, design)


def _separates(full: Fit, max_deviation: float) -> bool:
    """Whether the fit's last coefficient, the variant's, seems to have no finite estimate."""
    return bool(full.is_unbounded(np.array(max_deviation))[-1]) or not full.converged


def _last_effect(full: Fit, design: Arrays, remarks: int = 0) -> Effect:
    """The last coefficient. Its SE allows for the dispersion with the variant in the model."""
    if not full.converged:
        return Effect(np.nan, np.nan, Remark.NOT_CONVERGED.value)
    residuals = full.residuals(design.chunk)
    dispersion = ResidualShape.of(full, PowerSums.of(residuals.score, residuals.weight)).dispersion
    return Effect(full.coefficients[-1], full.standard_errors[-1] * np.sqrt(dispersion), remarks)
