"""The variants around the strongest signals, each tested given all the other signals.

That is the scan's score test with --condition, corrections included. Other signals that are near
the lead or correlated with it are fitted anew. The rest stay at their joint effects, as an offset.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort
from snpsel.journal import Journal
from snpsel.methods.scan.follow_up import p_values
from snpsel.methods.scan.scores import SeparationError, scan
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.fine_mapping.neighbours import Neighbourhoods
from snpsel.methods.select.related.conditional import Conditional
from snpsel.options.common import CohortOptions

LOCI = 6
RANK_DECIMALS = 3  # Of a log p, so that rounding does not order equal signals.

Test = Callable[[Neighbourhoods, int], NDArray]  # The log p of each variant in a lead's window.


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
    return [
        Locus(lead, near.window(lead), near.regress(near.window(lead), lead).r2, test(near, lead))
        for lead in (selected[k] for k in order[:LOCI])
    ]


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

    def test(near: Neighbourhoods, lead: int) -> NDArray:
        held = near.beside(model, [lead])
        offset = whole - score_of(np.flatnonzero(np.isin(model.variants, [lead, *held])))
        given = replace(trait.given(columns[held]), offset=offset)
        rows = columns.rows[near.window(lead)]
        try:
            (sums,) = scan(replace(cohort, traits=[given], rows=rows), options, Journal())
        except SeparationError:  # The other signals leave nothing to explain.
            return np.full(len(rows), np.nan)
        return p_values(sums)

    return test


def mixed_test(tests: Conditional, selected: list[int]) -> Test:
    """With the approximate g'Pg, as for a scan's variants that are not hits."""

    def test(near: Neighbourhoods, lead: int) -> NDArray:
        given = tests.fits.fit(tests.system(lead), tests.given(lead, selected))
        found = tests.rescan.many(given, near.window(lead))
        return np.where(found.se > 0, found.log_p, np.nan)

    return test
