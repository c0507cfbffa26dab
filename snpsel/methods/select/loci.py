"""The variants around the strongest signals, each tested given all the other signals.

That is the scan's score test with --condition, corrections included. Other signals that are near
the lead or correlated with it are fitted anew. The rest make one covariate: their score, at their
joint effects.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort
from snpsel.cohort.covariates import Term
from snpsel.journal import Journal
from snpsel.methods.scan.follow_up import p_values
from snpsel.methods.scan.scores import SeparationError, scan
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.fine_mapping.neighbours import Neighbourhoods
from snpsel.methods.select.related.conditional import Conditional
from snpsel.options.common import CohortOptions

LOCI = 6
RANK_DECIMALS = 3  # Of a log p, so that rounding does not order equal signals.

# The log p of each variant in a lead's window, which also gets each one's r^2 with the lead.
Test = Callable[[Neighbourhoods, int, NDArray], NDArray]


class Locus(NamedTuple):
    lead: int
    variants: NDArray  # Its window.
    r2: NDArray  # With the lead.
    log_p: NDArray  # Given the other signals. NaN for those, and for their copies.


def strongest_loci(
    near: Neighbourhoods, selected: list[int], joint_log_p: NDArray, test: Test
) -> list[Locus]:
    """Strongest first. The features of a matrix have no places, and so no loci."""
    if not near.problem.columns.features.are_genotypes:
        return []
    order = np.argsort(joint_log_p.round(RANK_DECIMALS), kind="stable")
    loci = []
    for lead in (selected[k] for k in order[:LOCI]):
        r2 = near.regress(near.window(lead), lead).r2
        loci.append(Locus(lead, near.window(lead), r2, test(near, lead, r2)))
    return loci


def plain_test(cohort: Cohort, model: ExactModel, options: CohortOptions) -> Test:
    columns = model.partition.problem.columns
    trait = model.partition.trait
    effects = model.fit.coefficients[len(trait.covariates.matrix) :]

    def score_of(places: NDArray) -> NDArray:
        """(samples,): the sum of effect * standardised variant, over some of the model's."""
        total = np.zeros((1, columns.features.n))
        columns[np.array(model.variants, int)[places]].combine(effects[places, None], total)
        return total[0, trait.samples]

    whole = score_of(np.arange(len(effects)))

    def test(near: Neighbourhoods, lead: int, _r2: NDArray) -> NDArray:
        held = near.beside(model, [lead])
        given = trait.given(columns[held])
        if len(held) + 1 < len(effects):
            rest = whole - score_of(np.flatnonzero(np.isin(model.variants, [lead, *held])))
            given = replace(given, covariates=given.covariates.plus([Term("rest")], rest[None]))
        rows = columns.rows[near.window(lead)]
        try:
            (sums,) = scan(replace(cohort, traits=[given], rows=rows), options, Journal())
        except SeparationError:  # The other signals leave nothing to explain.
            return np.full(len(rows), np.nan)
        return p_values(sums)

    return test


def mixed_test(tests: Conditional, selected: list[int]) -> Test:
    """The lead has its own test. That shows the factor f by which its approximate g'Pg is out.

    A neighbour is r times the lead plus a remainder, so its own is out by 1 + r^2 (f - 1).
    """

    def test(near: Neighbourhoods, lead: int, r2: NDArray) -> NDArray:
        window = near.window(lead)
        given = tests.fits.fit(tests.system(lead), tests.given(lead, selected))
        found = tests.rescan.many(given, window)
        factor = min(found.log_p[window == lead][0], -1) / min(tests.log_p(lead, selected), -1)
        return np.where(found.se > 0, found.log_p / (1 + r2 * (factor - 1)), np.nan)

    return test
