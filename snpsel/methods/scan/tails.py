"""Saddlepoint p-values for those of a scan's variants whose usual tail is in doubt."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.scan.associations import Associations, Remark
from snpsel.methods.scan.scores import Scan
from snpsel.parallel.workers import spans
from snpsel.stats.saddlepoint import Strata, Tails, is_large_and_common, without_own_effect
from snpsel.stats.shape import GENOME_WIDE_Z, LEAST_Z, matters

UNCONFOUNDED = 0.98  # With this much of its variance left by the covariates, centring g is enough.
AT_ONCE = 32  # Variants in one task of a thread.
MOST_VALUES = 2**20  # Decoded genotypes in one task, to bound its memory.
WELCH_SKEW = 1.0  # The third-order term in the log of Welch's tail, from which it is not trusted.


def correct_tails(result: Associations, test: str) -> Associations:
    """The results, with the saddlepoint's P wherever that differs enough to matter.

    A binary trait's tails are known, so its P may fall as well as rise. For any other they are
    estimated, and only a larger P is believed. So it is too for a likelihood-ratio test, of which
    the saddlepoint of the score is only a check.
    """
    scan = result.scan
    is_ratio = test == "lrt" and not scan.null.family.quadratic
    z = scan.score / np.sqrt(scan.variance)
    in_doubt = scan.shape.likelihood_ratio_in_doubt if is_ratio else scan.shape.score_in_doubt
    if test == "welch":
        larger = np.fmax(np.abs(z), np.abs(result.statistic))
        doubtful = np.flatnonzero(_welch_in_doubt(scan, larger))
    else:
        doubtful = np.flatnonzero(in_doubt(z, scan.variance, scan.columns.max_deviation))

    comm = scan.columns.features.workers.comm
    own = comm.own(doubtful)
    # Estimated tails have the dispersion in them. Bernoulli's do not.
    scaled = z / np.sqrt(scan.shape.dispersion) if scan.trait.is_binary else z
    tails = Tails(*comm.join(_saddlepoint_tails(scan, own, scaled), axis=1))
    new = tails.likelihood_ratio if is_ratio else tails.both
    if test == "welch":  # Welch's t can be far out where the score is not.
        new = np.where(np.abs(z[doubtful]) > LEAST_Z, new, scan.null.log_p(z[doubtful] ** 2))
    change = new - result.log_p[doubtful]
    either_way = scan.trait.is_binary and not is_ratio
    taken = matters(np.abs(change) if either_way else change, result.log_p[doubtful])

    log_p = result.log_p.copy()
    remarks = result.remarks.copy()
    log_p[doubtful[taken]] = new[taken]
    remarks[doubtful[taken]] |= Remark.SPA.value
    return replace(result, log_p=log_p, remarks=remarks)


def _welch_in_doubt(scan: Scan, t: NDArray) -> NDArray:
    """Mark the variants whose Welch's |t|, (variants,), may have the wrong tail.

    With few carriers in the smaller group, its variance and its mean err together. The log of the
    tail is then out by about skew * t^3 / 3, by the skew of the difference of means.
    """
    cases = scan.trait.y.sum()
    controls = len(scan.trait.y) - cases
    imbalance = abs(cases**-2 - controls**-2) / (1 / cases + 1 / controls) ** 1.5
    third = scan.columns.max_deviation / 2 * imbalance * np.minimum(t, GENOME_WIDE_Z) ** 3 / 3
    rare = scan.shape.likelihood_ratio_in_doubt(t, scan.variance, scan.columns.max_deviation)
    return rare | (t > LEAST_Z) & (third > WELCH_SKEW)


def _saddlepoint_tails(scan: Scan, variants: NDArray, z: NDArray) -> NDArray:
    """(2, variants): the log of the near and of the far tail. `z` is of all the scan's variants."""
    tails = np.empty((2, len(variants)))
    countable = (scan.unexplained[variants] >= UNCONFOUNDED) & scan.columns[variants].is_countable
    countable &= ~_bends_tails(scan, variants, z)
    if countable.any():
        tails[:, countable] = _from_counts(scan, variants[countable], z)
    if not countable.all():
        tails[:, ~countable] = _from_samples(scan, variants[~countable], z)
    return tails


def _bends_tails(scan: Scan, variants: NDArray, z: NDArray) -> NDArray:
    deviation = scan.columns[variants].max_deviation
    return is_large_and_common(z[variants], deviation, scan.null.n) & scan.null.family.quadratic


def _from_counts(scan: Scan, variants: NDArray, z: NDArray) -> NDArray:
    """The tails from the counts of each genotype in each stratum, with g only centred."""
    features = scan.columns.features
    strata = scan.strata
    labels = features.spread(strata.labels + 1, scan.trait.samples) - 1  # -1 leaves a sample out.
    tails: list[Tails] = []
    for part, x, stratum, count in scan.columns[variants].genotype_counts(labels):
        tasks = [(z[variants[part][s]], x[s], stratum, count[s]) for s in spans(len(x), AT_ONCE)]
        tails += features.workers.map(lambda task: strata.tails(*task), tasks)
    return np.hstack(tails)


def _from_samples(scan: Scan, variants: NDArray, z: NDArray) -> NDArray:
    """The tails from each genotype less its projection on the covariates, g - Z (Z'WZ)^-1 Z'Wg."""
    trait = scan.trait
    null = scan.null
    strata = scan.strata
    features = scan.columns.features
    x = trait.covariates.matrix
    residuals = null.residuals(trait.design().chunk)

    def of_one(own_z: float, g: NDArray, bends_tails: bool) -> Tails:
        if not bends_tails:
            return strata.tails_by_sample(own_z, g)
        own_z, left = without_own_effect(g, residuals.score)
        own = Strata.of(null.family, trait.y, x, scan.eta, left, residuals.weight)
        return own.tails_by_sample(own_z, g)

    def tails(span: slice) -> NDArray:
        at = variants[span]
        g = scan.columns[at].decoder()(slice(0, features.n))[:, trait.samples]
        _, _, products = residuals.products(g)  # g'WZ
        loadings = products @ null.whitener.T @ null.whitener  # g'WZ (Z'WZ)^-1
        g -= null.of_columns(loadings) @ x
        return np.hstack(list(map(of_one, z[at], g, _bends_tails(scan, at, z))))

    step = int(np.clip(MOST_VALUES // features.n, 1, AT_ONCE))
    return np.hstack(features.workers.map(tails, spans(len(variants), step)))
