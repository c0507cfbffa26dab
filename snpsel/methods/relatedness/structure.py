"""The structure test: whether the samples have ancestry or relatives that the covariates leave.

Variants on different chromosomes are independent in unrelated people of one ancestry. So, after c
covariate columns, (n - c) r^2 between them averages 1. The trait plays no part.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.background import Background
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.relatedness.markers import evenly, is_common
from snpsel.parallel.workers import spans

LEAST_MAF = 0.05
PRODUCTS = 2**30  # Samples times variants squared, which sets the number of variants,
VARIANTS = (128, 500)  # within these bounds.
LOOKED_AT = (2, 8, 32)  # Times as many variants as are wanted, until enough of them are common.
FEWEST_PAIRS = 2000  # On different chromosomes. They give a standard error of 0.03.
LEAST_UNEXPLAINED = 0.01  # Of a variant's variance. With less, it is as good as a covariate.
CHUNK = 2048  # Samples. Sums are float32 within one, and float64 beyond.


class Structure(NamedTuple):
    ratio: float  # The mean r^2, over what it would be without structure.
    standard_error: float  # Without structure.
    variants: int


def measure_structure(
    background: Background, samples: NDArray, covariates: NDArray
) -> Structure | None:
    """For these samples of the cohort, with (columns, samples) covariates that include the ones.

    None if the variants do not allow the test. Each rank does all of it, and gets the same.
    """
    if not background.genotypes.features.are_genotypes:
        return None
    codes = background.chromosomes[0]
    if _pairs(codes[background.rows]) < FEWEST_PAIRS:
        return None
    places = background.places(samples)
    wanted = int(np.clip(np.sqrt(PRODUCTS / len(places)), *VARIANTS))
    columns = common_variants(background, places, wanted)
    if _pairs(codes[columns.rows]) < FEWEST_PAIRS:
        return None
    n = len(samples)
    packed = columns.take(places)
    basis = np.linalg.inv(np.linalg.cholesky(covariates @ covariates.T)) @ covariates
    (sums,) = packed.score_sums(SampleVectors(np.ones(n), basis))
    loadings = sums[:, 1:]
    squares = sums[:, 0] - (loadings**2).sum(axis=1)
    kept = squares > LEAST_UNEXPLAINED * n
    chromosome = codes[columns.rows[kept]]
    if _pairs(chromosome) < FEWEST_PAIRS:
        return None
    residuals = _Residuals(packed[kept], basis, loadings[kept], squares[kept])
    return _compare(residuals, chromosome)


def _pairs(chromosome: NDArray) -> float:
    """The number of pairs of variants on different chromosomes."""
    return float(_between(np.bincount(chromosome).astype(float)))


def _between(totals: NDArray) -> NDArray:
    """The sum of totals[a] * totals[b] over the pairs of chromosomes a < b, the first axis."""
    return (totals.sum(axis=0) ** 2 - (totals**2).sum(axis=0)) / 2


def common_variants(background: Background, places: NDArray, wanted: int) -> Columns:
    """Evenly spread, and standardised over these of the background's samples."""
    for times in LOOKED_AT:
        rows = background.rows[evenly(len(background.rows), times * wanted)]
        columns = Columns.of(background.genotypes.features, rows, places)
        columns = columns[is_common(columns, len(places), LEAST_MAF)]
        if len(columns) >= wanted or len(rows) == len(background.rows):
            break
    return columns[evenly(len(columns), wanted)]


class _Residuals(NamedTuple):
    """Variants less their regression on the covariates."""

    columns: Columns
    basis: NDArray  # (columns, samples): orthonormal rows that span the covariates.
    loadings: NDArray  # (variants, columns): on those rows.
    squares: NDArray  # (variants,): the residual sums of squares.


def _compare(residuals: _Residuals, chromosome: NDArray) -> Structure:
    """With x a variant's residuals, scaled to length 1, r_jk = sum_i x_ij x_ik.

    Without structure, r_jk^2 is expected to be sum_i x_ij^2 x_ik^2, plus the terms that join two
    samples, which owe their mean to the covariates alone. That is about 1 / (n - c), but more
    where two variants lack the calls of the same samples.

    The sum of (n - c) r^2 has variance 2 sum_a<b L_a L_b, where L_a sums the true r^2 over all j
    and k of chromosome a. Without LD that is its number of variants.
    """
    columns, basis, loadings, squares = residuals
    m = len(columns)
    n = basis.shape[1]
    df = n - len(basis)
    calls = np.empty(n)
    decode = columns.decoder()
    is_on = np.unique(chromosome)[:, None] == chromosome  # (chromosomes, variants)
    weights = (is_on / squares).astype(np.float32)

    def chunk(span: slice) -> float:
        x = decode(span, np.empty((m, span.stop - span.start), np.float32))
        calls[span] = (x != 0).sum(axis=0, dtype=np.int16)
        x -= loadings.astype(np.float32) @ basis[:, span].astype(np.float32)
        return float(_between((weights @ np.square(x, out=x)).astype(float)).sum())

    gram = columns.gram() - loadings @ loadings.T
    expected = sum(columns.features.workers.stream(chunk, spans(n, CHUNK)))
    pairs = _pairs(chromosome)
    expected += pairs * _joining_terms(basis, calls)
    r2 = gram**2 / np.outer(squares, squares)
    observed = r2[chromosome[:, None] < chromosome].sum()
    unbiased = r2 - (1 - r2) / (df - 1)
    ld = np.maximum(((is_on @ unbiased) * is_on).sum(axis=1), is_on.sum(axis=1))
    return Structure(float(observed / expected), float(np.sqrt(2 * _between(ld)) / pairs), m)


def _joining_terms(basis: NDArray, calls: NDArray) -> float:
    """The sum of C_il^2 over samples i != l, where C is the covariance of a variant's residuals.

    C is (I - Q'Q) D (I - Q'Q) over its trace, where Q is the basis, and the diagonal D has each
    sample's number of calls. With h the leverages and M = QDQ',
        C_ii = d_i (1 - 2 h_i) + q_i' M q_i,  and  tr(CC) = sum_i d_i^2 (1 - 2 h_i) + tr(MM).
    """
    direct = calls * (1 - 2 * np.einsum("ci,ci->i", basis, basis))
    middle = (basis * calls) @ basis.T
    diagonal = direct + np.einsum("ci,ci->i", middle @ basis, basis)
    return float((calls @ direct + (middle**2).sum() - diagonal @ diagonal) / diagonal.sum() ** 2)
