"""The fit of a trait's mixed model, without any variant."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.cohort.covariates import Term
from snpsel.io.formats.null import StoredNull
from snpsel.io.samples import Samples
from snpsel.methods.mixed.covariance import Approximation, Kinship, Weighting
from snpsel.methods.mixed.duplicates import find_duplicates, find_lines
from snpsel.methods.mixed.genome import Genome
from snpsel.methods.mixed.left_over import measure_left_over
from snpsel.methods.mixed.solver import FINE, ROUGH, TOLERANCE, Solver
from snpsel.methods.mixed.witnesses import choose_witnesses
from snpsel.methods.relatedness.components import PANEL
from snpsel.stats.krylov import dots
from snpsel.stats.reml import Estimate
from snpsel.streams import Stream

HUGE_COHORT = 50_000  # Samples. From here on, half a panel of markers to calibrate on is enough.
IMPLAUSIBLE_H2 = 0.95  # From here on, relatives may be more alike than genes can make them.
ANCESTRY_CHI2 = 10.0  # With a binary trait, from which a component becomes a covariate.
# The unevenness up to which a component may be a covariate, and a direction of the approximation.
GENOME_WIDE = 0.2
EVEN = 0.1
LINE_SHARES = (0.2, 0.4, 0.6, 0.8, 1.0)
LINE_DEVIANCE = 20.0  # That a share for the lines must gain. Chance gives it once in 250,000 fits.


class _Calibration(NamedTuple):
    """`StoredNull` has the meaning of each."""

    ratio: float
    ratio_error: float
    unshared_ratio: float


def without_duplicates(trait: Trait, is_duplicate: NDArray) -> Trait:
    return trait.among(np.flatnonzero(~is_duplicate)) if is_duplicate.any() else trait


def with_ancestry(trait: Trait, ancestry: NDArray) -> Trait:
    terms = [Term(f"ancestry {k + 1}") for k in range(len(ancestry))]
    return replace(trait, covariates=trait.covariates.plus(terms, ancestry)) if terms else trait


def fit_null(
    trait: Trait, ids: Samples, genome: Genome, algebra: type[Solver]
) -> tuple[StoredNull, Solver]:
    """Estimate h2, solve for the trait in each fold, and calibrate the approximation of P."""
    is_duplicate = np.zeros(len(ids), bool)
    ancestry, kinship = _given_covariates(trait, genome)
    estimate = algebra.reml(genome, kinship)
    if (
        estimate.h2 >= IMPLAUSIBLE_H2
        and (is_duplicate := find_duplicates(genome, trait.outcome)).any()
    ):
        trait = without_duplicates(trait, is_duplicate)
        genome = replace(genome, samples=genome.samples[~is_duplicate])
        ancestry, kinship = _given_covariates(trait, genome)
        estimate = algebra.reml(genome, kinship)
    kinship, (h2, _, h2_se) = _with_lines(kinship, estimate, genome, algebra)
    solver = algebra(genome, kinship, h2)
    folds = np.arange(kinship.folds)
    y = np.broadcast_to(kinship.weighting.y, (len(folds), len(trait.y)))
    tolerance = FINE if genome.panels > 1 else TOLERANCE
    solved = solver.solve(y, folds, "Leaving each chromosome out", tolerance)
    approximation = kinship.approximation(genome.components.vectors[genome.unevenness < EVEN], h2)
    names, groups, _ = genome.grouping
    witness_names, witnesses = choose_witnesses(genome)
    stored = StoredNull(
        trait=trait.name,
        family=trait.family.name,
        ids=np.array([ids.fid.to_pylist(), ids.iid.to_pylist()]),
        is_duplicate=is_duplicate,
        y=trait.y.T,
        covariate_fit=Weighting.of(trait).residuals,
        markers=genome.digest,
        marker_count=len(genome.markers),
        witness_names=witness_names,
        witnesses=witnesses,
        solver=algebra.name,
        is_pearson=False,
        h2=h2,
        h2_se=h2_se,
        lines=kinship.lines,
        line_share=kinship.line_share,
        chromosomes=names,
        groups=groups,
        ancestry=ancestry,
        solved=solved,
        directions=approximation.directions,
        inverses=approximation.inverses,
        **_calibrate(approximation, solver)._asdict(),
        left_over=np.nan,
        left_over_error=np.nan,
        prior="normal",
        dispersions=np.empty(0),
    )
    ratio, error = measure_left_over(solver, solved[-1], stored.has_relatives)
    return replace(stored, left_over=ratio, left_over_error=error), solver


def _given_covariates(trait: Trait, genome: Genome) -> tuple[NDArray, Kinship]:
    """A binary trait's further covariates, and the kinship given all covariates."""
    none = np.empty((0, len(trait.y)))
    ancestry = none if trait.family.quadratic else _ancestry(Weighting.of(trait), genome)
    return ancestry, genome.kinship(Weighting.of(with_ancestry(trait, ancestry)))


def _ancestry(weighting: Weighting, genome: Genome) -> NDArray:
    """The genome-wide components that predict a binary trait.

    As covariates they give each population the weights W of its own risk. With one W for all, a
    variant that is commoner where the risk is high would get too small a variance.
    """
    vectors = genome.components.vectors[genome.unevenness < GENOME_WIDE][:PANEL]
    weighted = weighting.project(weighting.root * vectors)
    variance = weighting.dispersion(weighting.yy) * dots(weighted, weighted)
    predicts = (weighted @ weighting.y) ** 2 > ANCESTRY_CHI2 * variance
    predicts &= dots(weighted, weighted) > ROUGH**2 * (vectors**2 @ weighting.root**2)
    return vectors[predicts]


def _with_lines(
    kinship: Kinship, estimate: Estimate, genome: Genome, algebra: type[Solver]
) -> tuple[Kinship, Estimate]:
    """The kinship and h2, with a share for lines if replicates are more alike than the markers say.

    Without that share, a line in four plots would count as more than one line.
    """
    if not estimate.h2 or (lines := find_lines(genome)) is None:
        return kinship, estimate
    best, chosen = estimate, kinship
    for share in LINE_SHARES:
        trial = algebra.reml(genome, kinship.with_lines(lines, share))
        if trial.deviance >= best.deviance:
            break
        best, chosen = trial, kinship.with_lines(lines, share)
    is_evident = estimate.deviance - best.deviance > LINE_DEVIANCE
    return (chosen, best) if is_evident else (kinship, estimate)


def _calibrate(approximation: Approximation, solver: Solver) -> _Calibration:
    """From solves for random markers, and for noise: a variant that relatives do not share."""
    genome = solver.genome
    kinship = solver.kinship
    weighting = kinship.weighting
    probes = genome.panels
    count = probes * PANEL if probes > 1 else PANEL - 1  # A large cohort has one panel in all.
    count = PANEL // 2 if len(genome.samples) >= HUGE_COHORT else count
    rng = Stream.RATIO_VARIANTS.generator(genome.seed)
    chosen = np.sort(rng.choice(len(genome.markers), count, replace=False))
    noise = genome.relationship.dealt(rng.choice([-1.0, 1.0], (probes, len(genome.samples))))
    g = weighting.variants(genome.markers[chosen], genome.samples)
    g = np.vstack([g, weighting.project(weighting.root * noise)])
    folds = np.append(kinship.groups[chosen], np.resize(kinship.groups[chosen], probes))
    exact = dots(g, solver.solve(g, folds, "Calibrating the tests", ROUGH))
    inside = approximation._replace(ratio=0.0).information(g, folds)
    outside = approximation.information(g, folds) - inside
    markers, unshared = slice(count), slice(count, None)
    ratio, unshared_ratio = (
        float((exact - inside)[at].sum() / outside[at].sum()) for at in (markers, unshared)
    )
    approximate = (inside + ratio * outside)[markers]
    errors = (exact[markers] - approximate) / np.maximum(approximate, approximate.mean() * ROUGH)
    return _Calibration(ratio, float(errors.std()), unshared_ratio)
