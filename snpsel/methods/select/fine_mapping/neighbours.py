"""The variants near a lead that could explain its signal, and designs that compare them with it."""

import copy
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.genotypes.sums import SampleVectors
from snpsel.io.variants import chromosomes
from snpsel.kernels.missing import TERMS, fill_from_leads
from snpsel.methods.design import SplitDesign
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.partition import Partition, Problem
from snpsel.parallel.workers import spans

WINDOW_BP = 250_000  # Each side of a lead.
LEAST_WINDOW = 100  # Variants, each side.
MOST_WINDOW = 2000
IN_LD = 0.1  # The r^2 from which a lead may be tagging a neighbour.
DISTANT_LD = 0.5  # The r^2 from which a variant beyond the window is a neighbour too.
FIRST_DISTANT = 32  # Variants beyond the window that are compared with a lead, at the least.
ALIKE_FREQUENCY = 0.1  # A relative difference in frequency that counts as much as 1 in z.
SUGGESTIVE = 9.0  # The chi-squared, given the model, from which a neighbour counts without LD.
# Samples x sum of window^2. Up to this much work, all of a window's variants are neighbours: two
# with opposite effects can hide each other from every test of one.
EXHAUSTIVE = 1e10
# A distant lead bears on another if their correlation is evident, and large enough to matter.
EVIDENT = 5.0  # Standard errors.
LEAST_CORRELATION = 0.03
LEADS_AT_ONCE = 11  # With the residuals, they fill one panel of the product kernel.
LEAST_VARIANCE = 1e-4  # A standardised variant with less, on some samples, is constant on them.
LEAST_NORM = 1e-300  # Of residuals, which may all be zero.


class Neighbours(NamedTuple):
    """Variants, each with its regression on a lead over the samples that are called for both."""

    variants: NDArray
    lead: NDArray
    r2: NDArray
    intercept: NDArray
    slope: NDArray

    def at(self, which: Any) -> "Neighbours":
        return Neighbours(*(array[which] for array in self))

    @classmethod
    def joined(cls, parts: list["Neighbours"]) -> "Neighbours":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Neighbourhoods:
    """Finds each lead's neighbours once."""

    def __init__(self, problem: Problem, variants: pa.Table, leads: list[int]) -> None:
        self.problem = problem
        self.known: dict[int, Neighbours] = {}
        rows = problem.columns.rows
        self._analysed = problem.columns.features.mask(problem.trait.samples)
        self.is_exhaustive = False
        if problem.columns.features.are_genotypes:
            self._chromosome = chromosomes(variants)[0][rows]
            self._position = variants["BP"].to_numpy()[rows]
            self._order = np.lexsort((self._position, self._chromosome))
            self._place = np.argsort(self._order)
            self._starts = np.append(0, np.bincount(self._chromosome).cumsum())  # In that order.
            mean = problem.columns.summary.mean
            log_minor = np.log(np.maximum(np.minimum(mean, 2 - mean), LEAST_NORM))
            likeness = [np.abs(problem.marginal_z), log_minor / ALIKE_FREQUENCY]
            self._likeness = np.array(likeness, np.float32).take(self._order, axis=1)
            work = len(problem.trait.y) * sum(len(self.window(lead)) ** 2 for lead in leads)
            self.is_exhaustive = work <= EXHAUSTIVE

    def __getitem__(self, lead: int) -> Neighbours:
        return self.known[lead]

    def window(self, lead: int) -> NDArray:
        """The variants near a lead. The features of a matrix are all near each other."""
        count = len(self.problem.columns)
        if not self.problem.columns.features.are_genotypes:
            return np.arange(count)
        place = self._place[lead]
        places = np.arange(max(place - MOST_WINDOW, 0), min(place + MOST_WINDOW + 1, count))
        around = self._order[places]
        near = np.abs(self._position[around] - self._position[lead]) <= WINDOW_BP
        near |= np.abs(places - place) <= LEAST_WINDOW
        return np.sort(around[near & (self._chromosome[around] == self._chromosome[lead])])

    def beside(self, model: ExactModel, leads: list[int]) -> list[int]:
        """The model's other variants that are in these leads' windows, or correlated with one."""
        variants = np.array(model.variants)
        information = model.fit.information[-len(variants) :, -len(variants) :]
        sd = np.sqrt(information.diagonal())
        is_own = np.isin(variants, leads)
        correlation = np.abs(information[is_own] / np.outer(sd[is_own], sd)).max(axis=0)
        is_beside = correlation > max(LEAST_CORRELATION, EVIDENT / np.sqrt(model.fit.n))
        windows = np.concatenate([self.window(lead) for lead in leads])
        return sorted(variants[(is_beside | np.isin(variants, windows)) & ~is_own].tolist())

    def alone(self) -> "Neighbourhoods":
        """A copy, for a thread that works by itself."""
        other = copy.copy(self)
        other.problem = replace(self.problem, columns=self.problem.columns.alone())
        other.known = dict(self.known)
        return other

    def in_genome_order(self, variants: list[int]) -> list[int]:
        return sorted(variants, key=self._place.__getitem__)

    def find_given(self, model: ExactModel, leads: list[int]) -> None:
        """For those of a model's variants that are new."""
        if not self.known.keys() >= set(leads):
            _, own_residuals, _ = model.vectors
            self.find(leads, model.partition.on_all_samples(own_residuals.astype(float)))

    def find_new(self, model: ExactModel, leads: list[int]) -> None:
        """And store all their neighbours."""
        self.find_given(model, leads)
        needed = self.around(leads)
        if not model.partition.stores(needed):
            model.partition.store(np.union1d(needed, model.partition.stored))

    def around(self, leads: list[int]) -> NDArray:
        """The leads and all their neighbours."""
        return np.concatenate([leads, *(self[v].variants for v in leads)]).astype(int)

    def find(self, leads: list[int], residuals: NDArray) -> None:
        """For those that are new, given a model's score residuals r, (the trait's samples,)."""
        if new := sorted(set(leads) - set(self.known)):
            features = self.problem.columns.features
            comm = features.workers.comm
            # The product of r / |r| with a standardised variant is about z.
            unit = residuals / np.maximum(np.linalg.norm(residuals), LEAST_NORM)
            unit = features.spread(unit, self.problem.trait.samples)
            for part in comm.gather(self._find(new[comm.own_part(len(new))], unit)):
                self.known.update(part)

    def _find(self, leads: list[int], residuals: NDArray) -> dict[int, Neighbours]:
        by_window = defaultdict(list)
        for lead in leads:
            by_window[self.window(lead).tobytes()].append(lead)
        groups = [same[s] for same in by_window.values() for s in spans(len(same), LEADS_AT_ONCE)]
        workers = self.problem.columns.features.workers
        parts = workers.map(lambda group: self._in_window(group, residuals), groups)
        return {lead: neighbours for part in parts for lead, neighbours in part.items()}

    def _in_window(self, leads: list[int], residuals: NDArray) -> dict[int, Neighbours]:
        """The neighbours of leads that share their window, from one pass over it.

        A variant counts if it may be in LD with the lead, or if z^2 / (1 - r^2) is suggestive. The
        mean in place of missing calls shrinks r^2 by about the product of the two call rates.
        """
        columns = self.problem.columns
        samples = self.problem.trait.samples
        window = self.window(leads[0])
        analysed = self._analysed
        values = columns[leads].decoder()(slice(0, len(analysed))) * analysed
        vectors = SampleVectors(analysed, np.vstack([residuals, values]))
        (sums,) = columns[window].score_sums(vectors)
        _, z, *with_leads = sums.T  # Each is (window,).
        call_rate = columns.summary.called[window] / len(samples)
        found = {}
        for lead, x, products in zip(leads, values, with_leads, strict=True):
            r = products / len(samples)
            may_be_in_ld = r**2 >= IN_LD * call_rate * call_rate[window == lead]
            is_suggestive = z**2 >= SUGGESTIVE * (1 - r**2)
            chosen = (may_be_in_ld | is_suggestive | self.is_exhaustive) & (window != lead)
            distant, distant_r = self._in_ld_beyond(window, lead, x)
            near = self.regress(
                np.append(window[chosen], distant), lead, np.append(r[chosen], distant_r)
            )
            found[lead] = near.at(np.argsort(near.variants))
        return found

    def _in_ld_beyond(self, window: NDArray, lead: int, x: NDArray) -> tuple[NDArray, NDArray]:
        """The rest of the chromosome's variants in close LD with the lead x, and each one's r.

        An inversion, a sweep or a cross has such LD over megabases. Variants in it have about the
        lead's |z| and frequency, so the most alike are compared first, in batches that double for
        as long as each has one.
        """
        columns = self.problem.columns
        found, correlations = [window[:0]], [np.empty(0)]
        if not columns.features.are_genotypes:
            return found[0], correlations[0]
        start, stop = self._starts[self._chromosome[lead] + np.arange(2)]
        apart = self._likeness[:, start:stop] - self._likeness[:, [self._place[lead]]]
        distance = np.square(apart, out=apart).sum(axis=0)
        distance[self._place[window] - start] = np.inf
        left = stop - start - len(window)
        n = len(self.problem.trait.y)
        vectors = SampleVectors(self._analysed, x[None])
        size = FIRST_DISTANT
        while size := min(size, left):
            places = np.flatnonzero(distance <= np.partition(distance, size - 1)[size - 1])
            distance[places] = np.inf
            left -= len(places)
            batch = np.sort(self._order[start + places])
            r = columns[batch].score_sums(vectors)[0, :, 1] / n
            call_rates = columns.summary.called[batch] * columns.summary.called[lead] / n**2
            in_ld = r**2 >= DISTANT_LD * call_rates
            found.append(batch[in_ld])
            correlations.append(r[in_ld])
            size *= 2 * in_ld.any()
        return np.concatenate(found), np.concatenate(correlations)

    def regress(self, variants: NDArray, lead: int, r: NDArray | None = None) -> Neighbours:
        """Each variant's regression on the lead.

        `r` is each one's correlation with it, with means for missing calls, if known. Where no call
        is missing, that is the slope.
        """
        columns = self.problem.columns
        samples = self.problem.trait.samples
        leads = np.full(len(variants), lead)
        if r is not None and (columns.summary.called[[lead, *variants]] == len(samples)).all():
            return Neighbours(variants, leads, np.minimum(r**2, 1), np.zeros(len(r)), r)
        r2, intercept, slope = _regression(columns[variants], columns[[lead]], self._analysed)
        return Neighbours(variants, leads, r2, intercept, slope)


def _regression(columns: Columns, lead: Columns, analysed: NDArray) -> tuple[NDArray, ...]:
    """r^2, intercept and slope of each column g on the lead x, where both are called."""
    features = columns.features
    x = lead.decoder(np.nan)(slice(0, features.n))[0]
    called = analysed & ~np.isnan(x)
    x = np.where(called, x, 0)
    # A missing g is zero, so it adds nothing to g's sums. From x's it must be taken out.
    (sums,) = columns.score_sums(SampleVectors(called, np.array([called, x])))
    sum_gg, sum_g, sum_gx = sums.T
    table = np.zeros((features.n, TERMS), np.float32)
    for k, term in enumerate((called, x, x * x)):
        table[:, k] = term
    totals = np.array([np.count_nonzero(called), x.sum(), np.dot(x, x)])
    count, sum_x, sum_xx = (totals - columns.missing_sums(table)[:, :3]).T
    count = np.maximum(count, 1)
    s_gx = sum_gx - sum_g * sum_x / count  # Sums of products about the means.
    s_xx = sum_xx - sum_x * sum_x / count
    s_gg = sum_gg - sum_g * sum_g / count
    varies = np.minimum(s_xx, s_gg) > LEAST_VARIANCE * count
    slope = np.divide(s_gx, s_xx, out=np.zeros(len(columns)), where=varies)
    r2 = np.divide(slope * s_gx, s_gg, out=np.zeros(len(columns)), where=varies)
    intercept = (sum_g - slope * sum_x) / count
    return np.minimum(r2, 1), intercept, slope


@dataclass(frozen=True, kw_only=True)
class _FilledDesign(SplitDesign):
    """A design whose candidates' gaps are filled from their leads: see `neighbours_design`."""

    neighbours: Neighbours
    leads: Columns
    lead_of: NDArray  # Each neighbour's place in `leads`.
    unusable: NDArray | None

    @cached_property
    def _decoders(self) -> Any:
        neighbours = self.candidates.decoder(np.nan)
        leads = self.leads.decoder(np.nan)
        # `filled` must not hold `self`, or a cycle would keep the genotypes in memory.
        near, lead_of, unusable = self.neighbours, self.lead_of, self.unusable

        def filled(samples: slice) -> NDArray:
            g = neighbours(samples)
            if unusable is not None:
                g[unusable[:, samples]] = np.nan
            fill_from_leads(g, leads(samples), lead_of, near.intercept, near.slope)
            return g

        return self.model.decoder(), filled


def neighbours_design(
    partition: Partition, model: list[int], neighbours: Neighbours, unusable: NDArray | None = None
) -> SplitDesign:
    """The model, with these neighbours as candidates.

    Where a neighbour or its lead lacks a call, the neighbour takes what the lead predicts.
    So the two differ only where both are called, and neither gains by having more calls.
    `unusable` marks further calls to treat as missing, as (neighbours, this rank's samples).
    """
    design = partition.design(model, neighbours.variants)
    leads, lead_of = np.unique(neighbours.lead, return_inverse=True)
    called = partition.problem.columns.summary.called[np.append(leads, neighbours.variants)]
    if (called == design.n).all() and unusable is None:
        return design
    return _FilledDesign(
        **vars(design),
        neighbours=neighbours,
        leads=partition.columns(leads),
        lead_of=lead_of,
        unusable=unusable,
    )
