"""A trait's mixed model without any variant: fitted, or taken from a file."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.background import Background
from snpsel.cohort.cohort import Cohort, Trait
from snpsel.cohort.covariates import Term
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.io.formats.null import StoredNull, read_nulls
from snpsel.io.samples import positions
from snpsel.io.variants import canonical_chromosomes, chromosomes
from snpsel.journal import Journal
from snpsel.methods.mixed.covariance import (
    FOR_TRAIT,
    ROUGH,
    Approximation,
    Kinship,
    Solver,
    Weighting,
)
from snpsel.methods.relatedness.components import PANEL, components
from snpsel.methods.relatedness.markers import FEWEST, choose_markers, for_mixed_model
from snpsel.methods.relatedness.relationship import Relationship
from snpsel.stats.krylov import Eigenpairs, NotConverged, Quadrature, dots, lanczos
from snpsel.stats.reml import H2, heritability
from snpsel.streams import Stream

MOST_GROUPS = 47  # With more chromosomes or scaffolds, several are left out together.
# A small cohort needs more random probes and directions, and can afford them.
SMALL_COHORT = 1e8  # Samples x markers.
SMALL_COHORT_PANELS = 4
LARGE_COHORT = 10_000  # Samples. From here on half a panel of probes is enough.
HUGE_COHORT = 50_000  # And from here on, half a panel of markers to calibrate on.
COMPONENT_STEPS = 4
STEADY = 0.02  # The spread of g'Pg about its approximation, up to which that is trusted.
ANCESTRY_CHI2 = 10.0  # With a binary trait, from which a component becomes a covariate.
# The unevenness up to which a component may be a covariate, and a direction of the approximation.
GENOME_WIDE = 0.2
EVEN = 0.1
SAME_FIT = 1e-5  # In standard deviations of the residuals. Covariates within it are the same.
BYTES_A_VALUE = 8
ADVICE = "Fit it again without --null, or give the options of the run that wrote it."


@dataclass(frozen=True)
class Genome:
    """The markers on some samples. Traits with the same samples share it."""

    background: Background
    samples: NDArray  # As places in the background.
    seed: int
    journal: Journal

    @cached_property
    def markers(self) -> Columns:
        self._check_chromosomes(self.background.rows, fewest=1)
        markers = choose_markers(self.background, self.samples, for_mixed_model)
        self._check_chromosomes(markers.rows, FEWEST)
        return markers

    def _check_chromosomes(self, rows: NDArray, fewest: int) -> None:
        codes, names = self.background.chromosomes
        sizes = np.bincount(codes[rows], minlength=1)
        if len(rows) and (others := len(rows) - sizes.max()) < fewest:
            name = names[sizes.argmax()]
            if not name:
                found = "no chromosomes"
            elif others:
                found = f"too few usable variants ({others}) outside chromosome {name}"
            else:
                found = "variants of one chromosome only"
            raise InputError(
                f"{self.background.name} has {found}, and --mixed measures relatedness from the "
                "other chromosomes than the tested one. Give genome-wide variants with "
                "--grm-bfile, or an earlier fit with --null."
            )

    @cached_property
    def digest(self) -> str:
        """Of the markers' places and allele counts, whichever allele is A1."""
        called, mean, *_ = self.markers.summary
        places = self.background.genotypes.variants["BP"].take(self.markers.rows).to_numpy()
        minor = np.rint(np.minimum(mean, 2 - mean) * called)
        return hashlib.sha256(np.array([places, called, minor], "<i8").tobytes()).hexdigest()

    @cached_property
    def grouping(self) -> tuple[NDArray, NDArray, NDArray]:
        """The markers' chromosomes by name, the group of each, and the group of each marker."""
        codes, names = self.background.chromosomes
        present, of_marker = np.unique(codes[self.markers.rows], return_inverse=True)
        groups = np.arange(len(present)) % MOST_GROUPS
        return np.array(names)[present], groups, groups[of_marker]

    @cached_property
    def relationship(self) -> Relationship:
        return Relationship.of(self.markers, self.samples)

    @property
    def panels(self) -> int:
        return SMALL_COHORT_PANELS if len(self.samples) * len(self.markers) < SMALL_COHORT else 1

    @cached_property
    def components(self) -> Eigenpairs:
        count = min(self.panels * PANEL, len(self.samples) // 4)
        return components(
            self.relationship, max(count, 1), self.seed, self.journal, COMPONENT_STEPS
        )

    @cached_property
    def unevenness(self) -> NDArray:
        """For each component, the share of it that would have to move to be even over the genome.

        That of ancestry is near 0. One region's LD makes a component too, but it is gone as soon as
        that chromosome is left out.
        """
        squares = self.relationship.products(self.components.vectors) ** 2  # (markers, components)
        groups = self.grouping[2]
        shares = np.array([np.bincount(groups, each) / each.sum() for each in squares.T])
        return np.abs(shares - np.bincount(groups) / len(groups)).sum(axis=1) / 2

    def solver(self, weighting: Weighting, h2: float) -> Solver:
        kinship = self.kinship(weighting)
        preconditioner = kinship.approximation(self.components.vectors, h2)
        return Solver(kinship, h2, preconditioner, self.journal)

    def kinship(self, weighting: Weighting) -> Kinship:
        return Kinship(self.relationship, self.grouping[2], weighting)


@dataclass(frozen=True)
class MixedModel:
    """`covariance` has the notation."""

    stored: StoredNull
    trait: Trait  # With `stored.ancestry` among its covariates.
    weighting: Weighting
    genome: Genome
    systems: NDArray  # For each of the cohort's variants, the one that leaves its chromosome out.

    @property
    def approximation(self) -> Approximation:
        return Approximation(self.stored.directions, self.stored.inverses, self.stored.ratio)

    @cached_property
    def can_solve(self) -> bool:
        """Whether the markers are at hand. A job for one chromosome, with --null, lacks them."""
        with suppress(InputError):
            return self.genome.digest == self.stored.markers
        return False

    @cached_property
    def _solver(self) -> Solver:
        return self.genome.solver(self.weighting, self.stored.h2)

    def solve(self, vectors: NDArray, systems: NDArray, task: str, *tolerance: float) -> NDArray:
        with _converging(self.trait):
            return self._solver.solve(vectors, systems, task, *tolerance)


def mixed_models(
    cohort: Cohort, null: Path | None, seed: int, journal: Journal
) -> Iterator[MixedModel]:
    """Each trait's model: that of the file `null`, or else a new fit."""
    given = read_nulls(journal.read(null)) if null else {}
    genome = None
    for trait in cohort.traits:
        _check_family(trait)
        places = cohort.background.places(trait.samples)
        if genome is None or not np.array_equal(genome.samples, places):
            genome = Genome(cohort.background, places, seed, journal)
        ids = cohort.samples.iid.take(trait.samples)
        with journal.timed("mixed model"), _converging(trait):
            stored = _checked(null, given, trait, ids) if null else _fit(trait, ids, genome)
        size = BYTES_A_VALUE * (stored.solved.size + stored.directions.size)
        cohort.features.workers.reserve(size, "the mixed model")
        _report(stored, null, journal)
        trait = _with_ancestry(trait, stored.ancestry)
        systems = _systems(cohort.variants, stored)
        yield MixedModel(stored, trait, Weighting.of(trait), genome, systems)


def _check_family(trait: Trait) -> None:
    if not (trait.is_binary or trait.family.quadratic):
        raise InputError(
            f"--mixed takes a logistic or linear trait, not {trait.family.name}. Give --family "
            "linear, or allow for ancestry with --pcs."
        )


@contextmanager
def _converging(trait: Trait) -> Iterator[None]:
    try:
        yield
    except NotConverged:
        raise InputError(
            f"The mixed model of {trait.name} did not converge. Look for copies of samples, and "
            "leave them out with --remove; or choose other variants with --grm-extract."
        ) from None


def _report(stored: StoredNull, path: Path | None, journal: Journal) -> None:
    facts = {"h2": stored.h2, "markers": stored.marker_count, "spread": stored.spread}
    journal.facts.setdefault("mixed", {})[stored.trait] = facts
    bound = ", the most allowed" if stored.h2 == H2[-1] else ""
    scale = " (on the scale of 0 and 1)" if stored.family == "logistic" else ""
    journal.note(
        f"Mixed model of {stored.trait}{f', from {path}' if path else ''}: h2 "
        f"{stored.h2:.3f}{bound}{scale}, with relatedness from {stored.marker_count:,} variants."
    )


def _systems(variants: pa.Table, stored: StoredNull) -> NDArray:
    codes, given = chromosomes(variants)
    group = dict(zip(stored.chromosomes.tolist(), stored.groups.tolist(), strict=True))
    names = canonical_chromosomes(given, [*given, *group])
    return np.array([group.get(name, len(stored.solved) - 1) for name in names])[codes]


def _with_ancestry(trait: Trait, ancestry: NDArray) -> Trait:
    terms = [Term(f"ancestry {k + 1}") for k in range(len(ancestry))]
    return replace(trait, covariates=trait.covariates.plus(terms, ancestry)) if terms else trait


def _fit(trait: Trait, ids: pa.Array, genome: Genome) -> StoredNull:
    """Estimate h2, solve for the trait in each system, and calibrate the approximation of P."""
    plain = Weighting.of(trait)
    ancestry = _ancestry(plain, genome) if trait.is_binary else np.empty((0, len(ids)))
    weighting = Weighting.of(_with_ancestry(trait, ancestry))
    kinship = genome.kinship(weighting)
    h2 = heritability(_lanczos_steps(kinship, genome), weighting.df)
    solver = genome.solver(weighting, h2)
    approximation = kinship.approximation(genome.components.vectors[genome.unevenness < EVEN], h2)
    ratio, spread = _calibrate(approximation, solver, genome)
    systems = np.arange(kinship.systems)
    y = np.broadcast_to(weighting.y, (len(systems), len(ids)))
    names, groups, _ = genome.grouping
    return StoredNull(
        trait=trait.name,
        family=trait.family.name,
        samples=np.array(ids.to_pylist()),
        y=trait.y,
        covariate_fit=plain.residuals,
        markers=genome.digest,
        marker_count=len(genome.markers),
        h2=h2,
        chromosomes=names,
        groups=groups,
        ancestry=ancestry,
        solved=solver.solve(y, systems, "Leaving each chromosome out", FOR_TRAIT),
        directions=approximation.directions,
        inverses=approximation.inverses,
        ratio=ratio,
        spread=spread,
    )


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


def _checked(path: Path, given: dict[str, StoredNull], trait: Trait, ids: pa.Array) -> StoredNull:
    """The trait's stored model, in the order of its samples, if it was fitted to the same data."""
    if trait.name not in given:
        raise InputError(f"{path} has no model of {trait.name}, only of {some(given)}. {ADVICE}")
    stored = given[trait.name]
    known = pa.array(stored.samples.tolist(), ids.type)
    order = np.arange(len(ids)) if known.equals(ids) else positions(ids, known)
    if len(known) != len(ids) or not np.array_equal(np.sort(order), np.arange(len(ids))):
        raise InputError(
            f"{path} was fitted to other samples: {len(known):,}, of which {(order >= 0).sum():,} "
            f"are among these {len(ids):,}. {ADVICE}"
        )
    by_sample = "samples", "y", "covariate_fit", "ancestry", "solved", "directions"
    stored = replace(stored, **{name: getattr(stored, name).take(order, -1) for name in by_sample})
    if stored.family != trait.family.name or not np.array_equal(stored.y, trait.y):
        raise InputError(f"{path} was fitted to another trait called {trait.name}. {ADVICE}")
    residuals = Weighting.of(trait).residuals
    if np.abs(stored.covariate_fit - residuals).max() > SAME_FIT * residuals.std():
        raise InputError(f"{path} was fitted with other covariates. {ADVICE}")
    return stored
