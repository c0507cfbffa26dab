"""Each variant's test given the other selected ones of its chromosome, and the linked.

One fit gives the tests of all its variants. For variant j, given the others,

    g'Pg = 1 / (G^-1)_jj,    g'Py = b_j g'Pg,    y'Py = that given all + b_j^2 g'Pg.

Only a variant for which these will not do is scanned again.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort
from snpsel.methods.missing import leaking_variants
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.mixed.scan import MixedScan
from snpsel.methods.mixed.tests import MixedTest
from snpsel.methods.select.related.least_squares import NOTHING_LEFT, Fitted, Given, LeastSquares
from snpsel.methods.select.related.links import Links
from snpsel.methods.select.related.metric import MODEST, Metric
from snpsel.methods.select.related.rescan import Rescan, Tests
from snpsel.options.common import CohortOptions
from snpsel.stats.candidates import Scores

# The least of a variant's variance that the others must leave, for its test to come from the fit;
# and for its tails and its logistic effect to be found from its genotypes alone.
DISTINCT = 0.02
MOSTLY_ITSELF = 0.5
LARGE_ODDS = 1.0  # The change in a sample's log odds from which a variant changes the weights much.


class Conditional:
    """A variant is an index into `tested`, which has its place in the marginal scan.

    Every rank makes the same calls.
    """

    def __init__(
        self,
        cohort: Cohort,
        model: MixedModel,
        scanned: MixedScan,
        tested: NDArray,
        options: CohortOptions,
    ) -> None:
        marginal = scanned.results
        self.model = model
        self.plain = marginal.scan.only(tested)
        self.columns = self.plain.columns
        self.marginal_log_p = np.nan_to_num(marginal.log_p[tested])
        self.metric = Metric(model, scanned, tested)
        self.fits = LeastSquares(self.metric)
        dispersions = model.weighting.dispersion(self.fits.ypy)
        self.links = Links(self.metric, marginal.beta[tested], dispersions)
        self.rescan = Rescan(cohort, self.fits, options)
        self.lacks_calls = self.plain.imbalance.is_unlike.copy()  # Tested on its called samples.
        self.lacks_calls[list(self.plain.leaks)] = True
        self._marginal = [MixedTest.of(model, system) for system in range(len(self.fits.ypy))]
        # By a fit's variants, system, anchor and `refits`: the results for some of those variants.
        self._known: dict[tuple[Given, int, int, bool], dict[int, NDArray]] = defaultdict(dict)

    def system(self, variant: int) -> int:
        return int(self.metric.systems[variant])

    def enter(self, variants: Iterable[int]) -> None:
        """Get these ready for tests. Solves and products are cheaper side by side."""
        metric = self.metric
        variants = list(variants)
        metric.solve(v for v in variants if not metric.is_steady[metric.systems[v]])
        metric.own_factors(variants)
        self.links.enter(variants)
        for system, own in metric.by_system(variants).items():
            self.fits.enter(system, own)

    def given(self, variant: int, selected: Sequence[int]) -> Given:
        """What a variant is tested given. It and the selected variants must have entered."""
        chosen = np.array(selected, int)
        own = chosen[self.metric.systems[chosen] == self.system(variant)].tolist()
        return tuple(sorted({*own, *self.links[variant].intersection(selected)} - {variant}))

    def log_p(self, variant: int, selected: Sequence[int]) -> float:
        """Given the rest of a selection."""
        members = tuple(sorted((variant, *self.given(variant, selected))))
        return float(self._tests(self.system(variant), members, [variant], refits=False)[0][0])

    def members(self, selected: Sequence[int], refits: bool = False) -> Tests:
        """Each one's test given the others. With `refits`, a binary trait's effects are fitted."""
        self.enter(selected)
        found: dict[int, NDArray] = {}
        for system, members, alike in self.sharing_a_fit(selected):
            found.update(zip(alike, self._tests(system, members, alike, refits), strict=True))
        return Tests._make(np.reshape([found[v] for v in selected], (-1, len(Tests._fields))).T)

    def sharing_a_fit(self, selected: Sequence[int]) -> Iterator[tuple[int, Given, list[int]]]:
        """Each fit that a selection's tests need: its system, its variants, and those it tests."""
        chosen = set(selected)
        for system, own in self.metric.by_system(selected).items():
            by_links = defaultdict(list)
            for variant in own:
                by_links[frozenset(self.links[variant] & chosen)].append(variant)
            for linked, alike in by_links.items():
                yield system, tuple(sorted({*own, *linked})), alike

    def _tests(
        self, system: int, members: Given, variants: list[int], refits: bool
    ) -> list[NDArray]:
        """The fields of `Tests` for each of some members, from memory if they are there."""
        refits &= self.model.trait.is_binary
        known = self._known[members, system, int(self.fits.anchors[system]), refits]
        if new := [v for v in variants if v not in known]:
            fitted = self.fits.fit(system, members)
            places = np.searchsorted(members, new)
            is_plain = self._is_plain(fitted, places)
            found = np.empty((len(Tests._fields), len(new)))
            if is_plain.any():
                found[:, is_plain] = self._from_fit(fitted, places[is_plain], refits)
            for k in np.flatnonzero(~is_plain):
                found[:, [k]] = self.rescan.one(fitted, places[k], refits)
            known.update(zip(new, found.T, strict=True))
        return [known[v] for v in variants]

    def is_mild(self, fitted: Fitted) -> bool:
        """Whether the tails and weights of the model without the fit's variants will serve."""
        if self.fits.share(fitted.explained) > MODEST:
            return False
        if fitted.is_solved:
            return self._marginal[fitted.system].shape(self.plain).is_normal
        return True

    def _is_plain(self, fitted: Fitted, places: NDArray) -> NDArray:
        """Mark those of the fit's variants that need no rescan."""
        if not self.is_mild(fitted):
            return np.zeros(len(places), bool)
        members = np.array(fitted.variants)
        variants = members[places]
        information = 1 / fitted.inverse.diagonal()[places]
        unexplained = information / fitted.gram.diagonal()[places]
        deviation = self.columns[variants].max_deviation
        is_plain = (unexplained > DISTINCT) & ~self.lacks_calls[variants]
        if self.model.trait.is_binary:
            is_plain &= np.abs(fitted.effects[places]) * deviation < LARGE_ODDS
            is_plain &= unexplained > MOSTLY_ITSELF
            is_plain &= ~self.model.may_cluster(self.plain.only(variants))
        else:
            shape = self._marginal[fitted.system].shape(self.plain)
            size = np.abs(information)
            z = fitted.effects[places] * np.sqrt(size / self.fits.dispersion(fitted))
            is_plain &= (unexplained > MOSTLY_ITSELF) | ~shape.score_in_doubt(z, size, deviation)
        is_plain[is_plain] = ~self._leaks(fitted, places[is_plain])
        return is_plain

    def _leaks(self, fitted: Fitted, places: NDArray) -> NDArray:
        """Mark the variants that need called samples because of their LD with the others."""
        columns = self.columns[list(fitted.variants)]
        ratio = self.model.stored.ratio
        diagonal = fitted.inverse.diagonal()[places]
        loadings = -fitted.inverse[places] / diagonal[:, None]  # Its regression on the others.
        loadings[np.arange(len(places)), places] = 0
        effects = fitted.effects + fitted.effects[places, None] * loadings  # Theirs, without it.
        effects *= np.sqrt(ratio / self.fits.dispersion(fitted))
        variance = 1 / (ratio * diagonal)
        total = fitted.gram.diagonal()[places] / ratio
        scores = Scores(np.zeros(len(places)), variance, variance / total, total, loadings)
        samples = self.model.trait.samples
        leaks = leaking_variants(columns, effects, columns[places], scores, samples)
        return np.count_nonzero(leaks, axis=1) > 0

    def _from_fit(self, fitted: Fitted, places: NDArray, refits: bool) -> Tests:
        variants = np.array(fitted.variants)[places]
        information = 1 / fitted.inverse.diagonal()[places]
        score = fitted.effects[places] * information
        explained = fitted.explained - fitted.effects[places] * score
        if not fitted.is_solved:
            information *= self.metric.own_factors(variants.tolist())
        held = len(fitted.variants) - 1
        return self.from_sums(fitted.system, variants, score, information, explained, held, refits)

    def from_sums(
        self,
        system: int,
        variants: NDArray,
        score: NDArray,
        information: NDArray,
        explained: NDArray | float,
        held: int,
        refits: bool = False,
    ) -> Tests:
        """From g'Py and g'Pg given `held` variants, whose b'Gb is `explained`.

        Those lower a linear trait's sigma^2, and a binary trait's weights.
        """
        df = self.model.weighting.df
        ypy = self.fits.ypy[system]
        if self.model.trait.is_binary:
            information = information * (1 - self.fits.share(explained))
            dispersion = self.model.weighting.dispersion(ypy)
        else:
            dispersion = np.maximum(ypy - explained, NOTHING_LEFT * ypy) / max(df - held, 1)
        test = self._marginal[system]
        plain = self.plain.only(variants)
        found = test.given(plain, score, information, np.sqrt(dispersion), held, refits)
        return Tests.of(found, len(variants))
