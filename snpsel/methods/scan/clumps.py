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
    ones = np.ones(n)
    is_free = np.ones(len(hits), bool)
    found = []
    for lead in order.tolist():
        if not is_free[lead]:
            continue
        is_free[lead] = False
        near = np.flatnonzero(is_free & (chromosome == chromosome[lead]))
        near = near[np.abs(position[near] - position[lead]) <= WINDOW]
        if len(near):
            x = columns[[lead]].decoder()(slice(0, n))
            squares, products = columns[near].score_sums(SampleVectors(ones, x))[0].T
            near = near[products**2 > R2 * squares * np.square(x).sum()]
            is_free[near] = False
        found.append(hits[np.append(lead, near)])
    return found
