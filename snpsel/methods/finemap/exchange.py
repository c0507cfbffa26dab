"""The steps that improve a block's leads: a swap for a neighbour, and an exchange for a pair."""

from collections.abc import Collection, Mapping
from itertools import chain

import numpy as np

from snpsel.methods.finemap.credible_sets import Swaps, try_swaps
from snpsel.methods.finemap.ld import Neighbourhoods
from snpsel.methods.finemap.loci import Explanation, explain, loci
from snpsel.methods.models.protocol import ConditionalModel
from snpsel.methods.steps import Step, Terms
from snpsel.stats.tails import chi2_log_p

# In deviance, which is on the scale of chi-squared.
BETTER = 1e-3  # A smaller gain could be rounding.
COST = 16.0  # Of a further variant at a locus. Among a few hundred, chance gives it 1% of the time.
DECISIVE = 6.0  # On the called samples, for a lead to give way to a variant with fewer calls.


class Exchanges:
    """A block's model as it improves. Its members other than the `leads` are not its to change.

    `explained` is by a locus's leads. `left` has the models that it may not return to.
    """

    def __init__(
        self,
        model: ConditionalModel,
        leads: list[int],
        terms: Terms,
        neighbourhoods: Neighbourhoods,
        explained: Mapping[tuple[int, ...], Explanation],
        left: Collection[frozenset[int]],
    ) -> None:
        self.model = model
        self.terms = terms
        self.neighbourhoods = neighbourhoods
        self.explained = dict(explained)
        self.steps: list[Step] = []
        self.changes = 0
        self._cost = max(COST, terms.penalty)
        self._held = set(model.variants) - set(leads)
        self._visited = {*left, frozenset(model.variants)}

    @property
    def leads(self) -> list[int]:
        return [variant for variant in self.model.variants if variant not in self._held]

    def swap_leads(self, swaps: dict[int, Swaps]) -> None:
        """A neighbour that fits better becomes the lead. Among equals, the first in file order."""
        for lead, tried in swaps.items():
            if tried.gain.max() > BETTER and lead in self.model.variants:
                is_best = tried.gain >= tried.gain.max() - BETTER / 10
                best = int(tried.variants[np.argmax(is_best)])
                self._exchange([lead], [best], 2 * tried.gain.max())

    def exchange_pairs(self) -> None:
        """At each locus, exchange the leads for the variants that explain it better.

        One variant more, with nothing else changed, is no exchange: that is the search's business.
        """
        self.neighbourhoods.prepare(self.model, self.leads)
        for leads in loci(self.leads, self.neighbourhoods):
            if leads in self.explained or not set(leads) <= set(self.model.variants):
                continue
            found = explain(self.model, leads, self.neighbourhoods, self._cost, self.terms.alpha)
            self.explained[leads] = found
            leaving = [v for v in leads if v not in found.significant]
            entering = [v for v in found.significant if v not in leads]
            is_exchange = len(entering) > (0 if leaving else 1)
            if is_exchange and found.gain > self._margin(leaving, entering):
                self._exchange(leaving, entering, found.gain)
            for lead, pair, gain in found.rivals:
                if set(leads) <= set(self.model.variants) and gain > self._cost + DECISIVE:
                    self._exchange([lead], pair, gain)

    def _margin(self, leaving: list[int], entering: list[int]) -> float:
        """The deviance that an exchange must gain: the cost of each further variant."""
        return self._cost * (len(entering) - len(leaving)) + BETTER

    def _exchange(self, leaving: list[int], entering: list[int], expected_gain: float) -> None:
        """Take it if the exact fit bears it out, and each newcomer passes alpha given the rest.

        Missing calls can make the better variant fit worse on all samples. So an exchange that was
        expected to be decisive may prove itself on the called samples instead.
        """
        old = self.model
        variants = [*(v for v in old.variants if v not in leaving), *entering]
        is_possible = len(set(variants)) == len(variants) <= self.terms.max_vars
        if not is_possible or frozenset(variants) in self._visited:
            return
        new = old.given(variants)
        margin = self._margin(leaving, entering)
        if old.gain(new) <= margin and not (
            expected_gain > margin + DECISIVE and old.gain(new, on_called=True) > margin + DECISIVE
        ):
            return
        leaving_log_p = old.member_tests(leaving)
        entering_log_p = new.member_tests(entering)
        bar = np.log(self.terms.alpha)
        if len(leaving) == len(entering) == 1:  # In a plain swap it is enough to match the lead.
            bar = max(bar, leaving_log_p[0])
        if entering_log_p.max() > bar:
            return
        self.steps += [
            Step(0, "remove", *each) for each in zip(leaving, leaving_log_p.tolist(), strict=True)
        ]
        self.steps += [
            Step(0, "add", *each) for each in zip(entering, entering_log_p.tolist(), strict=True)
        ]
        self.model = new
        self.changes += 1
        self._visited.add(frozenset(variants))

    def swaps_beside_weaker_signals(self) -> dict[int, Swaps]:
        """The swaps of the leads at loci that have a real signal which falls short of alpha.

        Such a signal is not in the model, so it would draw its neighbour's credible set towards
        itself. Three steps keep it from that:

        1. Fit a fuller model, in which each such locus has all its real variants for its leads.
        2. Match each lead with the real variant that it owes most to.
        3. Give the lead the swaps of that variant in the fuller model.
        """
        fuller, reals = self._with_weaker_signals()
        stand_in: dict[int, int] = {}
        for leads, real in reals.items():
            stand_in |= self._match(leads, real, fuller)
        tried = try_swaps(fuller, list(stand_in.values()), self.neighbourhoods)
        swaps = {lead: tried[variant] for lead, variant in stand_in.items()}
        for lead in (lead for lead, variant in stand_in.items() if variant != lead):
            r2 = self.neighbourhoods.regress(swaps[lead].variants, lead).r2
            swaps[lead] = swaps[lead]._replace(r2=r2)
        return swaps

    def _with_weaker_signals(self) -> tuple[ConditionalModel, dict[tuple[int, ...], list[int]]]:
        """The fuller model; and by its leads, the real variants of each locus that it changes.

        A locus is left as it is if one of those does not earn its cost in the exact fit. That one
        may owe its gain to missing calls, to outliers, or to another locus's weaker signal.
        """
        model = self.model
        reals = {}
        taken = set(model.variants)
        for leads in loci(self.leads, self.neighbourhoods):
            real = self.explained[leads].real if leads in self.explained else []
            if len(real) > len(leads) and taken.isdisjoint({*real} - {*leads}):
                reals[leads] = real
                taken.update(real)
        while reals:
            added = np.array([*chain(*reals.values())])
            replaced = set(chain(*reals))
            fuller = model.given([*(v for v in model.variants if v not in replaced), *added])
            log_p = fuller.corrected_tests(added)
            is_new = ~np.isin(added, model.variants)
            log_p[is_new] = fuller.member_tests(added[is_new])
            doubtful = set(added[log_p > chi2_log_p(self._cost)].tolist())
            if not doubtful:
                return fuller, reals
            reals = {leads: real for leads, real in reals.items() if doubtful.isdisjoint(real)}
        return model, {}

    def _match(
        self, leads: tuple[int, ...], real: list[int], fuller: ConditionalModel
    ) -> dict[int, int]:
        """A different one of the real variants for each lead, by the chi-squared that it tags."""
        if set(leads) <= set(real):
            return {lead: lead for lead in leads}
        none = self.neighbourhoods[leads[0]].at(slice(0))
        chi2 = fuller.locus(real, none).losses(tuple(range(len(real))))
        r2 = np.array([self.neighbourhoods.regress(np.array(real), lead).r2 for lead in leads])
        tagged = (r2 * chi2).round(2)  # (leads, real). Rounding must not decide a match.
        matched = {}
        for _ in leads:
            i, j = np.unravel_index(tagged.argmax(), tagged.shape)
            matched[leads[i]] = real[j]
            tagged[i] = tagged[:, j] = -1
        return matched
