"""What the filters judge variants and samples by, with X and Y counted as PLINK 1.9 does."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.sex import Sexes
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.counts import genotype_counts
from snpsel.genotypes.features import Features
from snpsel.io.variants import lie_on
from snpsel.kernels.hardy_weinberg import exact_p

ROUNDING = 1e-9  # So that a share which is exactly at a filter's threshold passes.


class Alleles(NamedTuple):
    """Arrays of (variants,), over some samples."""

    missing: NDArray  # The share without a call, of those who have the chromosome.
    a1: NDArray  # The copies of A1,
    copies: NDArray  # and of both alleles.
    info: NDArray  # The imputation quality: the dosages' variance over that of true genotypes.
    frequency: NDArray  # Of A1, as it is reported. On X a man weighs as he does in the test.

    @property
    def minor(self) -> NDArray:
        return np.minimum(self.a1, self.copies - self.a1)

    def at(self, which: Any) -> "Alleles":
        return Alleles(*(array[which] for array in self))


def count_alleles(columns: Columns, samples: NDArray, sexes: Sexes | None = None) -> Alleles:
    """Of columns that were summarised on these samples. All ranks take part."""
    called, mean, *_ = columns.summary
    n = len(samples)
    found = Alleles(1 - called / n, called * mean, 2.0 * called, columns.info(n), mean / 2)
    if sexes is None:
        return found
    if sexes.stored.ploidy is not None:  # A polyploid's scaled call stands for more copies.
        pairs = np.maximum(sexes.stored.ploidy[columns.rows] / 2, 1)
        found = found._replace(
            a1=found.a1 * pairs, copies=found.copies * pairs, info=found.info * pairs
        )
    stored = replace(sexes.stored, workers=columns.features.workers)
    men = samples[sexes.is_man[samples]]
    for rows, women in ((sexes.x, samples[~sexes.is_man[samples]]), (sexes.y, men[:0])):
        if len(at := np.flatnonzero(np.isin(columns.rows, rows))):
            own = _with_one_copy(stored, columns.rows[at], men, women)
            is_halved = np.isin(columns.rows[at], sexes.halved)
            own = own._replace(frequency=np.where(is_halved, own.frequency, found.frequency[at]))
            for array, values in zip(found, own, strict=True):
                array[at] = values
    return found


def _with_one_copy(stored: Features, rows: NDArray, men: NDArray, women: NDArray) -> Alleles:
    """A man's heterozygous hard call is an error. It is not missing, but gives no allele."""
    called, a1, copies, squares = np.zeros((4, len(rows)))
    for samples, ploidy in ((men, 1), (women, 2)):
        if len(samples):
            own = Columns.of_all_ranks(stored, rows, samples).summary
            called += own.called
            a1 += own.called * own.mean * ploidy / 2
            copies += own.called * ploidy
            squares += len(samples) * (own.sd * ploidy / 2) ** 2
    if stored.kind.is_discrete:
        errors = genotype_counts(stored, rows, men)[:, 1]
        a1 -= errors / 2
        copies -= errors
    frequency = a1 / np.maximum(copies, 1)
    expected = copies * frequency * (1 - frequency)
    info = np.divide(squares, expected, out=np.full(len(rows), np.nan), where=expected > 0)
    return Alleles(1 - called / max(len(men) + len(women), 1), a1, copies, info, frequency)


def hardy_weinberg_p(
    stored: Features,
    variants: pa.Table,
    rows: NDArray,
    samples: NDArray,
    sexes: Sexes | None = None,
) -> NDArray:
    """The exact test's P, (variants,). X is tested in women.

    Y, MT and other variants whose calls are not all diploid get a P of 1.
    """
    is_exempt = lie_on(variants, ["Y", "MT"])[rows]
    if stored.ploidy is not None:
        is_exempt |= stored.ploidy[rows] != 2
    counts = genotype_counts(stored, rows, samples)
    if sexes is not None and len(on_x := np.flatnonzero(np.isin(rows, sexes.x))):
        counts[on_x] = genotype_counts(stored, rows[on_x], samples[~sexes.is_man[samples]])
        is_exempt[on_x] = stored.ploidy is not None and stored.ploidy[rows[on_x]] > 2
    p = np.empty(len(rows))
    exact_p(counts, p)
    return np.where(is_exempt, 1, p)


def missing_shares(sexes: Sexes, rows: NDArray) -> NDArray:
    """(samples,): the share of these variants without a call. Y counts for men only."""
    features = sexes.stored
    comm = features.workers.comm
    missing = np.zeros(features.n)
    possible = np.zeros(features.n)
    on_y = np.isin(rows, sexes.y)
    for part, counts in ((rows[~on_y], True), (rows[on_y], sexes.is_man)):
        possible += len(part) * counts
        for _, block in features.blocks(part[comm.own_part(len(part))]):
            missing += block.missing_by_sample(features.workers) * counts
    return comm.sum((missing,))[0] / np.maximum(possible, 1)
