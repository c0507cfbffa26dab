"""A trait's mixed model without any variant: fitted, or taken from a file."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.errors import InputError, some
from snpsel.io.formats.null import StoredNull, read_nulls
from snpsel.io.samples import Samples
from snpsel.io.variants import Species, chromosomes, on_autosomes
from snpsel.journal import Journal
from snpsel.methods.mixed.covariance import (
    ROUGH,
    Approximation,
    Solver,
    Weighting,
)
from snpsel.methods.mixed.fit import IMPLAUSIBLE_H2, fit_null, with_ancestry, without_copies
from snpsel.methods.mixed.genome import Genome
from snpsel.stats.krylov import NotConverged
from snpsel.stats.reml import H2

STEADY = 0.02  # The spread of g'Pg about its approximation, up to which that is trusted.
SAME_FIT = 1e-5  # In standard deviations of the residuals. Covariates within it are the same.
BYTES_A_VALUE = 8
ADVICE = "Fit it again without --null, or give the options of the run that wrote it."


@dataclass(frozen=True)
class MixedModel:
    """`covariance` has the notation."""

    stored: StoredNull
    trait: Trait  # Without any copies of samples, and with `stored.ancestry` among its covariates.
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

    def solve_fitted(self, vectors: NDArray, systems: NDArray, task: str) -> NDArray:
        """Pf roughly, for sums f of the variants that each system leaves out.

        Only genome-wide directions precondition it. A component of one region's LD would gather
        the error on that region's variants, whereas otherwise little of it falls on any of them.
        """
        genome = self.genome
        preconditioner = self.approximation._replace(ratio=1.0)
        solver = Solver(
            genome.kinship(self.weighting), self.stored.h2, preconditioner, genome.journal
        )
        with _converging(self.trait):
            return solver.solve(vectors, systems, task, ROUGH)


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
        ids = cohort.samples.take(trait.samples)
        with journal.timed("mixed model"), _converging(trait):
            stored = _checked(null, given, trait, ids) if null else fit_null(trait, ids, genome)
        size = BYTES_A_VALUE * (stored.solved.size + stored.directions.size)
        cohort.features.workers.reserve(size, "the mixed model")
        _report(stored, null, journal)
        _warn(stored, journal)
        own = replace(genome, samples=places[~stored.is_copy]) if stored.is_copy.any() else genome
        trait = with_ancestry(without_copies(trait, stored.is_copy), stored.ancestry)
        systems = _systems(cohort.variants, stored, journal)
        yield MixedModel(stored, trait, Weighting.of(trait), own, systems)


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


def _warn(stored: StoredNull, journal: Journal) -> None:
    if stored.is_copy.any():
        journal.warn(
            f"{stored.is_copy.sum():,} samples repeat another's genotypes and value of "
            f"{stored.trait}, and are left out as copies: {some(stored.ids[1, stored.is_copy])}."
        )
    if stored.h2 >= IMPLAUSIBLE_H2:
        journal.warn(
            f"h2 of {stored.trait} is {stored.h2:.2f}. Unless it is nearly all genetic, relatives "
            "are more alike than genes can make them, and P-values may be too small. Give what "
            "they share, such as a cage or a home, as a covariate."
        )


def _systems(variants: pa.Table, stored: StoredNull, journal: Journal) -> NDArray:
    codes, given = chromosomes(variants)
    of_markers = stored.chromosomes.tolist()
    # Markers lie on autosomes, so no number among them stands for X or Y.
    species = Species.guess([*given, *of_markers])._replace(autosomes=None)
    group = dict(zip(species.named(of_markers), stored.groups.tolist(), strict=True))
    names = species.named(given)
    if group.keys().isdisjoint(names) and on_autosomes(variants).any():
        journal.warn(
            f"Relatedness comes from chromosomes {some(of_markers)}, and the variants lie on "
            f"{some(given)}, so none is left out. If those are the same under other names, that "
            "weakens every test: name them alike."
        )
    return np.array([group.get(name, len(stored.solved) - 1) for name in names])[codes]


def _checked(path: Path, given: dict[str, StoredNull], trait: Trait, ids: Samples) -> StoredNull:
    """The trait's stored model, in the order of its samples, if it was fitted to the same data."""
    if trait.name not in given:
        raise InputError(f"{path} has no model of {trait.name}, only of {some(given)}. {ADVICE}")
    stored = given[trait.name]
    known = Samples(path, *(pa.array(each.tolist(), pa.string()) for each in stored.ids))
    order = ids.places_in(known)
    if len(known) != len(ids) or not np.array_equal(np.sort(order), np.arange(len(ids))):
        raise InputError(
            f"{path} was fitted to other samples: {len(known):,}, of which {(order >= 0).sum():,} "
            f"are among these {len(ids):,}. {ADVICE}"
        )
    is_copy = stored.is_copy[order]
    kept = (np.cumsum(~stored.is_copy) - 1)[order[~is_copy]]
    by_sample = "y", "covariate_fit", "ancestry", "solved", "directions"
    arrays = {name: getattr(stored, name).take(kept, -1) for name in by_sample}
    stored = replace(stored, ids=stored.ids[:, order], is_copy=is_copy, **arrays)
    trait = without_copies(trait, is_copy)
    if stored.family != trait.family.name or not np.array_equal(stored.y, trait.y):
        raise InputError(f"{path} was fitted to another trait called {trait.name}. {ADVICE}")
    residuals = Weighting.of(trait).residuals
    if np.abs(stored.covariate_fit - residuals).max() > SAME_FIT * residuals.std():
        raise InputError(f"{path} was fitted with other covariates. {ADVICE}")
    return stored
