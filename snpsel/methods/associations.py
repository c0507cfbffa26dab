"""From a scan's sums to effects and p-values, with a closer look where those would be poor."""

from dataclasses import dataclass, replace
from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

from snpsel.journal import Journal
from snpsel.methods.design import CANDIDATES
from snpsel.methods.scan import Scan, covariate_design
from snpsel.parallel.workers import spans
from snpsel.stats import binary
from snpsel.stats.candidates import effects, likelihood_ratio_test, score_test

REFIT_BELOW = np.log(1e-4)
OFFSET_SAMPLES = 20_000  # From here on, the covariates' fit serves as an offset in a refit...
OFFSET_SHARE = 0.95  # ...unless they explain more than the rest of this of the variant.


class Remark(IntFlag):
    SPA = 1
    FIRTH = 2


@dataclass(frozen=True)
class Associations:
    """Effects are for one A1 allele, or one unit of a feature. NaN where there was no test."""

    scan: Scan
    beta: NDArray
    se: NDArray
    statistic: NDArray
    log_p: NDArray
    remarks: NDArray


def associate(scan: Scan, journal: Journal, spa: bool = True) -> Associations:
    return follow_up(first_look(scan), journal, spa)


def first_look(scan: Scan) -> Associations:
    """The score test. Until `follow_up`, effects are U / V, for one standard deviation."""
    null = scan.null
    beta = scan.score / scan.variance * null.scale
    statistic = np.sign(scan.score) * null.statistic(scan.score**2 / scan.variance)
    se = np.divide(beta, statistic, out=null.scale / np.sqrt(scan.variance), where=statistic != 0)
    log_p = null.family.log_p(statistic, max(null.residual_df - 1, 1))
    return Associations(scan, beta, se, statistic, log_p, np.zeros(len(beta), np.uint8))


def follow_up(result: Associations, journal: Journal, spa: bool) -> Associations:
    """Mend the tails, refit the hits, and put effects on the scale of the input."""
    scan, comm = result.scan, result.scan.columns.features.workers.comm
    if not scan.null.family.quadratic:
        doubtful = _tail_in_doubt(scan, result.statistic) & (spa and scan.trait.is_binary)
        chosen = np.flatnonzero(doubtful | (result.log_p < REFIT_BELOW))
        own = chosen[comm.share(len(chosen))]
        left = _binary_follow_up(result, own, doubtful) if scan.trait.is_binary else own
        _refit(result, left, journal)
        for array in (result.beta, result.se, result.log_p, result.remarks):
            array[chosen] = comm.join(array[own])
    return replace(result, beta=result.beta * scan.columns.scale, se=result.se * scan.columns.scale)


def _matters(change: NDArray, log_p: NDArray) -> NDArray:
    """Whether a change in log p is worth making: over 10% of p, and 1% of its logarithm."""
    return np.abs(change) > np.maximum(0.1, 0.01 * np.abs(log_p))


def _tail_in_doubt(scan: Scan, z: NDArray) -> NDArray:
    """A generous guess, from the third and fourth cumulants, at where SPA could change p."""
    t = np.abs(scan.score / scan.variance) * scan.columns.reach
    skew = abs(1 - 2 * scan.trait.y.mean())
    return (np.abs(z) > 2) & _matters(z**2 / 2 * t / 3 * (skew + t / 2), z**2 / 2)


def _binary_follow_up(result: Associations, chosen: NDArray, doubtful: NDArray) -> NDArray:
    """SPA, and refits with an offset. Returns the variants that still need a full refit."""
    scan, trait = result.scan, result.scan.trait
    features, eta = scan.columns.features, scan.null.coefficients @ trait.covariates.matrix
    bins = binary.risk_bins(trait.y, eta)
    if not features.are_genotypes:
        bins = np.arange(len(bins))  # Values differ anyway, so each sample keeps its own risk.
    sizes = np.bincount(bins)
    risk, y = (
        np.bincount(bins, values) / sizes for values in (trait.family.mean(eta, None), trait.y)
    )

    def follow(variants: NDArray, x: NDArray, labels: NDArray, count: NDArray) -> None:
        tail = doubtful[variants]
        at = variants[tail]
        log_p = binary.saddlepoint_log_p(result.statistic[at], x[tail], risk[labels], count[tail])
        changed = _matters(log_p - result.log_p[at], result.log_p[at])
        hit = result.log_p[variants] < REFIT_BELOW
        result.log_p[at[changed]] = log_p[changed]
        result.remarks[at[changed]] |= Remark.SPA.value
        hit |= result.log_p[variants] < REFIT_BELOW
        at = variants[hit]
        beta, se, firth = binary.refit_effects(x[hit], y[labels], risk[labels], count[hit])
        result.beta[at], result.se[at] = beta / scan.share[at], se / np.sqrt(scan.share[at])
        result.remarks[at[firth]] |= Remark.FIRTH.value

    for part, x, labels, count in scan.columns[chosen].cells(
        features.spread(bins + 1, trait.samples) - 1
    ):
        tasks = [
            (chosen[part][s], x[s], labels, count[s])
            for s in spans(len(x), max(1, 2**15 // x.shape[1]))
        ]
        features.workers.map(lambda task: follow(*task), tasks)
    rough = (len(y) > 2 and len(trait.y) < OFFSET_SAMPLES) | (scan.share[chosen] < OFFSET_SHARE)
    is_hit = result.log_p[chosen] < REFIT_BELOW
    return chosen[rough & is_hit & (result.remarks[chosen] & Remark.FIRTH.value == 0)]


def _refit(result: Associations, chosen: NDArray, journal: Journal) -> None:
    """Maximum likelihood with every coefficient free."""
    scan = result.scan
    for span in spans(len(chosen), CANDIDATES):
        at = chosen[span]
        design = covariate_design(scan.trait, scan.columns[at].take(scan.trait.samples))
        fits = likelihood_ratio_test(scan.null, design, score_test(scan.null, design))
        beta, se = effects(scan.null, design, fits)
        finite = se < 1e3 * result.se[at]  # Not so if it separates together with a covariate.
        result.beta[at[finite]], result.se[at[finite]] = beta[finite], se[finite]
        journal.progress("Refitting hits", span.stop, len(chosen))
