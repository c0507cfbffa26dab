"""scan --mixed: every variant's test, with exact solves for the hits that need them."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort
from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.mixed.covariance import MOST_AT_ONCE, ROUGH
from snpsel.methods.mixed.model import STEADY, MixedModel
from snpsel.methods.mixed.tests import MixedTest, scan_with_products
from snpsel.methods.scan.associations import Associations, score_tests
from snpsel.methods.scan.refits import HIT
from snpsel.methods.scan.scores import Scan
from snpsel.options.common import CohortOptions
from snpsel.parallel.workers import spans
from snpsel.stats.krylov import dots

RARE = 100  # Minor alleles. With fewer, g'Pg depends on how the few carriers are related.
MARGIN = 3  # Times the spread: how far short of a hit's log p a variant is still solved for.
# Solves, strongest hit first: as many as take this many samples x markers, or LEAST_SOLVES.
SOLVING_WORK = 1e11
LEAST_SOLVES = 240
MOST_VALUES = 2**23  # Of the variants that are solved for at once.


def mixed_scan(
    cohort: Cohort, model: MixedModel, options: CohortOptions, spa: bool, journal: Journal
) -> Associations:
    """The results, whose `scan` is the plain one of the model's trait."""
    test_of = partial(MixedTest.of, model)
    cohort = replace(cohort, traits=[model.trait])
    plain, products = scan_with_products(cohort, test_of, model.systems, options, journal)
    result = score_tests(plain)

    def test(variants: NDArray, exact: dict[int, float]) -> None:
        systems = model.systems[plain.columns.rows[variants]]
        done = 0
        for system in np.unique(systems).tolist():
            at = variants[systems == system]
            found = test_of(system).run(plain.only(at), products[at], exact, spa)
            for array, values in zip(result.arrays, found.arrays, strict=True):
                array[at] = values
            done += len(at)
            journal.progress("Testing variants", done, len(variants))

    test(np.arange(len(plain.columns)), {})
    if len(hits := _to_solve_for(plain, result.log_p, model, journal)):
        test(hits, exact_factors(plain.columns[hits], model))
    return result


def is_rare(columns: Columns) -> NDArray:
    called, mean, *_ = columns.summary
    return (np.minimum(mean, 2 - mean) * called < RARE) & columns.features.are_genotypes


def _to_solve_for(plain: Scan, log_p: NDArray, model: MixedModel, journal: Journal) -> NDArray:
    """The places of the hits whose approximate g'Pg is in doubt, as many as can be afforded."""
    stored = model.stored
    is_unsteady = stored.spread > STEADY
    is_hit = log_p < HIT / (1 + MARGIN * stored.spread)
    hits = np.flatnonzero(is_hit & (is_rare(plain.columns) | is_unsteady) & (stored.h2 > 0))
    if not len(hits):
        return hits
    work = len(stored.y) * stored.marker_count
    most = max(LEAST_SOLVES, int(SOLVING_WORK / work)) if model.can_solve else 0
    if len(hits) > most:
        error = f"by about {stored.spread:.0%}" if is_unsteady else "as their alleles are rare"
        remedy = " Give the variants that --null was fitted to with --grm-bfile."
        say = journal.warn if is_unsteady else journal.note
        say(
            f"For {len(hits) - most:,} of the {'weaker ' * bool(most)}hits of {stored.trait}, the "
            f"variance of the test is approximate, and may be out {error}."
            + ("" if most else remedy)
        )
    return np.sort(hits[np.argsort(log_p[hits], kind="stable")[:most]])


def exact_factors(columns: Columns, model: MixedModel) -> dict[int, float]:
    """By row, the true g'Pg over its approximation."""
    factors = np.empty(len(columns))
    step = int(np.clip(MOST_VALUES // len(model.trait.y), 1, MOST_AT_ONCE))
    for span in spans(len(columns), step):
        g = model.weighting.variants(columns[span])
        systems = model.systems[columns.rows[span]]
        exact = dots(g, model.solve(g, systems, "Solving for hits", ROUGH))
        factors[span] = exact / model.approximation.information(g, systems)
    return dict(zip(columns.rows.tolist(), factors.tolist(), strict=True))
