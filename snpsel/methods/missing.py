"""Where the mean cannot stand in for missing calls, so that a test needs the called samples alone.

There are two such cases. A variant's own called samples may be unlike the rest, as when only one
array typed it. Or a variant of the model may lack calls: its effect then stays in the residuals of
those samples, and leaks into the test of any variant in LD that is called there. The other way
round, a variant's own missing calls swamp what little sets it apart from one in close LD.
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

# Called samples are unlike the rest if that is evident and changes the variance of U by a share, or
# its mean by a number of standard deviations. A larger change needs less evidence.
EVIDENT, SMALL_CHANGE, SMALL_BIAS = 5.0, 0.01, 0.1
LIKELY, LARGE_CHANGE = 3.5, 0.1
CLIPPED = 5  # So many residuals at each end, or 0.1%, are pulled in: one outlier is no evidence.
LEAST_RATIO = 0.01
# So few calls are not looked into, if even the largest residuals of so many samples hold less than
# this share of the sum of squares.
FEW_MISSING, FEW_SQUARES = 0.005, 0.05
LEAK = 0.2  # In z. At 5e-8 it would make false signals 1.7 times as common.
DILUTION = 0.05  # The share of a test's power, and of its effect, that may be lost to the mean.
IN_LD = 5.0  # Standard errors of a correlation. A chance one does not extend to missing calls.


class Imbalance(NamedTuple):
    """Of each variant."""

    is_unlike: NDArray  # Whether its called samples are unlike the rest.
    variance_ratio: NDArray  # If so, the true variance of U over V. Else 1.


def negligible_missing(residuals: NDArray) -> int:
    """The most missing calls that cannot change a test much, whichever samples lack them."""
    largest = np.sort(residuals**2)[::-1][: int(FEW_MISSING * len(residuals))]
    return int(np.searchsorted(largest.cumsum(), FEW_SQUARES * (residuals @ residuals)))


class CalledSampleCheck:
    """Compares each variant's called samples with the rest, by sums over its missing calls."""

    def __init__(self, null: Fit, left: Residuals, features: Features, samples: NDArray) -> None:
        r, w = left.score, left.weight
        self.n = len(r)
        self.totals = np.array([r.sum(), r @ r, w.sum()])
        evidence = _standardised(r), _standardised(r**2 - w * self.totals[1] / self.totals[2])
        covariates = null.whitener[:, null.family.extra :] @ left.x * r
        terms = np.vstack([r, r**2, w, *evidence, covariates], dtype=np.float32)
        self.table = pad_terms(features.spread(terms, samples).T)

    def compare(self, columns: Columns, variance: NDArray, products: NDArray) -> Imbalance:
        """`products` are (variants, parameters): g'WZ, whitened by the null model's information.

        U has the variance of the called samples' residuals. It also has a bias, -sum(r * fitted g)
        over the missing samples, since r is orthogonal to the covariates Z only over all samples.
        """
        sums = columns.missing_sums(self.table)
        score_sums, evidence, covariates = np.split(
            sums[:, : 5 + products.shape[1]], [3, 5], axis=1
        )
        called = np.maximum(columns.summary.called, 1)
        r, r2, w = (self.totals - score_sums).T
        ratio = (r2 - r**2 / called) / np.maximum(w, 1e-300) * self.totals[2] / self.totals[1]
        bias = np.abs((products * covariates).sum(axis=1))

        sampling = np.sqrt(np.maximum(called * (self.n - called), 1) / self.n)
        bias_sd = sampling * np.sqrt(np.square(products).sum(axis=1) / self.n)
        z = np.maximum(np.abs(evidence).max(axis=1) / sampling, bias / np.maximum(bias_sd, 1e-3))
        change = np.abs(ratio - 1)
        matters = (change > SMALL_CHANGE) | (bias > SMALL_BIAS * np.sqrt(variance))
        is_unlike = (z > EVIDENT) & matters | (z > LIKELY) & (change > LARGE_CHANGE)
        return Imbalance(is_unlike, np.where(is_unlike, np.maximum(ratio, LEAST_RATIO), 1))


def _standardised(values: NDArray) -> NDArray:
    clipped = min(max(CLIPPED, len(values) // 1000), len(values) // 10)
    values = np.clip(values, *np.sort(values)[[clipped, -1 - clipped]])
    return (values - values.mean()) / max(values.std(), 1e-9)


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
    n, called = len(samples), model.summary.called
    loadings = np.abs(scores.loadings[:, scores.loadings.shape[1] - len(model) :])
    slope = np.where(loadings * np.sqrt(n) > IN_LD, loadings * n / np.maximum(called, 1), 0)
    per_square = np.abs(effects) * slope * (scores.total / n / np.sqrt(scores.variance))[:, None]
    at_most = np.minimum((n - called) * candidates.max_deviation[:, None] ** 2, n)
    leaks = per_square * at_most > LEAK
    for k in np.flatnonzero(leaks.any(axis=0)):
        suspects = np.flatnonzero(leaks[:, k])
        lacking = samples[~called_for_all(model.features, model.rows[[k]], samples)]
        squares = candidates[suspects].sum_of_squares(lacking)
        leaks[suspects, k] = per_square[suspects, k] * squares > LEAK
    lost = dilution(1 - candidates.summary.called / n, scores.unexplained)[:, None] > DILUTION
    tagged = slope**2 * (1 - candidates.summary.called / n)[:, None]
    return leaks | lost & (tagged > DILUTION / 2 * scores.unexplained[:, None]) & np.isfinite(
        per_square
    )


def dilution(missing: NDArray, unexplained: NDArray) -> NDArray:
    """The part of a variant's variance, given the model, that is due to the mean's standing in.

    Where a `missing` fraction of calls is the mean, the model's prediction of them is all error.
    That is noise beside the `unexplained` that the model leaves, and shrinks the effect and chi-squared.
    """
    return np.clip(
        missing * (1 - unexplained) / np.maximum(unexplained * (1 - missing), 1e-9), 0, 0.9
    )


def called_for_all(features: Features, rows: Iterable[int], samples: NDArray) -> NDArray:
    """Mark those of the samples that have a call for each of these variants."""
    called = np.ones(features.n, bool)
    for _, values in features.values(np.array(sorted(rows), np.intp)):
        called &= ~np.isnan(values).any(axis=0)
    return called[samples]


def by_called_samples(
    features: Features, needed: dict[int, list[int]], samples: NDArray
) -> list[list[int]]:
    """Group the keys of `needed` whose rows leave the same samples, so that they share a fit."""
    keys, groups = list(needed), defaultdict(list)
    analysed, own_rows = features.mask(samples), np.array([needed[k][0] for k in keys], np.intp)
    for part, block in features.blocks(own_rows, most=max(1, 2**22 // features.n)):
        for key, pattern in zip(keys[part], block.missing_patterns(analysed), strict=True):
            groups[hashlib.blake2b(pattern.tobytes()).digest(), *needed[key][1:]].append(key)
    return list(groups.values())


def among_called(trait: Trait, rows: list[int], features: Features) -> Trait | None:
    """The trait on the samples that are called for these variants, if that leaves it testable."""
    trait = trait.among(np.flatnonzero(called_for_all(features, rows, trait.samples)))
    x = trait.covariates.matrix
    if len(trait.y) < len(x) + 3 or not np.ptp(trait.y):
        return None
    return replace(trait, covariates=trait.covariates.only(independent_columns(x @ x.T)))
