"""The fit of a trait's mixed model, without any variant."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.cohort.covariates import Term
from snpsel.io.formats.null import StoredNull
from snpsel.io.samples import Samples
from snpsel.methods.mixed.copies import find_copies
from snpsel.methods.mixed.covariance import (
    FINE,
    ROUGH,
    TOLERANCE,
    Approximation,
    Kinship,
    Solver,
    Weighting,
)
from snpsel.methods.mixed.genome import Genome
from snpsel.methods.relatedness.components import PANEL
from snpsel.stats.krylov import Quadrature, dots, lanczos
from snpsel.stats.reml import heritability
from snpsel.streams import Stream

LARGE_COHORT = 10_000  # Samples. From here on half a panel of probes is enough.
HUGE_COHORT = 50_000  # And from here on, half a panel of markers to calibrate on.
IMPLAUSIBLE_H2 = 0.95  # From here on, relatives may be more alike than genes can make them.
ANCESTRY_CHI2 = 10.0  # With a binary trait, from which a component becomes a covariate.
# The unevenness up to which a component may be a covariate, and a direction of the approximation.
GENOME_WIDE = 0.2
EVEN = 0.1


def without_copies(trait: Trait, is_copy: NDArray) -> Trait:
    return trait.among(np.flatnonzero(~is_copy)) if is_copy.any() else trait


def with_ancestry(trait: Trait, ancestry: NDArray) -> Trait:
    terms = [Term(f"ancestry {k + 1}") for k in range(len(ancestry))]
    return replace(trait, covariates=trait.covariates.plus(terms, ancestry)) if terms else trait


def fit_null(trait: Trait, ids: Samples, genome: Genome) -> StoredNull:
    """Estimate h2, solve for the trait in each system, and calibrate the approximation of P."""
    is_copy = np.zeros(len(ids), bool)
    ancestry, kinship, h2 = _reml(trait, genome)
    if h2 >= IMPLAUSIBLE_H2 and (is_copy := find_copies(genome, trait.y)).any():
        trait = without_copies(trait, is_copy)
        genome = replace(genome, samples=genome.samples[~is_copy])
        ancestry, kinship, h2 = _reml(trait, genome)
    weighting = kinship.weighting
    solver = genome.solver(weighting, h2)
    approximation = kinship.approximation(genome.components.vectors[genome.unevenness < EVEN], h2)
    ratio, spread = _calibrate(approximation, solver, genome)
    systems = np.arange(kinship.systems)
    y = np.broadcast_to(weighting.y, (len(systems), len(trait.y)))
    tolerance = FINE if genome.panels > 1 else TOLERANCE
    names, groups, _ = genome.grouping
    return StoredNull(
        trait=trait.name,
        family=trait.family.name,
        ids=np.array([ids.fid.to_pylist(), ids.iid.to_pylist()]),
        is_copy=is_copy,
        y=trait.y,
        covariate_fit=Weighting.of(trait).residuals,
        markers=genome.digest,
        marker_count=len(genome.markers),
        h2=h2,
        chromosomes=names,
        groups=groups,
        ancestry=ancestry,
        solved=solver.solve(y, systems, "Leaving each chromosome out", tolerance),
        directions=approximation.directions,
        inverses=approximation.inverses,
        ratio=ratio,
        spread=spread,
    )


def _reml(trait: Trait, genome: Genome) -> tuple[NDArray, Kinship, float]:
    """A binary trait's further covariates, the kinship given all covariates, and h2."""
    none = np.empty((0, len(trait.y)))
    ancestry = _ancestry(Weighting.of(trait), genome) if trait.is_binary else none
    kinship = genome.kinship(Weighting.of(with_ancestry(trait, ancestry)))
    return ancestry, kinship, heritability(_lanczos_steps(kinship, genome), kinship.weighting.df)


def _ancestry(weighting: Weighting, genome: Genome) -> NDArray:
    """The genome-wide components that predict a binary trait.

    As covariates they give each population the weights W of its own risk. With one W for all, a
    variant that is commoner where the risk is high would get too small a variance.
    """
    vectors = genome.components.vectors[genome.unevenness < GENOME_WIDE][:PANEL]
    weighted = weighting.project(weighting.root * vectors)
    predicts = (weighted @ weighting.y) ** 2 > ANCESTRY_CHI2 * dots(weighted, weighted)
    predicts &= dots(weighted, weighted) > ROUGH**2 * (vectors**2 @ weighting.root**2)
    return vectors[predicts]


def _lanczos_steps(kinship: Kinship, genome: Genome) -> Iterator[Quadrature]:
    """For the trait and random probes. The error of h2 is about its SE / sqrt(probes)."""
    weighting = kinship.weighting
    n = len(weighting.y)
    count = PANEL // 2 if n >= LARGE_COHORT else genome.panels * PANEL
    probes = Stream.REML_PROBES.generator(genome.seed).choice([-1.0, 1.0], (count - 1, n))
    start = np.vstack([weighting.y, weighting.project(genome.relationship.dealt(probes))])
    start = start[dots(start, start) > ROUGH**2 * np.append(0, np.ones(count - 1))]
    for done, step in enumerate(lanczos(kinship.times, start), 1):
        genome.journal.progress("Estimating h2", done)
        yield step


def _calibrate(approximation: Approximation, solver: Solver, genome: Genome) -> tuple[float, float]:
    """The approximation's ratio, and the spread about it, from solves for some random markers."""
    kinship = solver.kinship
    count = PANEL // 2 if len(genome.samples) >= HUGE_COHORT else genome.panels * PANEL
    rng = Stream.RATIO_VARIANTS.generator(genome.seed)
    chosen = np.sort(rng.choice(len(genome.markers), count, replace=False))
    g = kinship.weighting.variants(genome.markers[chosen], genome.samples)
    systems = kinship.groups[chosen]
    exact = dots(g, solver.solve(g, systems, "Calibrating the tests", ROUGH))
    inside = approximation._replace(ratio=0.0).information(g, systems)
    outside = approximation.information(g, systems) - inside
    ratio = (exact - inside).sum() / outside.sum()
    approximate = inside + ratio * outside
    errors = (exact - approximate) / np.maximum(approximate, approximate.mean() * ROUGH)
    return float(ratio), float(errors.std())
