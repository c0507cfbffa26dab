"""A scan's hits in clumps, as from plink --clump: a lead, and the weaker hits in LD with it."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.genotypes.sums import SampleVectors
from snpsel.io.variants import chromosomes
from snpsel.methods.scan.associations import Associations

R2 = 0.1
WINDOW = 10_000_000  # Base pairs. In a cross or a herd, LD reaches so far.
# LD is measured in so many samples, or in as many more as give the rarest hit so many carriers.
SAMPLES, CARRIERS = 8192, 40
AT_ONCE = 12  # Likely leads that share a pass over their neighbours. They fill the widest kernel.


def clumps(result: Associations, variants: pa.Table, alpha: float) -> list[NDArray]:
    """Each has places in the scan, with its lead first. The strongest lead comes first.

    Every rank does all of it. The features of a matrix have no positions, and stand alone.
    """
    hits = np.flatnonzero(result.log_p <= np.log(alpha))
    order = np.argsort(result.log_p[hits].round(6), kind="stable")
    if not len(hits) or variants["BP"].null_count:
        return list(hits[order, None])
    columns, samples = result.scan.columns[hits].alone(), result.scan.trait.samples
    n = int(min(max(SAMPLES, CARRIERS * columns.max_deviation.max() ** 2), len(samples)))
    places = variants.select(["CHR", "BP"]).take(columns.rows)
    chromosome, position = chromosomes(places)[0], places["BP"].to_numpy()
    columns = columns.take(samples[np.arange(n) * len(samples) // n])
    is_free = np.ones(len(hits), bool)

    def free_around(lead: int, among: NDArray, reach: int) -> NDArray:
        among = among[is_free[among] & (chromosome[among] == chromosome[lead])]
        return among[np.abs(position[among] - position[lead]) <= reach]

    def in_ld(leads: NDArray, others: NDArray) -> dict[int, NDArray]:
        """For each lead, those of the others whose r² with it is over R2."""
        x = columns[leads].decoder()(slice(0, n))
        sums = columns[others].score_sums(SampleVectors(np.ones(n), x))[0].T
        is_linked = sums[1:] ** 2 > R2 * np.outer(np.square(x).sum(axis=1), sums[0])
        return {lead: others[row] for lead, row in zip(leads.tolist(), is_linked, strict=True)}

    linked: dict[int, NDArray] = {}
    found = []
    for lead in order.tolist():
        if not is_free[lead]:
            continue
        if lead not in linked:
            others = free_around(lead, order, 2 * WINDOW)  # All that any of the leads can reach.
            linked |= in_ld(free_around(lead, others, WINDOW)[:AT_ONCE], np.sort(others))
        is_free[lead] = False
        near = free_around(lead, linked.pop(lead), WINDOW)
        is_free[near] = False
        found.append(hits[np.append(lead, near)])
    return found
