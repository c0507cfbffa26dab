"""Where the mean cannot stand in for missing calls, so that a test needs the called samples alone.

There are two such cases. A variant's missingness may be *differential*: its called samples differ
from the rest, as when only one array typed it. Or a variant of the model may lack calls: its effect
then stays in the residuals of those samples, and leaks into the test of any variant in LD that is
called there. The other way round, a variant's own missing calls swamp what little sets it apart
from one in close LD.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import Features
from snpsel.kernels.missing import pad_terms
from snpsel.stats.candidates import Scores
from snpsel.stats.design import independent_columns
from snpsel.stats.fit import Fit, Residuals

# Missingness is differential if that is evident and changes U a little, or is likely and
# changes it much.
EVIDENT = 5.0  # Standard errors.
SMALL_CHANGE = 0.01  # A fraction of U's variance.
SMALL_BIAS = 0.1  # In z.
LIKELY = 3.5  # Standard errors.
LARGE_CHANGE = 0.1  # A fraction of U's variance.
CLIPPED = 5  # So many residuals at each end, or 0.1%, are pulled in: one outlier is no evidence.
LEAST_RATIO = 0.01  # Of U's true variance to V. Tests divide by that ratio.
# So few calls are not looked into, if even the largest residuals of so many samples hold less than
# this fraction of the sum of squares.
FEW_MISSING = 0.005
FEW_SQUARES = 0.05
LEAK = 0.2  # In z. At 5e-8 it would make false signals 1.7 times as common.
DILUTION = 0.05  # The fraction of a test's power, and of its effect, that may be lost to the mean.
MOST_DILUTION = 0.9  # Tests divide by 1 - dilution, which must stay clear of zero.
IN_LD = 5.0  # Standard errors of a correlation. A chance one does not extend to missing calls.
FEWEST_SPARE = 3  # Samples beyond a model's columns, for a variant to be tested against it.
MOST_CALLS = 2**22  # Variants x samples whose missing calls are compared at once, to bound memory.
# Floors for divisors that may be zero.
LEAST_WEIGHT = 1e-300
LEAST_BIAS_SD = 1e-3
LEAST_SPREAD = 1e-9


class Missingness(NamedTuple):
    """How each variant's called samples differ from the rest. Arrays are (variants,)."""

    is_differential: NDArray
    variance_ratio: NDArray  # If so, the true variance of U over V. Else 1.


def negligible_missing(residuals: NDArray) -> int:
    """The most missing calls that cannot change a test much, whichever samples lack them."""
    largest = np.sort(residuals**2)[::-1][: int(FEW_MISSING * len(residuals))]
    return int(np.searchsorted(largest.cumsum(), FEW_SQUARES * (residuals @ residuals)))


class _ResidualSums(NamedTuple):
    """Of the score residuals r and their weights w, over all samples."""

    r: float
    r2: float
    w: float


class _MissingSums(NamedTuple):
    """Over each variant's missing calls."""

    residuals: NDArray  # (variants, 3): of r, r^2 and w.
    evidence: NDArray  # (variants, 2): of r and of r^2 less its expectation, each standardised.
    covariates: NDArray  # (variants, parameters): of Zr, whitened.


class CalledSampleCheck:
    """Compares each variant's called samples with the rest, by sums over its missing calls."""

    def __init__(
        self, null: Fit, residuals: Residuals, features: Features, samples: NDArray
    ) -> None:
        r = residuals.score
        w = residuals.weight
        self.n = len(r)
        self.totals = _ResidualSums(r.sum(), r @ r, w.sum())
        excess_square = r**2 - w * self.totals.r2 / self.totals.w
        evidence = _standardised(r), _standardised(excess_square)
        covariates = null.of_columns(null.whitener) @ residuals.x * r  # Zr, whitened.
        terms = np.vstack([r, r**2, w, *evidence, covariates], dtype=np.float32)
        self.table = pad_terms(features.spread(terms, samples).T)  # (samples, terms)

    def _missing_sums(self, columns: Columns, parameters: int) -> _MissingSums:
        """The terms of `table`, in their order there, summed over each variant's missing calls."""
        sums = columns.missing_sums(self.table)
        residuals, evidence, covariates, _ = np.split(sums, [3, 5, 5 + parameters], axis=1)
        return _MissingSums(residuals, evidence, covariates)

    def compare(self, columns: Columns, variance: NDArray, whitened: NDArray) -> Missingness:
        """Find the variants whose missing calls evidently change the variance or the mean of U.

        `variance` is V, (variants,). `whitened` is g'WZ, whitened by the null model's information,
        (variants, parameters).

        U has the variance of the called samples' residuals. It also has a bias, -sum(r * fitted g)
        over the missing samples, since r is orthogonal to the covariates Z only over all samples.
        """
        missing = self._missing_sums(columns, whitened.shape[1])
        called = np.maximum(columns.summary.called, 1)
        r, r2, w = (np.array(self.totals) - missing.residuals).T  # Over the called samples.
        ratio = (r2 - r**2 / called) / np.maximum(w, LEAST_WEIGHT) * self.totals.w / self.totals.r2
        bias = np.abs((whitened * missing.covariates).sum(axis=1))

        # The standard deviation of a standardised term's sum, if calls are missing at random.
        sampling_sd = np.sqrt(np.maximum(called * (self.n - called), 1) / self.n)
        bias_sd = sampling_sd * np.sqrt(np.square(whitened).sum(axis=1) / self.n)
        residual_z = np.abs(missing.evidence).max(axis=1) / sampling_sd
        z = np.maximum(residual_z, bias / np.maximum(bias_sd, LEAST_BIAS_SD))
        change = np.abs(ratio - 1)
        matters = (change > SMALL_CHANGE) | (bias > SMALL_BIAS * np.sqrt(variance))
        is_differential = (z > EVIDENT) & matters | (z > LIKELY) & (change > LARGE_CHANGE)
        return Missingness(
            is_differential, np.where(is_differential, np.maximum(ratio, LEAST_RATIO), 1)
        )


def _standardised(values: NDArray) -> NDArray:
    """Winsorised, by at most a tenth at each end, and then scaled to mean 0 and variance 1."""
    clipped = min(max(CLIPPED, len(values) // 1000), len(values) // 10)
    values = np.clip(values, *np.sort(values)[[clipped, -1 - clipped]])
    return (values - values.mean()) / max(values.std(), LEAST_SPREAD)


def leaking_variants(
    model: Columns, effects: NDArray, candidates: Columns, scores: Scores, samples: NDArray
) -> NDArray:
    """Mark, as (candidates, model), the variants that a candidate needs called samples for.

    Those are the model's variants whose missing calls bias its z, and those in such LD with it that
    its own missing calls dilute its test.

    `effects` are in units of the residuals' scale, and broadcast to that shape; the model's
    variants are the last columns of `scores.loadings`. With g the candidate, the bias of U is
    effect * (regression of the variant on g) * sum(w g^2) over the samples that lack the variant.
    """
    n = len(samples)
    called = model.summary.called
    loadings = np.abs(scores.loadings[:, scores.loadings.shape[1] - len(model) :])
    slope = np.where(loadings * np.sqrt(n) > IN_LD, loadings * n / np.maximum(called, 1), 0)
    # The bias of z for each unit of sum(g^2). That sum is first bounded, and taken only if need be.
    per_square = np.abs(effects) * slope * (scores.total / n / np.sqrt(scores.variance))[:, None]
    at_most = np.minimum((n - called) * candidates.max_deviation[:, None] ** 2, n)
    leaks = per_square * at_most > LEAK
    for k in np.flatnonzero(leaks.any(axis=0)):
        suspects = np.flatnonzero(leaks[:, k])
        lacking = samples[~called_for_all(model.features, model.rows[[k]], samples)]
        squares = candidates[suspects].sum_of_squares(lacking)
        leaks[suspects, k] = per_square[suspects, k] * squares > LEAK
    missing = 1 - candidates.summary.called / n
    return leaks | _diluting(slope, missing, scores.unexplained) & np.isfinite(per_square)


def _diluting(slope: NDArray, missing: NDArray, unexplained: NDArray) -> NDArray:
    """Mark, as (candidates, model), the variants whose LD makes a candidate's missing calls costly.

    `slope` is the regression of each on the candidate. The other two are (candidates,).
    """
    is_diluted = dilution(missing, unexplained)[:, None] > DILUTION
    tagged = slope**2 * missing[:, None]
    return is_diluted & (tagged > DILUTION / 2 * unexplained[:, None])


def dilution(missing: NDArray, unexplained: NDArray) -> NDArray:
    """The fraction of a variant's variance, given the model, that is due to the mean's standing in.

    Where a `missing` fraction of calls is the mean, the model's prediction of them is all error.
    That is noise beside the `unexplained` fraction that the model leaves, and shrinks the effect
    and chi-squared.
    """
    noise = missing * (1 - unexplained)
    return np.clip(noise / np.maximum(unexplained * (1 - missing), LEAST_SPREAD), 0, MOST_DILUTION)


def called_for_all(features: Features, rows: Iterable[int], samples: NDArray) -> NDArray:
    """Mark those of the samples that have a call for each of these variants."""
    called = np.ones(features.n, bool)
    for _, values in features.values(np.array(sorted(rows), np.intp)):
        called &= ~np.isnan(values).any(axis=0)
    return called[samples]


def by_called_samples(
    features: Features, needed: dict[int, list[int]], samples: NDArray
) -> list[list[int]]:
    """Group the keys of `needed` whose rows leave the same samples, so that they share a fit.

    Each key has the rows that must be called: a variant's own, and then those that leak into it.
    """
    keys = list(needed)
    groups = defaultdict(list)
    analysed = features.mask(samples)
    own_rows = np.array([needed[key][0] for key in keys], np.intp)
    for part, block in features.blocks(own_rows, most=max(1, MOST_CALLS // features.n)):
        for key, pattern in zip(keys[part], block.missing_patterns(analysed), strict=True):
            groups[hashlib.blake2b(pattern.tobytes()).digest(), *needed[key][1:]].append(key)
    return list(groups.values())


def among_called(trait: Trait, rows: list[int], features: Features) -> Trait | None:
    """The trait on the samples that are called for these variants, if that leaves it testable."""
    trait = trait.among(np.flatnonzero(called_for_all(features, rows, trait.samples)))
    x = trait.covariates.matrix
    if len(trait.y) < len(x) + FEWEST_SPARE or not trait.varies:
        return None
    return replace(trait, covariates=trait.covariates.only(independent_columns(x @ x.T)))
