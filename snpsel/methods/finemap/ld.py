"""The variants near a lead that could explain its signal, and their LD with it."""

import copy
from collections import defaultdict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.genotypes.sums import SampleVectors
from snpsel.io.variants import chromosomes
from snpsel.kernels.missing import TERMS
from snpsel.kernels.products import WIDTHS
from snpsel.methods.models.protocol import ConditionalModel, Neighbours
from snpsel.parallel.workers import spans
from snpsel.stats.families.family import TINY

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
LEAST_VARIANCE = 1e-4  # A standardised variant with less, on some samples, is constant on them.


class Neighbourhoods:
    """Finds each lead's neighbours once, in the genotypes of a model whose members are leads.

    `variants` describes the rows of their source. `marginal_z` is each column's in the scan.
    """

    def __init__(self, model: ConditionalModel, variants: pa.Table, marginal_z: NDArray) -> None:
        self.columns = columns = model.columns
        self.samples = model.samples
        self.known: dict[int, Neighbours] = {}
        self.has_positions = columns.features.are_genotypes
        self.is_exhaustive = False
        self._analysed = columns.features.mask(self.samples)
        if self.has_positions:
            self._chromosome = chromosomes(variants)[0][columns.rows]
            self._position = variants["BP"].to_numpy()[columns.rows]
            self._order = np.lexsort((self._position, self._chromosome))
            self._place = np.argsort(self._order)
            self._starts = np.append(0, np.bincount(self._chromosome).cumsum())  # In that order.
            mean = columns.summary.mean
            log_minor = np.log(np.maximum(np.minimum(mean, 2 - mean), TINY))
            likeness = [np.abs(marginal_z), log_minor / ALIKE_FREQUENCY]
            self._likeness = np.array(likeness, np.float32).take(self._order, axis=1)
            work = len(self.samples) * sum(len(self.window(lead)) ** 2 for lead in model.variants)
            self.is_exhaustive = work <= EXHAUSTIVE

    def __getitem__(self, lead: int) -> Neighbours:
        return self.known[lead]

    def window(self, lead: int) -> NDArray:
        """The variants near a lead. The features of a matrix are all near each other."""
        count = len(self.columns)
        if not self.has_positions:
            return np.arange(count)
        place = self._place[lead]
        places = np.arange(max(place - MOST_WINDOW, 0), min(place + MOST_WINDOW + 1, count))
        around = self._order[places]
        near = np.abs(self._position[around] - self._position[lead]) <= WINDOW_BP
        near |= np.abs(places - place) <= LEAST_WINDOW
        return np.sort(around[near & (self._chromosome[around] == self._chromosome[lead])])

    def near(self, leads: list[int], variants: list[int]) -> list[int]:
        """Those of the `variants` that are in the window of one of these leads, and not a lead."""
        windows = np.concatenate([self.window(lead) for lead in leads])
        return np.setdiff1d(np.intersect1d(variants, windows), leads).tolist()

    def alone(self) -> "Neighbourhoods":
        """A copy, for a thread that works by itself."""
        other = copy.copy(self)
        other.columns = self.columns.alone()
        other.known = dict(self.known)
        return other

    def in_genome_order(self, variants: list[int]) -> list[int]:
        return sorted(variants, key=self._place.__getitem__)

    def around(self, leads: list[int]) -> NDArray:
        """The leads and all their neighbours."""
        return np.concatenate([leads, *(self[v].variants for v in leads)]).astype(int)

    def prepare(self, model: ConditionalModel, leads: list[int]) -> None:
        """Find these members' neighbours, and have the model keep them at hand."""
        self.find(model, leads)
        model.keep(self.around(leads))

    def find(self, model: ConditionalModel, leads: list[int]) -> None:
        """For those of the model's members that are new. Ranks and threads divide them."""
        if not (new := sorted(set(leads) - set(self.known))):
            return
        chi2 = np.full(len(self.columns), np.inf)
        if not self.is_exhaustive:
            windows = np.unique(np.concatenate([self.window(lead) for lead in new]))
            chi2[windows] = model.residual_chi2(windows)
        workers = self.columns.features.workers
        by_window = defaultdict(list)
        for lead in new[workers.comm.own_part(len(new))]:
            by_window[self.window(lead).tobytes()].append(lead)
        panel = WIDTHS[-1] - 1  # Of the product kernel.
        groups = [same[span] for same in by_window.values() for span in spans(len(same), panel)]
        for parts in workers.comm.gather(workers.map(lambda g: self._in_window(g, chi2), groups)):
            for part in parts:
                self.known.update(part)

    def _in_window(self, leads: list[int], residual_chi2: NDArray) -> dict[int, Neighbours]:
        """The neighbours of leads that share their window, from one pass over it.

        A variant counts if it may be in LD with the lead, or if chi2 / (1 - r^2) is suggestive. The
        mean in place of missing calls shrinks r^2 by about the product of the two call rates.
        """
        columns = self.columns
        n = len(self.samples)
        window = self.window(leads[0])
        values = columns[leads].decoder()(slice(0, len(self._analysed))) * self._analysed
        (sums,) = columns[window].score_sums(SampleVectors(self._analysed, values))
        call_rate = columns.summary.called[window] / n
        found = {}
        for lead, x, r in zip(leads, values, sums.T[1:] / n, strict=True):
            may_be_in_ld = r**2 >= IN_LD * call_rate * call_rate[window == lead]
            is_suggestive = residual_chi2[window] >= SUGGESTIVE * (1 - r**2)
            chosen = (may_be_in_ld | is_suggestive) & (window != lead)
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
        columns = self.columns
        found, correlations = [window[:0]], [np.empty(0)]
        if not self.has_positions:
            return found[0], correlations[0]
        start, stop = self._starts[self._chromosome[lead] + np.arange(2)]
        apart = self._likeness[:, start:stop] - self._likeness[:, [self._place[lead]]]
        distance = np.square(apart, out=apart).sum(axis=0)
        distance[self._place[window] - start] = np.inf
        left = stop - start - len(window)
        n = len(self.samples)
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
        columns = self.columns
        samples = self.samples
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
