"""Better leads and their 95% sets, as in `fine_mapping`, from Gram matrices in the metric P.

Where the selected variants are solved for, a neighbour is its regression on those plus a remainder.
At most the remainders' products are approximated, and in close LD those are small. In a steady
system all are, and the selected variants that are far from a lead stay at their fitted effects.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.journal import Journal
from snpsel.methods.select.fine_mapping.leads import BETTER, COST, MOST_ROUNDS
from snpsel.methods.select.fine_mapping.neighbours import (
    IN_LD,
    Neighbourhoods,
    Neighbours,
    neighbours_design,
)
from snpsel.methods.select.fine_mapping.proxies import LEAST_R2, Proxies, Swaps, credible_set
from snpsel.methods.select.fine_mapping.regions import MOST_FURTHER, MOST_LEADS, R2_DECIMALS
from snpsel.methods.select.partition import Partition, Problem
from snpsel.methods.select.path import Step, Terms, selected_by
from snpsel.methods.select.related.conditional import Conditional
from snpsel.methods.select.related.evidence import weakest
from snpsel.methods.select.related.least_squares import Fitted, Given
from snpsel.methods.select.related.rescan import is_near
from snpsel.parallel.workers import spans
from snpsel.stats.design import Chunk
from snpsel.stats.subsets import RIDGE, Quadratic
from snpsel.stats.tails import chi2_critical

MOST_NEIGHBOURS = 512  # In one Gram matrix. Any further ones count for the 95% set alone.


class _Region(NamedTuple):
    """A lead, the other leads in LD with it, and then its neighbours; given all other members."""

    variants: NDArray
    leads: int
    quadratic: Quadratic
    real: tuple[int, ...]  # The places of those that each earn their cost.
    swaps: Swaps  # Of the lead for each neighbour.


class _Exchange(NamedTuple):
    leaving: list[int]
    entering: list[int]


def fine_map(
    tests: Conditional,
    problem: Problem,
    path: list[Step],
    terms: Terms,
    variants: pa.Table,
    may_swap: bool,
    journal: Journal,
) -> tuple[list[Step], list[Proxies]]:
    """The path with any changes of lead, and the sets of the final selection."""
    tests.enter(selected_by(path))
    mapper = _Mapper(tests, problem, path, terms, variants, may_swap)
    for _ in range(MOST_ROUNDS if may_swap else 0):
        exchanges = [each for region in mapper.regions() if (each := mapper.proposal(region))]
        tests.enter(variant for each in exchanges for variant in each.entering)
        if not sum(map(mapper.exchange, exchanges)):
            break
        while removed := weakest(tests, mapper.selected, terms.alpha):
            mapper.path += [Step(path[-1].run, "remove", *each) for each in removed]
    if changes := len(mapper.visited) - 1:
        journal.note(f"Changes of lead, where neighbours in LD fitted better: {changes}.")
    return mapper.path, [credible_set(int(r.variants[0]), r.swaps) for r in mapper.regions()]


class _Mapper:
    def __init__(
        self,
        tests: Conditional,
        problem: Problem,
        path: list[Step],
        terms: Terms,
        variants: pa.Table,
        beside_weaker: bool,
    ) -> None:
        self.tests = tests
        self.beside_weaker = beside_weaker
        self.terms = terms
        self.path = list(path)
        self.visited = {frozenset(self.selected)}
        self.partition = Partition(
            problem, len(problem.trait.y), sets_at_once=1, seed=0
        )  # One set.
        self.neighbourhoods = Neighbourhoods(problem, variants, self.selected)
        self._regions: dict[tuple[int, Given], _Region] = {}

    @property
    def selected(self) -> list[int]:
        return selected_by(self.path)

    def regions(self) -> list[_Region]:
        """One for each selected variant."""
        selected = self.selected
        found: dict[int, _Region] = {}
        for system, members, leads in self.tests.sharing_a_fit(selected):
            regions = self._regions_of(self.tests.fits.fit(system, members), leads)
            found.update(zip(leads, regions, strict=True))
        return [found[lead] for lead in selected]

    def _regions_of(self, fitted: Fitted, leads: list[int]) -> list[_Region]:
        """A region is kept until the members that are free in it change."""
        model = self.tests.model
        keys = [(lead, self._free(fitted, lead)) for lead in leads]
        if new := [key for key in keys if key not in self._regions]:
            residual = self.tests.fits.residual(fitted)
            self.neighbourhoods.find([lead for lead, _ in new], model.weighting.root * residual)
            needed = [[lead, *free, *self.neighbourhoods[lead].variants] for lead, free in new]
            self.partition.store(np.concatenate(needed))
            axes = [model.weighting.basis, model.approximation.directions]
            solved = (
                [self.tests.metric.solved(fitted.system, fitted.variants)]
                if fitted.is_solved
                else []
            )
            known = np.vstack([model.weighting.root, residual, *axes, *solved]).T
            for lead, free in new:
                self._regions[lead, free] = self._region(fitted, [lead, *free], known)
        return [self._regions[key] for key in keys]

    def _free(self, fitted: Fitted, lead: int) -> Given:
        """The other members whose effects may change with the lead."""
        members = np.array(fitted.variants)
        is_free = is_near(fitted, fitted.variants.index(lead))
        is_free |= np.isin(members, self.neighbourhoods.window(lead))
        return tuple(members[is_free & (members != lead)].tolist())

    def _region(self, fitted: Fitted, members: list[int], known: NDArray) -> _Region:
        lead = members[0]
        near = self.neighbourhoods[lead]
        near = near.at(np.argsort(-near.r2.round(R2_DECIMALS), kind="stable"))
        is_member = np.isin(near.variants, members)
        partners = near.at(np.flatnonzero(is_member & (near.r2 >= IN_LD))[: MOST_LEADS - 1])
        leads = [0, *map(members.index, partners.variants.tolist())]

        def given_the_rest(neighbours: Neighbours) -> Quadratic:
            everyone = self._quadratic(fitted, members, neighbours, known)
            kept = [*leads, *range(len(members), len(everyone.score))]
            return everyone.given([k for k in range(len(members)) if k not in leads], kept)

        closest, rest = np.split(np.flatnonzero(~is_member), [MOST_NEIGHBOURS])
        further = near.at(rest[near.r2[rest] >= LEAST_R2])
        near = near.at(closest[np.argsort(near.variants[closest])])
        variants = np.append(np.array(members)[leads], near.variants).astype(int)
        r2 = np.concatenate([[1], partners.r2, near.r2])
        quadratic = given_the_rest(near)
        start = tuple(range(len(leads)))
        real = quadratic.best_subset(start, COST, len(leads) + MOST_FURTHER)

        # Each neighbour is swapped for the lead. A signal that is real but short of alpha stays in.
        held = (real if self.beside_weaker and set(start) <= set(real) else start)[1:]
        chi2 = [quadratic.additions(held)]
        weaker = near.at([k - len(leads) for k in held[len(leads) - 1 :]])
        for span in spans(len(further.variants), MOST_NEIGHBOURS):
            batch = given_the_rest(Neighbours.joined([weaker, further.at(span)]))
            chi2.append(batch.additions(tuple(range(1, len(held) + 1)))[len(held) + 1 :])
        swaps = Swaps(
            np.append(variants, further.variants),
            np.append(r2, further.r2),
            np.concatenate(chi2) / 2,
        )
        tried = (swaps.r2 >= LEAST_R2) & (swaps.gain > 0)
        tried[0] = True
        swaps = Swaps(*(array[tried] for array in swaps))
        return _Region(variants, len(leads), quadratic, real, swaps)

    def _quadratic(
        self, fitted: Fitted, members: list[int], near: Neighbours, known: NDArray
    ) -> Quadratic:
        """The scores g'Py / sigma and the products g'Pg, of the members and then the neighbours.

        `known` is (samples, vectors): W^1/2, the fit's Py, the covariates' basis, the directions of
        the approximation, and the fit's T if it is solved for.
        """
        model = self.tests.model
        approximation = model.approximation

        def weighted(chunk: Chunk) -> NDArray:
            return np.vstack([chunk.x[-len(members) :], chunk.g]) * chunk.y[:, 0]

        def terms(chunk: Chunk) -> tuple[NDArray, NDArray]:
            g = weighted(chunk)
            return np.dot(g, g.T), np.dot(g, chunk.y[:, 1:])

        # The vectors take the place of the trait, so that each chunk gets its own samples' part.
        design = replace(neighbours_design(self.partition, members, near), y=known)
        plain, products = design.sum(terms)
        edges = np.cumsum([1, len(model.weighting.basis), len(approximation.directions)])
        residual_score, on_covariates, along, exact = np.split(products, edges, axis=1)

        gram = model.solver.gram(lambda: design.collect(weighted), fitted.system)
        if gram is None:
            gram = approximation.ratio * (plain - on_covariates @ on_covariates.T)
            gram += along @ approximation.excess(fitted.system) @ along.T
        own = slice(len(members))
        places = np.searchsorted(fitted.variants, members)
        with_members = exact[:, places] if fitted.is_solved else gram[:, own]
        score = residual_score[:, 0] + with_members @ fitted.effects[places]
        if fitted.is_solved:
            ridge = RIDGE * np.eye(len(members))
            gram -= gram[:, own] @ np.linalg.solve(gram[own, own] + ridge, gram[own])
            gram += exact @ np.linalg.solve((fitted.gram + fitted.gram.T) / 2 + ridge, exact.T)
        sigma = np.sqrt(self.tests.fits.dispersion(fitted))
        return Quadratic(score / sigma, gram, approximation.ratio * plain.diagonal())

    def proposal(self, region: _Region) -> _Exchange | None:
        """The variants that explain the region better than its leads, if any do."""
        best = region.quadratic.significant(region.real, chi2_critical(self.terms.alpha))
        if len(best) < region.leads:
            return None
        leaving = [int(region.variants[k]) for k in range(region.leads) if k not in best]
        entering = [int(region.variants[k]) for k in best if k >= region.leads]
        # One variant more, with nothing else changed, is the search's business.
        return _Exchange(leaving, entering) if len(entering) > (0 if leaving else 1) else None

    def exchange(self, exchange: _Exchange) -> bool:
        """Take it if the fits bear it out, and each newcomer passes alpha given the rest."""
        tests = self.tests
        leaving, entering = exchange
        old = self.selected
        new = [*(v for v in old if v not in leaving), *entering]
        is_current = set(leaving) <= set(old) and set(entering).isdisjoint(old)
        if not is_current or len(new) > self.terms.max_vars or frozenset(new) in self.visited:
            return False
        system = tests.system(entering[0])
        rest = [v for v in tests.given(entering[0], old) if v not in leaving]
        before, after = (tests.fits.fit(system, [*rest, *each]) for each in exchange)
        margin = COST * (len(entering) - len(leaving)) + BETTER
        if before.left - after.left <= margin * tests.fits.dispersion(after):
            return False
        run = self.path[-1].run
        additions = [Step(run, "add", v, tests.log_p(v, new)) for v in entering]
        if max(step.log_p for step in additions) > np.log(self.terms.alpha):
            return False
        self.path += [Step(run, "remove", v, tests.log_p(v, old)) for v in leaving]
        self.path += additions
        self.visited.add(frozenset(new))
        return True
