"""The mixed model's tests given some variants S. `mixed.covariance` has the notation.

Each variant of S is solved for once, T = P g_S. With the Gram matrix G = g_S'T, everything given S
follows without another solve:

    b = G^-1 g_S'Py,    Py given S = Py - Tb,    g'Pg given S = g'Pg - g'T G^-1 T'g.

The random effect stands for the selected variants of other chromosomes. But one that is both
strong and correlated with the tested variant, as in inbred lines, is *linked*, and joins S.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort
from snpsel.cohort.covariates import Term
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.sums import SampleVectors
from snpsel.journal import Journal
from snpsel.methods.mixed.covariance import MOST_AT_ONCE
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.mixed.tests import MixedTest, scan_with_products
from snpsel.methods.scan.scores import SeparationError
from snpsel.options.common import CohortOptions
from snpsel.parallel.workers import spans
from snpsel.stats.krylov import dots, orthonormal

LINKED = 1.0  # The shift in a variant's z, by another chromosome's variant, that links the two.
NOTHING_LEFT = 1e-6  # Of y'Py. With less, the given variants explain the whole trait.
LEAST_INFORMATION = 1e-9  # Stands in for the g'Pg of a collinear variant, as a divisor.

Given = tuple[int, ...]  # Ascending.


class Tests(NamedTuple):
    """Arrays are (variants,). One that cannot be tested has p = 1."""

    log_p: NDArray
    beta: NDArray
    se: NDArray
    remarks: NDArray


class Held(NamedTuple):
    """Some variants, and their least squares. Vectors are weighted, (variants, samples)."""

    g: NDArray
    solved: NDArray  # T
    gram: NDArray  # G
    effects: NDArray  # b
    residual: NDArray  # Py given them.


class Conditional:
    """A variant is an index into `columns`. Every rank makes the same calls."""

    def __init__(
        self,
        cohort: Cohort,
        model: MixedModel,
        columns: Columns,
        marginal_effects: NDArray,
        options: CohortOptions,
    ) -> None:
        self.cohort = cohort
        self.model = model
        self.columns = columns
        self.options = options
        self.systems = model.systems[columns.rows]
        self._marginal_effects = np.nan_to_num(marginal_effects)
        self._solved: dict[tuple[int, int], NDArray] = {}  # By system and variant.
        self._shifts: dict[int, dict[int, float]] = defaultdict(dict)
        self._tested: dict[tuple[int, Given], Tests] = {}

    def system(self, variant: int) -> int:
        return int(self.systems[variant])

    def is_solved(self, variant: int) -> bool:
        return (self.system(variant), variant) in self._solved

    def solve(self, variants: Iterable[int], system: int | None = None) -> None:
        """For those that lack it, side by side. By default, each in its own system."""
        wanted = {(self.system(v) if system is None else system, int(v)) for v in variants}
        new = sorted(wanted - self._solved.keys())
        for keys in (new[span] for span in spans(len(new), MOST_AT_ONCE)):
            systems, chosen = np.array(keys).T
            g = self.model.weighting.variants(self.columns[chosen])
            solved = self.model.solve(g, systems, "Solving for variants").astype(np.float32)
            self.columns.features.workers.reserve(solved.nbytes, "the selected variants")
            self._solved.update(zip(keys, solved, strict=True))

    def held(self, system: int, variants: Sequence[int]) -> Held:
        self.solve(variants, system)
        g = self.model.weighting.variants(self.columns[list(variants)])
        solved = np.array([self._solved[system, v] for v in variants], float).reshape(g.shape)
        gram = g @ solved.T
        py = self.model.stored.solved[system]
        effects = np.linalg.lstsq(gram, g @ py)[0]
        return Held(g, solved, gram, effects, py - effects @ solved)

    def dispersion(self, system: int, held: Held) -> float:
        """sigma^2 given some variants. A binary trait's weights already allow for them."""
        weighting = self.model.weighting
        whole = MixedTest.of(self.model, system).dispersion
        if self.model.trait.is_binary:
            return whole
        left = float(weighting.y @ held.residual) / max(weighting.df - len(held.g), 1)
        return max(left, NOTHING_LEFT * whole)

    def own(self, system: int, selected: list[int]) -> Given:
        return tuple(sorted(v for v in selected if self.systems[v] == system))

    def given(self, variant: int, selected: list[int]) -> Given:
        """What a variant is tested given: its own chromosome's other members, and the linked."""
        system = self.system(variant)
        foreign = [v for v in selected if self.systems[v] != system]
        shifts = self._shifts[variant]
        if new := [v for v in foreign if v not in shifts]:
            shifts.update(zip(new, self._shift(variant, new).tolist(), strict=True))
        linked = [v for v in foreign if abs(shifts[v]) > LINKED]
        return tuple(sorted({*self.own(system, selected), *linked} - {variant}))

    def _shift(self, variant: int, others: list[int]) -> NDArray:
        """What each of the others adds to the variant's z: effect * other'Pg / sd(U)."""
        system = self.system(variant)
        self.solve([variant])
        weighting = self.model.weighting
        features = self.columns.features
        solved = features.spread(weighting.root * self._solved[system, variant], weighting.samples)
        vectors = SampleVectors(np.zeros(features.n), solved[None])
        information, *products = self.columns[[variant, *others]].score_sums(vectors)[0, :, 1]
        variance = MixedTest.of(self.model, system).dispersion * information
        return self._marginal_effects[others] * products / np.sqrt(variance)

    def exact_log_p(self, variant: int, selected: list[int]) -> float:
        """Given the rest of a selection."""
        return float(self.exact(variant, self.given(variant, selected)).log_p[0])

    def exact(self, variant: int, given: Given) -> Tests:
        """One variant's test, with its true g'Pg and, for a binary trait, its refitted effect."""
        if (variant, given) not in self._tested:
            self.solve([variant])
            found = self.test(self.system(variant), given, np.array([variant]), is_exact=True)
            self._tested[variant, given] = found
        return self._tested[variant, given]

    def test(self, system: int, given: Given, variants: NDArray, is_exact: bool = False) -> Tests:
        """As scan --mixed --condition would. The variants are in ascending order."""
        model = self.model
        held = self.held(system, given)
        dispersion = self.dispersion(system, held)
        nothing = Tests._make(np.zeros((len(Tests._fields), len(variants))))
        if dispersion <= NOTHING_LEFT * MixedTest.of(model, system).dispersion:
            return nothing
        basis = orthonormal(held.g)
        y = model.weighting.y - model.weighting.y @ basis.T @ basis
        test = MixedTest(model, system, y, held.residual, dispersion)
        cohort = self._cohort_given(given, variants)
        try:
            sums = scan_with_products(
                cohort, lambda _: test, model.systems, self.options, Journal()
            )
        except SeparationError:  # The given variants tell cases from controls without fail.
            return nothing
        exact = self._exact_factors(system, held, basis, variants) if is_exact else {}
        found = test.run(*sums, exact, refits=is_exact)
        return Tests(np.nan_to_num(found.log_p), found.beta, found.se, found.remarks)

    def _cohort_given(self, given: Given, variants: NDArray) -> Cohort:
        trait = self.model.trait
        columns = self.columns[list(given)]
        values = columns.take(trait.samples).decoder()(slice(0, len(trait.y)))
        terms = [Term(f"variant {row}", row=row) for row in columns.rows.tolist()]
        trait = replace(trait, covariates=trait.covariates.plus(terms, values))
        return replace(self.cohort, traits=[trait], rows=self.columns.rows[variants])

    def _exact_factors(
        self, system: int, held: Held, basis: NDArray, variants: NDArray
    ) -> dict[int, float]:
        """By row, the true g'Pg given the held variants, over its approximation."""
        tried = self.held(system, variants.tolist())
        loadings = np.linalg.lstsq(held.gram, held.g @ tried.solved.T)[0].T
        exact = dots(tried.g - loadings @ held.g, tried.solved - loadings @ held.solved)
        left = tried.g - tried.g @ basis.T @ basis
        approximate = self.model.approximation.information(left, np.full(len(left), system))
        factors = np.maximum(exact, LEAST_INFORMATION) / np.maximum(approximate, LEAST_INFORMATION)
        return dict(zip(self.columns.rows[variants].tolist(), factors.tolist(), strict=True))
