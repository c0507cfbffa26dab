"""Which of a system's Remaining variants to try next.

One pass tests them all given the members. The best go on a shortlist, on whose approximate Gram
matrix forward steps are taken without another pass. Those steps only propose.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.missing import dilution
from snpsel.methods.mixed.iterative import MARGIN
from snpsel.methods.select.pfbp.state import Verdict
from snpsel.methods.select.related.conditional import Conditional
from snpsel.methods.select.related.least_squares import RIDGE, Fitted
from snpsel.methods.select.related.metric import Products
from snpsel.stats.candidates import first_best
from snpsel.stats.fit import COLLINEAR
from snpsel.stats.krylov import dots
from snpsel.stats.tails import chi2_log_p

SHORTLIST = 512
ATYPICAL_SPREAD = 0.1  # Of g'Pg about its approximation, at the least, as for a rare allele.
WITHIN_REACH = 0.25  # Of log alpha. No correction is expected to make a weaker variant pass.


class _Shortlist(NamedTuple):
    """Given the members."""

    places: NDArray  # Among the ranked variants, in ascending order.
    score: NDArray  # g'Py / sigma
    gram: NDArray  # g'Ph
    total: NDArray  # g'Pg, given no member.
    beyond: float  # The least log p of a hopeful variant that is left off.


class Ranking:
    """Arrays are (variants,), for some variants of the members' system in ascending order."""

    def __init__(
        self, tests: Conditional, members: Fitted, variants: NDArray, alpha: float
    ) -> None:
        self.tests = tests
        self.members = members
        self.variants = variants
        spread = np.maximum(
            tests.model.stored.spread, ATYPICAL_SPREAD * tests.metric.is_atypical[variants]
        )
        self.bar = np.log(alpha) / (1 + MARGIN * spread)  # For a log p that could pass alpha.
        if not members.variants:
            self.log_p = tests.marginal_log_p[variants]
        elif members.is_solved or not tests.is_mild(members):
            self.log_p = tests.rescan.many(members, variants).log_p
        else:
            self.log_p = self._from_products(WITHIN_REACH * np.log(alpha))
        self.is_hopeful = self.log_p <= self.bar
        self._shortlist: _Shortlist | None = None

    def _products(self, variants: NDArray, count: int) -> tuple[Products, NDArray]:
        """Given the members, with the first `count` as h; and each one's g'Pg given no member."""
        members = self.members
        size = len(members.variants)
        everyone = np.append(members.variants, variants).astype(int)
        py = self.tests.fits.residual(members)
        score, total, products = self.tests.metric.rough(members.system, py, everyone, size + count)
        gram, with_members = products[:size, :size], products[size:, :size]
        loadings = with_members @ np.linalg.inv(gram + RIDGE * np.diag(gram.diagonal()))
        information = total[size:] - dots(loadings, with_members)
        crossed = products[size:, size:] - loadings @ with_members[:count].T
        return Products(score[size:], information, crossed), total[size:]

    def _from_products(self, reach: float) -> NDArray:
        """Log p, with corrections for those within reach.

        One that the mean in place of its missing calls dilutes has the benefit of the doubt.
        """
        tests = self.tests
        members = self.members
        variants = self.variants
        (score, information, _), total = self._products(variants, 0)
        information = np.where(information > COLLINEAR * total, information, np.inf)
        missing = 1 - tests.columns.summary.called[variants] / len(tests.model.trait.y)
        information *= 1 - dilution(missing, np.minimum(information / total, 1))
        information *= tests.metric.scan_factors[variants]
        log_p = chi2_log_p(score**2 / information / tests.fits.dispersion(members))
        lacks_calls = tests.lacks_calls[variants]
        ratio = np.minimum(tests.plain.imbalance.variance_ratio[variants], 1)
        is_close = log_p <= reach * ratio
        if (at := is_close & ~lacks_calls).any():
            sums = score[at], information[at], members.explained, len(members.variants)
            log_p[at] = tests.from_sums(members.system, variants[at], *sums).log_p
        if (at := is_close & lacks_calls).any():
            log_p[at] = tests.rescan.many(members, variants[at]).log_p
        return log_p

    def give_up(self, variants: NDArray | list[int]) -> None:
        self.is_hopeful &= ~np.isin(self.variants, variants)

    def hold(self, given: Fitted) -> None:
        """Give up those that have no hope given these variants, some of them linked."""
        if (at := self.is_hopeful.copy()).any():
            log_p = self.tests.rescan.many(given, self.variants[at]).log_p
            self.is_hopeful[at] = log_p <= self.bar[at]

    def _listed(self) -> _Shortlist:
        """The best hopeful variants. A list serves until all on it are given up."""
        if self._shortlist is None or not self.is_hopeful[self._shortlist.places].any():
            hopeful = np.flatnonzero(self.is_hopeful)
            by_strength = hopeful[np.argsort(self.log_p[hopeful], kind="stable")]
            places = np.sort(by_strength[:SHORTLIST])
            variants = self.variants[places]
            (score, _, gram), total = self._products(variants, len(variants))
            score = score / np.sqrt(self.tests.fits.dispersion(self.members))
            beyond = self.log_p[by_strength[SHORTLIST:]].min(initial=0)
            self._shortlist = _Shortlist(places, score, gram, total, beyond)
        return self._shortlist

    def proposals(self, most: int) -> list[Verdict]:
        """Forward steps, each with its approximate log p. There is one while any is hopeful.

        A step adds a row w = G_j / sqrt(G_jj) to the Cholesky factor, and takes w w' from G and
        w z_j from the scores. Each log p keeps the ratio that its corrections gave it.
        The steps end where a variant that is left off the list could be better.
        """
        if not self.is_hopeful.any():
            return []
        places, score, gram, total, beyond = self._listed()
        least = COLLINEAR * total
        information = np.maximum(gram.diagonal(), least)
        log_p = self.log_p[places]
        ratio = log_p / np.minimum(chi2_log_p(score**2 / information), -1)
        is_open = self.is_hopeful[places]
        factor = np.zeros((min(most, len(places)), len(places)))
        found: list[Verdict] = []
        while is_open.any() and len(found) < len(factor):
            best = first_best(np.where(is_open, -log_p, np.nan))
            found.append(Verdict(int(self.variants[places[best]]), float(log_p[best])))
            root = np.sqrt(information[best])
            row = factor[len(found) - 1] = (gram[best] - factor[:, best] @ factor) / root
            score = score - row * score[best] / root
            information = np.maximum(information - row**2, least)
            log_p = ratio * chi2_log_p(score**2 / information)
            is_open = self.is_hopeful[places] & (information > least)
            is_open &= log_p <= np.minimum(self.bar[places], beyond)
        return found
