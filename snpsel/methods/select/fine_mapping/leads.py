"""Better leads for a model's signals, and what could take each lead's place."""

from collections.abc import Collection, Mapping
from itertools import chain

import numpy as np

from snpsel.methods.missing import called_for_all
from snpsel.methods.select.corrections import design_among, fit_among
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.fine_mapping.neighbours import Neighbourhoods
from snpsel.methods.select.fine_mapping.proxies import Swaps, try_swaps
from snpsel.methods.select.fine_mapping.regions import Explanation, explain, regions
from snpsel.methods.select.path import Step, Terms
from snpsel.stats.fit import Fit
from snpsel.stats.tails import chi2_log_p

# In deviance, which is on the scale of chi-squared.
BETTER = 1e-3  # A smaller gain could be rounding.
# Of a further variant in a region. Among a few hundred, chance gives it 1% of the time.
COST = 16.0
DECISIVE = 6.0  # On the called samples, for a lead to give way to a variant with fewer calls.

EQUAL_GAIN = BETTER / 10  # In log-likelihood. Neighbours this close to the best are tied with it.
MOST_ROUNDS = 6  # Of swaps and exchanges of pairs.
TAGGED_DECIMALS = 2  # Of a chi-squared, so that rounding does not decide a match.


class Mapper:
    """A model, and the steps that improve it. Every rank that shares it takes the same steps.

    `held` are variants of the model that are not its to change. `explained` is by a region's leads.
    """

    def __init__(
        self,
        model: ExactModel,
        terms: Terms,
        neighbourhoods: Neighbourhoods,
        explained: dict[tuple[int, ...], Explanation],
        held: Collection[int] = (),
    ) -> None:
        self.model = model
        self.partition = model.partition
        self.terms = terms
        self.cost = max(COST, terms.penalty)
        self.neighbourhoods = neighbourhoods
        self.explained = explained
        self.held = held
        self.steps: list[Step] = []  # Their Run is 0.
        self.changes = 0
        self.visited = {frozenset(model.variants)}

    @property
    def leads(self) -> list[int]:
        return [variant for variant in self.model.variants if variant not in self.held]

    def try_swaps(self, earlier: Mapping[int, Swaps] = {}) -> dict[int, Swaps]:
        self.neighbourhoods.find_new(self.model, self.leads)
        return try_swaps(self.model, self.leads, self.neighbourhoods, earlier)

    def swap_leads(self, swaps: dict[int, Swaps]) -> None:
        """A neighbour that fits better becomes the lead. Among equals, the first in file order."""
        for lead, tried in swaps.items():
            if tried.gain.max() > BETTER and lead in self.model.variants:
                is_best = tried.gain >= tried.gain.max() - EQUAL_GAIN
                best = int(tried.variants[np.argmax(is_best)])
                self._exchange([lead], [best], 2 * tried.gain.max())

    def exchange_pairs(self) -> None:
        """In each region, exchange the leads for the variants that explain it better.

        One variant more, with nothing else changed, is no exchange: that is the search's business.
        """
        self.neighbourhoods.find_new(self.model, self.leads)
        for leads in regions(self.leads, self.neighbourhoods):
            if leads in self.explained or not set(leads) <= set(self.model.variants):
                continue
            found = explain(self.model, leads, self.neighbourhoods, self.cost, self.terms.alpha)
            self.explained[leads] = found
            leaving = [v for v in leads if v not in found.significant]
            entering = [v for v in found.significant if v not in leads]
            is_exchange = len(entering) > (0 if leaving else 1)
            if is_exchange and found.gain > self._margin(leaving, entering):
                self._exchange(leaving, entering, found.gain)
            for lead, pair, gain in found.rivals:
                if set(leads) <= set(self.model.variants) and gain > self.cost + DECISIVE:
                    self._exchange([lead], pair, gain)

    def swaps_beside_weaker_signals(self) -> dict[int, Swaps]:
        """A signal that is real but short of alpha draws its neighbour's set towards itself.

        So in such a region, swaps are tried with all its real variants in the model, and each lead
        gets those of the real variant that it owes most to.
        """
        reals = self._with_weaker_signals()
        while reals:
            replaced = set(chain(*reals))
            others = [v for v in self.model.variants if v not in replaced]
            fuller = self.model.changed_to([*others, *chain(*reals.values())], self.model.tolerance)
            doubtful = self._unconvincing(fuller, len(others))
            if not doubtful:
                break
            reals = {leads: real for leads, real in reals.items() if doubtful.isdisjoint(real)}
        else:
            return {}
        stand_in: dict[int, int] = {}
        for leads, real in reals.items():
            stand_in |= self._match(leads, real, fuller)
        self.neighbourhoods.find_new(fuller, list(stand_in.values()))
        tried = try_swaps(fuller, list(stand_in.values()), self.neighbourhoods)
        swaps = {lead: tried[variant] for lead, variant in stand_in.items()}
        for lead in (lead for lead, variant in stand_in.items() if variant != lead):
            r2 = self.neighbourhoods.regress(swaps[lead].variants, lead).r2
            swaps[lead] = swaps[lead]._replace(r2=r2)
        return swaps

    def _with_weaker_signals(self) -> dict[tuple[int, ...], list[int]]:
        """By its leads, the real variants of each region that has more of those than leads."""
        reals = {}
        taken = set(self.model.variants)
        for leads in regions(self.leads, self.neighbourhoods):
            real = self.explained[leads].real if leads in self.explained else []
            if len(real) > len(leads) and taken.isdisjoint({*real} - {*leads}):
                reals[leads] = real
                taken.update(real)
        return reals

    def _unconvincing(self, fuller: ExactModel, first: int) -> set[int]:
        """Those of its variants, from a place on, that do not earn their cost in the exact fit.

        One may owe its gain to missing calls, to outliers, or to another region's weaker signal.
        """
        variants = np.array(fuller.variants)
        places = np.arange(first, len(variants))
        log_p = fuller.corrected(places)
        is_new = ~np.isin(variants[places], self.model.variants)
        log_p[is_new] = fuller.removal_log_p(places[is_new])
        return set(variants[places][log_p > chi2_log_p(self.cost)].tolist())

    def _match(self, leads: tuple[int, ...], real: list[int], fuller: ExactModel) -> dict[int, int]:
        """A different one of the real variants for each lead, by the chi-squared that it tags."""
        if set(leads) <= set(real):
            return {lead: lead for lead in leads}
        places = [fuller.variants.index(v) - len(fuller.variants) for v in real]
        chi2 = (fuller.fit.coefficients / fuller.fit.standard_errors)[places] ** 2
        r2 = np.array([self.neighbourhoods.regress(np.array(real), lead).r2 for lead in leads])
        tagged = (r2 * chi2).round(TAGGED_DECIMALS)  # (leads, real)
        matched = {}
        for _ in leads:
            i, j = np.unravel_index(tagged.argmax(), tagged.shape)
            matched[leads[i]] = real[j]
            tagged[i] = tagged[:, j] = -1
        return matched

    def _margin(self, leaving: list[int], entering: list[int]) -> float:
        """The deviance that an exchange must gain: the cost of each further variant."""
        return self.cost * (len(entering) - len(leaving)) + BETTER

    def _exchange(self, leaving: list[int], entering: list[int], expected_gain: float) -> None:
        """Take it if the exact fit bears it out, and each newcomer passes alpha given the rest."""
        old = self.model
        variants = [*(v for v in old.variants if v not in leaving), *entering]
        if len(set(variants)) < len(variants) or len(variants) > self.terms.max_vars:
            return
        if frozenset(variants) in self.visited:
            return
        new = old.changed_to(variants, self.model.tolerance)
        if not self._is_better(new, self._margin(leaving, entering), expected_gain):
            return
        leaving_log_p = old.removal_log_p(np.array([old.variants.index(v) for v in leaving], int))
        entering_log_p = new.removal_log_p(np.array([variants.index(v) for v in entering]))
        bar = np.log(self.terms.alpha)
        if len(leaving) == len(entering) == 1:  # In a plain swap it is enough to match the lead.
            bar = max(bar, leaving_log_p[0])
        if entering_log_p.max() > bar:
            return
        self._record("remove", leaving, leaving_log_p.tolist())
        self._record("add", entering, entering_log_p.tolist())
        self.model = new
        self.changes += 1
        self.visited.add(frozenset(variants))

    def remove_redundant(self) -> None:
        """Remove what now fails alpha: a better lead may explain what another was selected for."""
        while worst := self.model.worst_member(self.terms.alpha):
            self._record("remove", [worst.variant], [worst.log_p])
            others = [v for v in self.model.variants if v != worst.variant]
            self.model = self.model.changed_to(others, self.model.tolerance)

    def _record(self, action: str, variants: list[int], log_ps: list[float]) -> None:
        self.steps += [Step(0, action, *each) for each in zip(variants, log_ps, strict=True)]

    def _is_better(self, new: ExactModel, margin: float, expected_gain: float) -> bool:
        """Whether `new` gains the margin in deviance, or else wins decisively on called samples."""
        old = self.model
        dispersion = old.shape.dispersion
        if _gain(old.fit, new.fit) / dispersion > margin:
            return True
        trait = self.partition.trait
        columns = self.partition.problem.columns
        differing = list(set(old.variants) ^ set(new.variants))
        called = called_for_all(columns.features, columns.rows[differing], trait.samples)
        if called.all() or expected_gain <= margin + DECISIVE:
            return False
        trait = trait.among(np.flatnonzero(called))
        before, after = (
            fit_among(trait, design_among(trait, columns, model.variants, np.empty(0, int)))
            for model in (old, new)
        )
        gain = _gain(before, after) / dispersion if before and after else 0.0
        # Each rank fitted alone. All take the first one's verdict, so that they stay in step.
        return self.partition.workers.comm.gather(gain > margin + DECISIVE)[0]


def _gain(old: Fit, new: Fit) -> float:
    """The fall in deviance from one fit to another, on the same samples."""
    return old.family.deviance(old.loglik, old.n) - new.family.deviance(new.loglik, new.n)
