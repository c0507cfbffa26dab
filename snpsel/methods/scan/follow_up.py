"""From a scan's sums to its results, with a closer look wherever the plain test would mislead."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.missing import Missingness, among_called, by_called_samples
from snpsel.methods.scan.associations import Associations, Remark, score_tests
from snpsel.methods.scan.other_tests import OTHER_TESTS, check_welch
from snpsel.methods.scan.refits import HIT, refit, refit_near_perfect
from snpsel.methods.scan.scores import Scan, Skip, null_vectors, scan, score_variance, whitened_sums
from snpsel.methods.scan.tails import correct_tails
from snpsel.options.analysis import ScanOptions
from snpsel.parallel.workers import spans
from snpsel.stats.families import LINEAR
from snpsel.stats.fit import first_guess, fit
from snpsel.stats.shape import PowerSums, ResidualShape
from snpsel.stats.tails import chi2_log_p

MOST_ON_ONE_FIT = 4096  # Variants. A larger group is split, so that threads can share it.

Test = Callable[[Scan, Journal], Associations]


def run_test(cohort: Cohort, options: ScanOptions, journal: Journal) -> list[Associations]:
    """For each trait, the test that the options name."""
    if options.test == "pearson":
        linear = [replace(trait, family=LINEAR, y=trait.outcome) for trait in cohort.traits]
        cohort = replace(cohort, traits=linear)
    if options.test == "welch":
        for trait in cohort.traits:
            check_welch(trait)
    scans = scan(cohort, options, journal)
    return [associate(each, journal, options.test, spa=not options.no_spa) for each in scans]


def associate(whole: Scan, journal: Journal, test: str = "score", spa: bool = True) -> Associations:
    """A scan's effects and p-values."""
    return on_usable_samples(whole, lambda sums, said: _results(sums, test, spa, said), journal)


def p_values(whole: Scan) -> NDArray:
    """The score test's log p alone, which spares the hits their refits."""

    def test(sums: Scan, journal: Journal) -> Associations:
        return _results(sums, "score", True, journal, refits=False)

    return on_usable_samples(whole, test, Journal()).log_p


def on_usable_samples(whole: Scan, test: Test, journal: Journal) -> Associations:
    """The test's results for each variant, on the samples that it can use.

    Most variants are tested on all samples. Those for which the mean cannot stand in for missing
    calls are set apart, and tested on their called samples.
    """
    apart = whole.missingness.is_differential.copy()
    apart[list(whole.leaks)] = True
    apart &= whole.skipped == Skip.NONE
    usual = replace(whole, variance=np.where(apart, np.nan, whole.variance))
    result = test(usual, journal)
    for variants, arrays in _on_called_samples(whole, np.flatnonzero(apart), test, journal):
        for array, values in zip(result.arrays, arrays, strict=True):
            array[variants] = values
    result.remarks[apart] |= Remark.CALLED_ONLY.value
    return replace(result, scan=whole)


def _results(
    sums: Scan, test: str, spa: bool, journal: Journal, refits: bool = True
) -> Associations:
    """The test, then its corrections for dispersion and thin tails, then the hits' refits."""
    result = score_tests(sums)
    if sums.null.family.quadratic:
        result = refit_near_perfect(result, journal)
    is_hit = result.log_p < HIT
    if test != "score":
        result = OTHER_TESTS[test](result, journal)
    if sums.shape.dispersion != 1:
        result = _allow_for_dispersion(result, sums.shape.dispersion)
    if spa:
        result = correct_tails(result, test)
    if refits and not sums.null.family.quadratic:
        lacks_effect = np.isnan(result.beta) & ~np.isnan(sums.variance)
        hits = np.flatnonzero(is_hit | (result.log_p < HIT) | lacks_effect)
        result = refit(result, hits, journal)
    return result


def _allow_for_dispersion(result: Associations, dispersion: float) -> Associations:
    """Quasi-likelihood: P is that of statistic^2 / phi, and SE is multiplied by sqrt(phi)."""
    log_p = chi2_log_p(result.statistic**2 / dispersion)
    remarks = result.remarks | Remark.DISPERSION.value
    return replace(result, se=result.se * np.sqrt(dispersion), log_p=log_p, remarks=remarks)


def _on_called_samples(
    whole: Scan, variants: NDArray, test: Test, journal: Journal
) -> list[tuple[list[int], list[NDArray]]]:
    """Groups of variants that share their samples, each with the arrays of its results."""
    trait = whole.trait
    columns = whole.columns.alone()
    features = columns.features
    comm = whole.columns.features.workers.comm
    own = comm.own(variants).tolist()
    needed = {j: [int(columns.rows[j]), *whole.leaks.get(j, [])] for j in own}
    groups = [
        group[span]
        for group in by_called_samples(features, needed, trait.samples)
        for span in spans(len(group), MOST_ON_ONE_FIT)
    ]

    def results(group: list[int]) -> list[NDArray]:
        called = among_called(trait, needed[group[0]], features)
        if called is None:
            return _untestable(columns[group])
        result = test(rescan(called, columns[group]), Journal())
        return replace(result, n=np.full(len(group), len(called.y))).arrays

    found = []
    done = 0
    for group, arrays in zip(groups, features.workers.stream(results, groups), strict=True):
        found.append((group, arrays))
        done += len(group)
        journal.progress("Testing on called samples", done, len(own))
    return [each for part in comm.gather(found) for each in part]


def rescan(trait: Trait, columns: Columns) -> Scan:
    """Score tests against a null model of this trait's samples, with no look at missing calls."""
    design = trait.design()
    null = fit(trait.family, design, first_guess(trait.family, trait.y, len(design.x)))
    residuals = null.residuals(design.chunk)
    shape = ResidualShape.of(null, PowerSums.of(residuals.score, residuals.weight))
    vectors = null_vectors(null, [residuals], columns.features, trait.samples)
    (sums,) = whitened_sums(columns, vectors, null, traits=1)
    variance, unexplained = score_variance(sums)
    skipped = np.where(np.isnan(variance), Skip.COLLINEAR, Skip.NONE).astype(np.uint8)
    balanced = Missingness(np.zeros(len(columns), bool), np.ones(len(columns)))
    return Scan(
        trait=trait,
        null=null,
        columns=columns,
        score=sums.score,
        variance=variance,
        unexplained=unexplained,
        skipped=skipped,
        shape=shape,
        missingness=balanced,
        leaks={},
    )


def _untestable(columns: Columns) -> list[NDArray]:
    """The `Associations.arrays` of variants whose called samples allow no test."""
    nothing = np.full(len(columns), np.nan)
    remarks = np.zeros(len(columns), np.uint8)
    skipped = np.full(len(columns), Skip.CONSTANT_TRAIT)
    return [columns.summary.called, nothing, nothing, nothing, nothing, remarks, skipped]
