"""Tests given some variants, as scan --mixed --condition would make them.

The covariates' model is fitted anew with the variants, so that missing calls, tails and a binary
trait's weights get the scan's full care. That costs several passes over the samples.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort
from snpsel.journal import Journal
from snpsel.methods.mixed.dominant import dominant_places
from snpsel.methods.mixed.tests import MixedTest, scan_with_products
from snpsel.methods.scan.associations import Associations
from snpsel.methods.scan.refits import set_effects
from snpsel.methods.scan.scores import SeparationError
from snpsel.methods.select.related.least_squares import NOTHING_LEFT, Fitted, LeastSquares
from snpsel.options.common import CohortOptions
from snpsel.stats.krylov import orthonormal

LEAST_INFORMATION = 1e-9  # Stands in for the g'Pg of a collinear variant, as a divisor.
NEAR = 1e-3  # The r^2 from which two variants of a steady system bear on each other's variance.


class Tests(NamedTuple):
    """Arrays are (variants,). One that cannot be tested has p = 1."""

    log_p: NDArray
    beta: NDArray
    se: NDArray
    remarks: NDArray

    @classmethod
    def of(cls, found: Associations | None, count: int) -> "Tests":
        if found is None:
            return cls._make(np.zeros((len(cls._fields), count)))
        return cls(np.nan_to_num(found.log_p), found.beta, found.se, found.remarks)


def is_near(fitted: Fitted, place: int) -> NDArray:
    """Mark the variants whose effects must be free in the test of one of them, (variants,).

    In a steady system those are in LD with it, or with its remainder given the rest. The others
    can stay at their fitted effects.
    """
    if fitted.is_solved:
        return np.ones(len(fitted.variants), bool)
    pair = fitted.gram, fitted.inverse
    return np.any([m[place] ** 2 >= NEAR * m[place, place] * m.diagonal() for m in pair], axis=0)


@dataclass(frozen=True)
class Rescan:
    cohort: Cohort
    fits: LeastSquares
    options: CohortOptions

    def many(self, given: Fitted, variants: NDArray) -> Tests:
        """With the approximate g'Pg times the scan's factor, for variants in ascending order."""
        found = self._test(given, list(given.variants), variants, None, refits=False)
        return Tests.of(found, len(variants))

    def one(self, whole: Fitted, place: int, refits: bool) -> Tests:
        """One of a fit's variants given the others, with the fit's g'Pg."""
        fits = self.fits
        variant = whole.variants[place]
        given = fits.fit(whole.system, set(whole.variants) - {variant})
        near = np.delete(is_near(whole, place), place)
        information = fits.metric.own_factors([variant])[0] if not whole.is_solved else 1.0
        information /= whole.inverse[place, place]
        if fits.model.trait.is_binary:  # The far variants would lower the weights too.
            far = given.effects * ~near
            information *= 1 - fits.share(far @ given.gram @ far)
        held = np.array(given.variants, int)[near].tolist()
        found = self._test(given, held, np.array([variant]), information, refits)
        if found and len(dominant_places(found)):
            df = fits.model.weighting.df - len(whole.variants)
            se = np.sqrt(whole.inverse[place, [place]] * whole.left / df)
            set_effects(found, [0], whole.effects[[place]], se, df)
        return Tests.of(found, 1)

    def _test(
        self,
        given: Fitted,
        held: list[int],
        variants: NDArray,
        information: float | None,
        refits: bool,
    ) -> Associations | None:
        """The `held` variants become covariates. The other given ones join the polygenic part.

        None if they leave nothing to explain.
        """
        model = self.fits.model
        columns = self.fits.metric.columns
        system = given.system
        dispersion = self.fits.dispersion(given)
        if given.left <= NOTHING_LEFT * self.fits.ypy[system] and not model.trait.is_binary:
            return None
        basis = orthonormal(model.weighting.variants(columns[held]))
        y = model.weighting.y - model.weighting.y @ basis.T @ basis
        test = MixedTest(model, system, y, self.fits.residual(given), dispersion)
        cohort = self._cohort_given(held, variants)
        try:
            sums = scan_with_products(
                cohort, lambda _: test, model.systems, self.options, Journal()
            )
        except SeparationError:  # The given variants tell cases from controls without fail.
            return None
        factors = self.fits.metric.scan_factors[variants]
        if information is not None:
            g = model.weighting.variants(columns[variants])
            (rough,) = model.approximation.information(g - g @ basis.T @ basis, np.array([system]))
            factors[0] = max(information, LEAST_INFORMATION) / max(rough, LEAST_INFORMATION)
        hit = np.inf if refits else -np.inf
        return test.run(*sums, lambda rows: factors[cohort.rows.searchsorted(rows)], hit=hit)

    def _cohort_given(self, held: list[int], variants: NDArray) -> Cohort:
        columns = self.fits.metric.columns
        trait = self.fits.model.trait.given(columns[held])
        return replace(self.cohort, traits=[trait], rows=columns.rows[variants])
