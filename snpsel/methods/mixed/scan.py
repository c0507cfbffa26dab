"""scan --mixed: every variant's test, with the true g'Pg for those that need it.

The approximation of g'Pg is calibrated on the markers. A variant's *factor* is the true value over
that. It comes from a solve of its own, or from solves for some of its kind, or is taken as 1.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort
from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.mixed.dominant import refit_dominant
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.mixed.solver import STEADY
from snpsel.methods.mixed.tests import MixedTest, scan_with_products
from snpsel.methods.relatedness.components import PANEL
from snpsel.methods.relatedness.markers import evenly
from snpsel.methods.scan.associations import Associations, score_tests
from snpsel.methods.scan.scores import Skip
from snpsel.options.common import CohortOptions

RARE = 100  # Minor alleles. With fewer, g'Pg depends on how the few carriers are related.
CALL_RATES = (0.1, 0.2, 0.4, 0.6, 0.8, 0.95)  # They part the kinds of partly typed variants.
GROUP_SHARES = (0.02, 0.1, 0.3)  # And these the kinds of recoded ones, by their smaller group.
KIND_ERROR = 0.05  # The least that is assumed among the factors of one kind.
ERRATIC = 0.15  # A kind whose factors vary more is solved for in full, if that can be afforded.


class MixedScan(NamedTuple):
    results: Associations  # Their `scan` is the plain one of the model's trait.
    factors: NDArray  # (variants,)
    variance_ratios: NDArray  # (variants,): g'Pg over the plain V.
    is_atypical: NDArray  # Marks the rare alleles, and other variants that are unlike the markers.


def mixed_scan(
    cohort: Cohort, model: MixedModel, options: CohortOptions, spa: bool, journal: Journal
) -> MixedScan:
    test_of = partial(MixedTest.of, model)
    cohort = replace(cohort, traits=[model.trait])
    plain, products = scan_with_products(cohort, test_of, model.folds, options, journal)
    result = score_tests(plain)
    columns = plain.columns
    folds = model.folds[columns.rows]
    factors = np.ones(len(columns))
    ratio_error = np.full(len(columns), model.stored.ratio_error)  # Of each factor's error.
    is_open = (plain.skipped == Skip.NONE) & (model.stored.h2 > 0)  # Marks those not yet known.
    rare = is_rare(columns)

    def by_fold(variants: NDArray) -> list[tuple[int, NDArray]]:
        own = folds[variants]
        return [(fold, variants[own == fold]) for fold in np.unique(own).tolist()]

    def solve_for(variants: NDArray) -> None:
        factors[variants] = model.information(columns[variants])
        for fold, at in by_fold(variants):
            factors[at] /= test_of(fold).rough_information(plain.variance[at], products[at])
        is_open[variants] = False

    def factors_of(rows: NDArray) -> NDArray:
        return factors[np.searchsorted(columns.rows, rows)]

    def test(variants: NDArray) -> None:
        done = 0
        for fold, at in by_fold(variants):
            found = test_of(fold).run(plain.only(at), products[at], factors_of, spa)
            for array, values in zip(result.arrays, found.arrays, strict=True):
                array[at] = values
            done += len(at)
            journal.progress("Testing variants", done, len(variants))

    def worth_solving(log_p: NDArray) -> NDArray:
        return is_open & model.algebra.worth_solving(log_p, ratio_error, rare)

    kinds = _kinds(columns, model) * is_open
    ratio_error[kinds > 0] = max(model.stored.ratio_error, KIND_ERROR)
    if (anyway := worth_solving(np.zeros(len(columns)))).any() and model.can_solve:
        solve_for(np.flatnonzero(anyway))
    is_erratic = np.zeros(len(columns), bool)
    for kind in np.unique(kinds[is_open & (kinds > 0)]):
        members = np.flatnonzero(is_open & (kinds == kind))
        own_error = np.inf
        if model.can_solve:
            solve_for(some := members[evenly(len(members), PANEL)])
            factors[np.setdiff1d(members, some)] = factors[some].mean()
            own_error = factors[some].std() / factors[some].mean()
            ratio_error[members] = max(own_error, KIND_ERROR)
        is_erratic[members] = own_error > ERRATIC

    test(np.arange(len(columns)))
    wanted = np.flatnonzero(worth_solving(result.log_p) | (is_erratic & is_open))
    if len(wanted):
        most = model.algebra.most_solves(len(model.trait.y), model.stored.marker_count)
        wanted = wanted[np.argsort(result.log_p[wanted], kind="stable")]
        solved, left = np.split(wanted, [int(min(most, len(wanted))) * model.can_solve])
        _tell_of_approximate(left, ratio_error, is_erratic, model, journal)
        if len(solved := np.sort(solved)):
            solve_for(solved)
            test(solved)
    refit_dominant(result, model)
    variance_ratios = factors / plain.variance
    for fold, at in by_fold(np.arange(len(columns))):
        variance_ratios[at] *= test_of(fold).rough_information(plain.variance[at], products[at])
    return MixedScan(result, factors, variance_ratios, rare | (kinds > 0))


def is_rare(columns: Columns) -> NDArray:
    called, mean, *_ = columns.summary
    most = 1 if columns.features.is_recoded else 2
    return (np.minimum(mean, most - mean) * called < RARE) & columns.features.are_genotypes


def _kinds(columns: Columns, model: MixedModel) -> NDArray:
    """(variants,): 0 for those that relatives share as they do the markers, and else a number.

    X, Y and MT are handed down in other ways, and a partly typed variant may have been typed in one
    of each family. Being a carrier or a homozygote is shared less than a count. In unrelated people
    none of that bears on g'Pg.
    """
    if not model.stored.has_relatives:
        return np.zeros(len(columns), int)
    band = len(CALL_RATES) - np.digitize(columns.summary.called / len(model.trait.y), CALL_RATES)
    kinds = band + (len(CALL_RATES) + 1) * model.inheritance[columns.rows]
    if not columns.features.is_recoded:
        return kinds
    mean = columns.summary.mean
    return (
        1 + np.digitize(np.minimum(mean, 1 - mean), GROUP_SHARES) + (len(GROUP_SHARES) + 1) * kinds
    )


def _tell_of_approximate(
    left: NDArray, ratio_error: NDArray, is_erratic: NDArray, model: MixedModel, journal: Journal
) -> None:
    """Of the variants that should have been solved for, and were not."""
    if not len(left):
        return
    worst = ratio_error[left].max()
    error = f"by about {worst:.0%}" if worst > STEADY else "a little, above all for rare alleles"
    if is_erratic[left].any() and not model.can_solve:
        error += ", or far more for those that are partly typed or not on an autosome"
    which = "weaker hits" if model.can_solve and not is_erratic[left].any() else "tests"
    remedy = " Give the variants that --null was fitted to with --grm-bfile."
    say = journal.warn if worst > STEADY else journal.note
    say(
        f"For {len(left):,} of the {which} of {model.stored.trait}, the variance is approximate, "
        f"and may be out {error}.{'' if model.can_solve else remedy}"
    )
