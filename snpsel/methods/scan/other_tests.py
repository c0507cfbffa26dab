"""The scan's other tests: likelihood ratio, Pearson and Welch (Tsagris et al. 2020)."""

from dataclasses import replace

import numpy as np

from snpsel.cohort.cohort import Trait
from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.design import CANDIDATES
from snpsel.methods.scan.associations import Associations
from snpsel.methods.scan.scores import Scan, covariate_design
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
    """For a linear trait it is the t test already."""
    own_scan: Scan = result.scan
    null, comm = own_scan.null, own_scan.columns.features.workers.comm
    if null.family.quadratic:
        return result
    tested = np.flatnonzero(~np.isnan(own_scan.variance))
    own = tested[comm.own_part(len(tested))]
    fitted = np.empty((2, len(own)))
    for span in spans(len(own), CANDIDATES // 2):
        design = covariate_design(
            own_scan.trait, own_scan.columns[own[span]].take(own_scan.trait.samples)
        )
        fits = likelihood_ratio_test(null, design, score_test(null, design))
        fitted[:, span] = fits.parameters[:, -1], fits.chi2
        journal.progress("Fitting variants", span.stop, len(own))
    beta, chi2 = comm.join(fitted, axis=1)
    result.statistic[tested], result.log_p[tested] = (
        np.sign(beta) * np.sqrt(chi2),
        chi2_log_p(chi2),
    )
    near = np.abs(beta - result.beta[tested]) < result.se[tested]  # The others get a full fit.
    result.beta[tested] = np.where(near, beta, np.nan)
    return result


def _pearson(result: Associations, journal: Journal) -> Associations:
    """Fisher's z of the correlation, partial if there are covariates."""
    df = result.scan.null.residual_df - 1
    z = np.arcsinh(result.statistic / np.sqrt(df)) * np.sqrt(max(df - 1, 1))  # artanh(r), from t.
    return replace(result, statistic=z, log_p=chi2_log_p(z**2))


def _welch(result: Associations, journal: Journal) -> Associations:
    """The called genotypes of cases against those of controls."""
    trait, columns = result.scan.trait, result.scan.columns
    means, errors, df = [], [], []
    for samples in (trait.samples[trait.y == 1], trait.samples[trait.y == 0]):
        called, mean, sd, _ = Columns.of_all_ranks(columns.features, columns.rows, samples).summary
        called = np.where(called > 1, called, np.nan)
        means.append(mean)
        errors.append(sd**2 * len(samples) / (called - 1) / called)
        df.append(called - 1)
    variance = np.where(
        np.isnan(result.statistic) | (errors[0] + errors[1] == 0), np.nan, errors[0] + errors[1]
    )
    t = (means[0] - means[1]) / np.sqrt(variance)
    log_p = t_log_p(t, variance**2 / (errors[0] ** 2 / df[0] + errors[1] ** 2 / df[1]))
    return replace(result, statistic=t, log_p=log_p)


OTHER_TESTS = {"lrt": _likelihood_ratio, "pearson": _pearson, "welch": _welch}
