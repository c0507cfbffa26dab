"""The scan's other tests: likelihood ratio, Pearson and Welch (Tsagris et al. 2020)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.design import CANDIDATES
from snpsel.methods.scan.associations import Associations
from snpsel.methods.scan.scores import covariate_design
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import likelihood_ratio_test, score_test
from snpsel.stats.tails import chi2_log_p, t_log_p


def check_welch(trait: Trait) -> None:
    if not trait.is_binary:
        raise InputError(
            f"--test welch compares cases with controls, and {trait.name} is {trait.family.name}. "
            "Use --test score."
        )
    if trait.covariates.terms:
        raise InputError("--test welch cannot allow for --covar or --condition. Use --test score.")


def _likelihood_ratio(result: Associations, journal: Journal) -> Associations:
    """The signed root of twice the log-likelihood that each variant gains, written into `result`.

    For a linear trait it is the t test already.
    """
    scan = result.scan
    null = scan.null
    comm = scan.columns.features.workers.comm
    if null.family.quadratic:
        return result
    tested = np.flatnonzero(~np.isnan(scan.variance))
    own = comm.own(tested)
    fitted = np.empty((2, len(own)))
    for span in spans(len(own), CANDIDATES // 2):
        candidates = scan.columns[own[span]].take(scan.trait.samples)
        design = covariate_design(scan.trait, candidates)
        fits = likelihood_ratio_test(null, design, score_test(null, design))
        fitted[:, span] = fits.parameters[:, -1], fits.chi2
        journal.progress("Fitting variants", span.stop, len(own))
    beta, chi2 = comm.join(fitted, axis=1)
    result.statistic[tested] = np.sign(beta) * np.sqrt(chi2)
    result.log_p[tested] = chi2_log_p(chi2)
    near = np.abs(beta - result.beta[tested]) < result.se[tested]  # The others get a full fit.
    result.beta[tested] = np.where(near, beta, np.nan)
    return result


def _pearson(result: Associations, journal: Journal) -> Associations:
    """Fisher's z of the correlation r, partial if there are covariates.

    z = artanh(r) sqrt(df - 1), with df that of the t test, and artanh(r) = arsinh(t / sqrt(df)).
    """
    df = result.scan.null.residual_df - 1
    z = np.arcsinh(result.statistic / np.sqrt(df)) * np.sqrt(max(df - 1, 1))
    return replace(result, statistic=z, log_p=chi2_log_p(z**2))


class _GroupMean(NamedTuple):
    """Each variant's mean genotype in one group's called samples. Arrays are (variants,)."""

    mean: NDArray
    variance: NDArray  # Of the mean: s^2 / called.
    df: NDArray


def _group_mean(columns: Columns, samples: NDArray) -> _GroupMean:
    called, mean, sd, _ = Columns.of_all_ranks(columns.features, columns.rows, samples).summary
    called = np.where(called > 1, called, np.nan)
    variance = sd**2 * len(samples) / (called - 1) / called  # `sd` divides by all the samples.
    return _GroupMean(mean, variance, called - 1)


def _welch(result: Associations, journal: Journal) -> Associations:
    """Welch's t of cases' against controls' called genotypes, with Satterthwaite's df."""
    trait = result.scan.trait
    cases = _group_mean(result.scan.columns, trait.samples[trait.y == 1])
    controls = _group_mean(result.scan.columns, trait.samples[trait.y == 0])
    variance = cases.variance + controls.variance
    variance = np.where(np.isnan(result.statistic) | (variance == 0), np.nan, variance)
    t = (cases.mean - controls.mean) / np.sqrt(variance)
    df = variance**2 / (cases.variance**2 / cases.df + controls.variance**2 / controls.df)
    return replace(result, statistic=t, log_p=t_log_p(t, df))


OTHER_TESTS = {"lrt": _likelihood_ratio, "pearson": _pearson, "welch": _welch}
