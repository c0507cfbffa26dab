"""The backend for summary statistics. `summaries.study` defines each variant's marginal effect m.

A variant is tested given the members S within its window. With R their correlations in the panel
and r the variant's with them, it has the weights w = R^-1 r, and

    e = m - w'm_S,    whose mean is its joint effect times u = 1 - w'r.

Two estimates of m have the covariance r / (the larger N), if one's samples are among the other's.
That gives e's variance v, which with equal N is u / N. So far it is GCTA-COJO's test.

But a panel of n people has an error in w, which beside a strong signal looks like a second one.
With k members that explain h = m_S'R^-1 m_S of the trait, the variance is therefore widened to

    V = (v + u h / (n - k)) n / (n - k).

In-sample LD has no such error, and the members take their share out of the noise: V = v (1 - h).
`protocol` says what each public method gives.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.models.protocol import (
    ConditionalModel,
    Effort,
    EntryTests,
    Neighbours,
    ScoreTests,
    Variants,
)
from snpsel.methods.summaries.contradictions import is_contradicted
from snpsel.methods.summaries.ld import PanelLd
from snpsel.methods.summaries.study import Study
from snpsel.stats.fit import COLLINEAR
from snpsel.stats.subsets import Quadratic
from snpsel.stats.tails import chi2_log_p

# The least u of a variant that is tested. A panel cannot tell r^2 = 0.95 from 1, and rounded
# statistics, with covariates that the LD knows nothing of, cannot tell 0.995 from it.
LEAST_UNEXPLAINED = 0.1
LEAST_IN_SAMPLE = 0.01
NEARLY_ONE = 1 - 1e-9
TINY = 1e-30
SUSPECT = 25.0  # The chi-squared given the model, from which any variant's z is checked.


class Regression(NamedTuple):
    """Of some variants on a base of others. Arrays are (variants,), or (base, variants)."""

    residual: NDArray  # e
    unexplained: NDArray  # u
    variance: NDArray  # v
    widened: NDArray  # V
    weights: NDArray  # w
    r: NDArray
    with_base: NDArray  # The covariance of m_S with m.
    left: NDArray  # And with e.


class Tests(NamedTuple):
    """Arrays are (variants,). A variant with too small a u has 0 for the first two."""

    chi2: NDArray
    unexplained: NDArray
    effect: NDArray  # Joint, on the scale of m.
    se: NDArray


class Summaries(ConditionalModel):
    """The variants of --condition are in every test, and are no members."""

    def __init__(self, study: Study, ld: PanelLd) -> None:
        self.study = study
        self.ld = ld
        self.columns = study.columns
        self.samples = study.samples
        self.variants = []
        self.least_unexplained = LEAST_IN_SAMPLE if study.in_sample else LEAST_UNEXPLAINED
        self.checked: dict[int, bool] = {}  # Whether each is contradicted. All models share it.
        self._held = np.array(study.conditioned, int)  # With the members, in the genome's order.

    def given(self, variants: Variants) -> Self:
        other = copy.copy(self)
        other.variants = np.asarray(variants, int).tolist()
        other._held = np.sort(np.array(other.variants + self.study.conditioned, int))
        return other

    def is_contradicted(self, variants: Variants) -> NDArray:
        """(variants,): whether its neighbours contradict each one's z, which bars it from a model.

        The check takes a few milliseconds, so it is made only where it could matter.
        """
        variants = np.asarray(variants, int).tolist()
        new = sorted(set(variants) - self.checked.keys())
        workers = self.columns.features.workers
        verdicts = workers.map(lambda each: is_contradicted(self.study, self.ld, each), new)
        self.checked.update(zip(new, verdicts, strict=True))
        return np.array([self.checked[variant] for variant in variants], bool)

    # The test.

    def _near(self, variants: Variants, but: Variants = ()) -> NDArray:
        """The members and conditioned variants in the window of some of these, which are close."""
        place = self.study.place
        own = place[np.asarray(variants, int)]
        reach = [own.min() - self.ld.window, own.max() + self.ld.window + 1]
        near = self._held[slice(*np.searchsorted(place[self._held], reach))]
        return np.array([variant for variant in near.tolist() if variant not in but], int)

    def _by_base(self, candidates: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """The places of the candidates that have the same variants in their window, and those."""
        held, own = self.study.place[self._held], self.study.place[candidates]
        first = np.searchsorted(held, own - self.ld.window)
        last = np.searchsorted(held, own + self.ld.window, "right")
        code = np.where(last > first, first * (len(held) + 1) + last, 0)
        order = np.argsort(code, kind="stable")
        for at in np.split(order, np.flatnonzero(np.diff(code[order])) + 1) if len(order) else ():
            yield at, self._held[first[at[0]] : last[at[0]]]

    def _regress(self, variants: NDArray, base: NDArray) -> Regression:
        study = self.study
        m, n = study.marginal, study.size
        among, r = np.split(self.ld.between(base, np.append(base, variants)), [len(base)], axis=1)
        inverse = np.linalg.inv(among)
        weights = inverse @ r
        with_base = r / np.maximum.outer(n[base], n[variants])
        left = with_base - among / np.maximum.outer(n[base], n[base]) @ weights
        variance = 1 / n[variants] - (weights * (with_base + left)).sum(axis=0)
        unexplained = 1 - (weights * r).sum(axis=0)
        effects = inverse @ m[base]
        share, error = self._widening(m[base] @ effects, len(base), n[variants])
        widened = np.maximum(share * variance + error * unexplained, TINY)
        residual = m[variants] - m[base] @ weights
        if not study.in_sample:
            widened += effects**2 @ self.ld.rare_variance(base, variants, r)
            widened *= self._for_rare_alleles(residual / widened, variants, effects, base)
        return Regression(residual, unexplained, variance, widened, weights, r, with_base, left)

    def _for_rare_alleles(
        self, slope: NDArray, variants: NDArray, effects: NDArray, base: NDArray
    ) -> NDArray:
        """A further factor for V, since a panel may show no LD at all between two rare alleles.

        Two of skewness s and s' share about r n / (s s') carriers, and a panel can lack them all.
        If the one with the effect b is to account for x of e in that way, it costs a deviance of
        2 x n / (b s s'). The least total deviance is then Huber's: linear in e, from where the
        `slope` e / V exceeds n / (b s s').
        """
        skew = self.ld.skew
        t = np.outer(effects * skew[base], slope * skew[variants]) / len(self.samples)
        t = t.max(axis=0, initial=1)
        return t**2 / (2 * t - 1)

    def _widening(self, explained: float, count: int, n: NDArray) -> tuple[float, NDArray]:
        """V = share * v + error * u, given so many variants. `n` is the tested ones' N.

        In-sample LD has an error too, if it is of more people than a variant's test was.
        """
        people = len(self.samples)
        if self.study.in_sample:
            return 1 - min(explained, NEARLY_ONE), explained * np.abs(1 / n - 1 / people)
        free = max(people - count, 1)
        return people / free, np.full(len(n), explained / free * people / free)

    def _unit(self, base: NDArray, n: float) -> float:
        """V / v given the base, for a variant of N samples."""
        m = self.study.marginal[base]
        explained = m @ np.linalg.solve(self.ld.between(base, base), m)
        share, (error,) = self._widening(explained, len(base), np.array([n]))
        return float(share + error * n)

    def widening_near(self, variant: int) -> float:
        """V / v of a candidate beside this variant."""
        return self._unit(self._near([variant]), self.study.size[variant])

    def _tests(self, variants: NDArray, base: NDArray) -> Tests:
        """e^2 / V is a score test. It is turned into a likelihood ratio as m was made from z, so
        that a variant with no member near it has the file's own P, corrections and all.
        """
        found = self._regress(variants, base)
        n = self.study.size[variants]
        is_tested = found.unexplained >= self.least_unexplained
        u, variance = np.maximum([found.unexplained, found.widened * n], 1 - NEARLY_ONE)
        share = np.minimum(found.residual**2 / variance, NEARLY_ONE)
        own = self.study.n[variants]
        chi2 = -own * np.log1p(-np.minimum(share * n / own, NEARLY_ONE))
        chi2 *= self.study.caution[variants]
        se = np.sqrt(variance / n * (1 - share)) / u
        return Tests(chi2 * is_tested, u * is_tested, found.residual / u, se)

    def tests(self, candidates: NDArray) -> Tests:
        """Of each of any number of candidates, given the model."""
        table = np.empty((len(Tests._fields), len(candidates)))
        for at, base in self._by_base(candidates):
            table[:, at] = self._tests(candidates[at], base)
        return Tests(*table)

    def joint_tests(self, members: Variants) -> Tests:
        """Of each member, or conditioned variant, given the others."""
        table = np.empty((len(Tests._fields), len(members)))
        for k, member in enumerate(members):
            table[:, [k]] = self._tests(np.array([member]), self._near([member], but=[member]))
        return Tests(*table)

    def set_aside(self, candidates: NDArray) -> NDArray:
        """Mark the contradicted ones among the candidates that the model clearly mispredicts."""
        is_suspect = np.empty(len(candidates), bool)
        for at, base in self._by_base(candidates):
            own = self._regress(candidates[at], base)
            least = self.least_unexplained / self.study.size[candidates[at]]
            is_suspect[at] = own.residual**2 > SUSPECT * np.maximum(own.widened, least)
        is_suspect[is_suspect] = self.is_contradicted(candidates[is_suspect])
        return is_suspect

    # The search.

    def scores(self, candidates: NDArray, effort: Effort) -> ScoreTests:
        found = self.tests(candidates)
        return ScoreTests(found.chi2, found.unexplained, ceiling=found.chi2)

    def quadratic(self, members: Variants, candidates: Variants) -> Quadratic:
        """Each variant's own z, with their plain correlations."""
        candidates = np.asarray(candidates, int)
        variants = np.append(members, candidates).astype(int)
        tests = self.joint_tests(members), self.tests(candidates)
        z = np.concatenate([np.sign(each.effect) * np.sqrt(each.chi2) for each in tests])
        r = self.ld.among(variants)
        if not len(members):
            place = self.study.place[variants]
            r *= np.abs(place[:, None] - place) <= self.ld.window
        return Quadratic(z, r, np.full(len(z), self.least_unexplained / COLLINEAR))

    def entry_tests(self, candidates: NDArray, alpha: float) -> EntryTests:
        chi2 = self.tests(candidates).chi2
        passing = np.flatnonzero(chi2 >= self.critical(alpha) * NEARLY_ONE)
        chi2[passing[self.is_contradicted(candidates[passing])]] = 0
        return EntryTests(chi2, chi2_log_p(chi2), np.zeros(len(chi2), bool))

    def step_tests(self, variants: Variants) -> NDArray:
        model = copy.copy(self)
        chi2 = np.zeros(len(variants))
        for k in np.flatnonzero(~self.is_contradicted(variants)).tolist():
            (chi2[k],) = model.joint_tests([variants[k]]).chi2
            model._held = np.setxor1d(model._held, [variants[k]], assume_unique=True)
        return chi2_log_p(chi2)

    def member_tests(self, members: Variants, alpha: float | None = None) -> NDArray:
        return chi2_log_p(self.joint_tests(members).chi2 * ~self.is_contradicted(members))

    # Fine-mapping. Two models are compared by how badly each predicts the other's variants, which
    # is fair where their N differ. With equal N that is the difference in what they explain.

    def gain(self, other: Self, on_called: bool = False) -> float:
        entering = sorted(set(other.variants) - set(self.variants))
        leaving = sorted(set(self.variants) - set(other.variants))
        rest = self._near(entering + leaving, but=leaving).tolist()

        def misfit(base: list[int], outside: list[int]) -> float:
            each = (
                self._regress(np.array([variant]), np.array(base + outside[:k], int))
                for k, variant in enumerate(outside)
            )
            return sum((own.residual**2 / np.abs(own.variance)).item() for own in each)

        gained = misfit(rest + leaving, entering) - misfit(rest + entering, leaving)
        n = self.study.size[entering + leaving].max()
        return gained / self._unit(np.array(rest + leaving, int), n)

    def swap_gains(self, neighbours: Neighbours) -> NDArray:
        gains = np.full(len(neighbours.lead), -np.inf)
        place = self.study.place
        is_near = np.abs(place[neighbours.variants] - place[neighbours.lead]) <= self.ld.window
        for lead in np.unique(neighbours.lead[is_near]).tolist():
            at = np.flatnonzero(is_near & (neighbours.lead == lead))
            gains[at] = self._swap_gains(lead, neighbours.variants[at])
        return gains

    def _swap_gains(self, lead: int, variants: NDArray) -> NDArray:
        """The panel's error in r with the lead cancels, so only the other members widen this."""
        n = self.study.size
        rest = self._near([lead], but=[lead])
        own, theirs = self._regress(np.array([lead]), rest), self._regress(variants, rest)
        (r,) = self.ld.between([lead], variants)
        # Of each one's e with the lead's: what the rest leave of r, and of the covariance.
        shared = r - own.weights[:, 0] @ theirs.r
        covariance = r / np.maximum(n[lead], n[variants])
        covariance -= own.weights[:, 0] @ theirs.with_base + own.left[:, 0] @ theirs.weights

        def misfit(tested: Regression, given: Regression) -> NDArray:
            slope = shared / given.unexplained
            variance = tested.variance - 2 * slope * covariance + slope**2 * given.variance
            return (tested.residual - slope * given.residual) ** 2 / np.abs(variance)

        unit = self._unit(np.append(rest, lead) if self.study.in_sample else rest, n[lead])
        gains = (misfit(theirs, own) - misfit(own, theirs)) / (2 * unit)
        gains[theirs.unexplained < self.least_unexplained] = -np.inf
        gains[self.set_aside(variants)] = -np.inf
        better = np.flatnonzero(gains > 0)
        gains[better[self.is_contradicted(variants[better])]] = -np.inf
        return gains

    def locus(self, leads: Variants, neighbours: Neighbours) -> Quadratic:
        """As if all had the leads' N, and were widened as a further variant would be."""
        rest = self._near(leads, but=leads)
        given = np.append(rest, leads)
        variants = np.append(given, neighbours.variants)
        n = self.study.size[np.asarray(leads)].min()
        information = n / self._unit(given, n)
        total = np.full(len(variants), information * self.least_unexplained / COLLINEAR)
        total[len(given) + np.flatnonzero(self.set_aside(neighbours.variants))] = np.inf
        m = self.study.marginal[variants]
        whole = Quadratic(information * m, information * self.ld.among(variants), total)
        return whole.given_first(len(rest))
