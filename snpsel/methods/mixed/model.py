"""A trait's mixed model without any variant: fitted, or taken from a file."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.io.formats.null import StoredNull, read_nulls
from snpsel.io.samples import Samples
from snpsel.io.variants import Species, chromosomes, on_autosomes
from snpsel.journal import Journal
from snpsel.methods.mixed import exact
from snpsel.methods.mixed.covariance import Approximation, Kinship, Weighting
from snpsel.methods.mixed.fit import IMPLAUSIBLE_H2, fit_null, with_ancestry, without_duplicates
from snpsel.methods.mixed.genome import MOST_GROUPS, Genome
from snpsel.methods.mixed.iterative import Iterative
from snpsel.methods.mixed.left_over import HARMFUL, NOTABLE
from snpsel.methods.mixed.mixture import with_mixture
from snpsel.methods.mixed.solver import TOLERANCE, Solver
from snpsel.methods.mixed.witnesses import WITNESSES, other_genomes
from snpsel.methods.relatedness.components import PANEL
from snpsel.methods.relatedness.structure import measure_structure
from snpsel.methods.scan.scores import Scan
from snpsel.parallel.allowance import MIB
from snpsel.parallel.workers import LEAST_FREE
from snpsel.stats.krylov import NotConverged
from snpsel.stats.reml import H2
from snpsel.words import with_error

SAME_FIT = 1e-5  # In standard deviations of the residuals. Covariates within it are the same.
BYTES_A_VALUE = 8
UNRELATED = 0.03  # The most by which the structure test then exceeds 1.
FEW_CASES = 10  # That are expected among a variant's carriers.
EVIDENT = 3.5  # Standard errors.
UNEVEN_WEIGHTS = 0.1  # By which y'y / df may differ from 1, for a binary model of format 1 to hold.


class Earlier(NamedTuple):
    """A file of fitted models."""

    path: Path
    advice: str  # What to do if they are not of this cohort.


@dataclass(frozen=True)
class MixedModel:
    """`covariance` has the notation."""

    stored: StoredNull
    trait: Trait  # Without any duplicate samples, and with `stored.ancestry` among its covariates.
    weighting: Weighting
    genome: Genome
    folds: NDArray  # For each of the cohort's variants, the one that leaves its chromosome out.
    inheritance: NDArray  # For each of them, 0 on an autosome, and else its chromosome's number.
    algebra: type[Solver]
    fitted_by: Solver | None  # That of a new fit, which need not prepare again.

    @property
    def approximation(self) -> Approximation:
        return Approximation(self.stored.directions, self.stored.inverses, self.stored.ratio)

    def may_cluster(self, plain: Scan) -> NDArray:
        """Mark the variants whose carriers have so few cases that one family could decide."""
        is_measured = not np.isnan(self.stored.unshared_ratio)
        expected_cases = plain.variance / np.maximum(plain.columns.max_deviation, 1) ** 2
        applies = self.trait.is_binary and self.stored.has_relatives and is_measured
        return (expected_cases < FEW_CASES) & applies

    @cached_property
    def can_solve(self) -> bool:
        """Whether the markers are at hand. A job for one chromosome, with --null, lacks them."""
        with suppress(InputError):
            return self.genome.digest == self.stored.markers
        return False

    @cached_property
    def kinship(self) -> Kinship:
        stored = self.stored
        return self.genome.kinship(self.weighting).with_lines(stored.lines, stored.line_share)

    @cached_property
    def solver(self) -> Solver:
        return self.fitted_by or self.algebra(self.genome, self.kinship, self.stored.h2)

    def solve(
        self, vectors: NDArray, folds: NDArray, task: str, tolerance: float = TOLERANCE
    ) -> NDArray:
        with _converging(self.trait):
            return self.solver.solve(vectors, folds, task, tolerance)

    def information(self, columns: Columns) -> NDArray:
        """The true g'Pg of these variants of the cohort, each in its own fold."""
        with _converging(self.trait):
            folds = self.folds[columns.rows]
            return self.solver.information(columns, folds, "Solving for variants")


def mixed_models(
    cohort: Cohort, earlier: Earlier | None, prior: str, seed: int, journal: Journal
) -> Iterator[MixedModel]:
    """Each trait's model: the earlier one, or else a new fit."""
    given = read_nulls(journal.read(earlier.path)) if earlier else {}
    genome = None
    for trait in cohort.traits:
        _check_family(trait)
        places = cohort.background.places(trait.samples)
        if genome is None:
            genome = Genome(cohort.background, places, seed, journal)
            _reserve_memory(cohort, genome, given)
        elif not np.array_equal(genome.samples, places):
            genome = replace(genome, samples=places)
        ids = cohort.samples.take(trait.samples)
        solver = None
        with journal.timed("mixed model"), _converging(trait):
            if earlier:
                stored = _checked(earlier, given, trait, ids, genome)
                if stored.prior != prior:
                    raise InputError(
                        f"{earlier.path} was fitted with the {stored.prior} prior, and this run "
                        f"has the {prior} one. {earlier.advice}"
                    )
                algebra = _algebra(genome, trait, stored.solver == exact.Exact.name)
            else:
                algebra = _algebra(genome, trait, _wants_exact(cohort, trait))
                stored, solver = fit_null(trait, ids, genome, algebra)
        own = solver.genome if solver else _without(genome, stored.is_duplicate)
        trait = with_ancestry(without_duplicates(trait, stored.is_duplicate), stored.ancestry)
        if solver and prior == "mixture":
            with journal.timed("mixed model"), _converging(trait):
                stored = with_mixture(stored, trait, solver)
        weighting = Weighting.of(trait, stored.is_pearson)
        _report(stored, earlier.path if earlier else None, journal)
        _warn(stored, weighting, journal)
        folds = _folds(cohort.variants, stored, journal)
        inheritance = _inheritance(cohort.variants)
        yield MixedModel(stored, trait, weighting, own, folds, inheritance, algebra, solver)


def _without(genome: Genome, is_duplicate: NDArray) -> Genome:
    return replace(genome, samples=genome.samples[~is_duplicate]) if is_duplicate.any() else genome


def _reserve_memory(cohort: Cohort, genome: Genome, given: dict[str, StoredNull]) -> None:
    """For every trait's model, and then see that the solves will fit: all before the first fit."""
    background = cohort.background
    chromosomes = len(np.unique(background.chromosomes[0][background.rows]))
    vectors = min(chromosomes, MOST_GROUPS) + 1 + PANEL  # Py in each fold, and the directions.
    size = sum(
        given[trait.name].solved.nbytes + given[trait.name].directions.nbytes
        if trait.name in given
        else (BYTES_A_VALUE * vectors + WITNESSES) * len(trait.y)
        for trait in cohort.traits
    )
    largest = replace(genome, samples=max((trait.samples for trait in cohort.traits), key=len))
    workers = cohort.features.workers
    with workers.borrowing(size + Iterative.working_memory(largest), "the mixed model"):
        pass
    workers.reserve(size, "the mixed model")


def _wants_exact(cohort: Cohort, trait: Trait) -> bool:
    """In unrelated samples of one ancestry, the iterative solver is as right and much quicker."""
    n = len(trait.y)
    if not exact.ALWAYS < n <= exact.MOST_SAMPLES:
        return n <= exact.MOST_SAMPLES
    found = measure_structure(cohort.background, trait.samples, np.ones((1, n)))
    return found is None or found.ratio > 1 + max(UNRELATED, EVIDENT * found.standard_error)


def _algebra(genome: Genome, trait: Trait, wants_exact: bool) -> type[Solver]:
    workers = genome.background.genotypes.features.workers
    lacking = exact.Exact.working_memory(genome) + LEAST_FREE - workers.memory
    if wants_exact and lacking > 0:
        advised = (workers.limit + 2 * lacking) // MIB + 1
        genome.journal.warn(
            f"There is too little memory for the exact mixed model of {trait.name}, so the "
            f"variance of its weaker tests is approximate. Give --memory {advised}M or more."
        )
    return exact.Exact if wants_exact and lacking <= 0 else Iterative


def _inheritance(variants: pa.Table) -> NDArray:
    return np.where(on_autosomes(variants), 0, chromosomes(variants)[0] + 1)


def _check_family(trait: Trait) -> None:
    if not trait.family.takes_mixed_model:
        raise InputError(
            f"--mixed takes a linear, logistic, cox or ordinal trait, not {trait.family.name}. "
            "Give --family linear, or allow for ancestry with --pcs."
        )


@contextmanager
def _converging(trait: Trait) -> Iterator[None]:
    try:
        yield
    except NotConverged:
        raise InputError(
            f"The mixed model of {trait.name} did not converge. Look for duplicate samples, and "
            "leave them out with --remove; or choose other variants with --grm-extract."
        ) from None


def _report(stored: StoredNull, path: Path | None, journal: Journal) -> None:
    journal.facts.setdefault("mixed", {})[stored.trait] = {
        "h2": stored.h2,
        "h2_se": stored.h2_se,
        "markers": stored.marker_count,
        "spread": stored.ratio_error,
        "solver": stored.solver,
        "prior": stored.prior,
        "line_share": stored.line_share,
        "left_over": None if np.isnan(stored.left_over) else stored.left_over,
    }
    bound = ", the most allowed" if stored.h2 == H2[-1] else ""
    scale = " (on the scale of 0 and 1)" if stored.family == "logistic" else ""
    journal.note(
        f"Mixed model of {stored.trait}{f', from {path}' if path else ''}: h2 "
        f"{stored.h2:.3f}{bound}{scale}{with_error(stored.h2_se)}, with relatedness from "
        f"{stored.marker_count:,} variants."
    )
    if stored.line_share:
        journal.note(
            f"The samples are replicates of {len(np.unique(stored.lines)):,} lines. Of that h2, "
            f"{stored.line_share:.0%} is what a line's replicates share beyond those variants."
        )


def _warn(stored: StoredNull, weighting: Weighting, journal: Journal) -> None:
    if stored.is_pearson and abs(weighting.yy / weighting.df - 1) > UNEVEN_WEIGHTS:
        journal.warn(
            f"The mixed model of {stored.trait} is from an earlier snpsel, whose tests are wrong "
            "where covariates all but settle some samples' status, as here. Fit it again, without "
            "--null or --resume."
        )
    if stored.left_over > 1 + np.maximum(NOTABLE, EVIDENT * stored.left_over_error):
        is_harmful = stored.left_over > 1 + HARMFUL
        (journal.warn if is_harmful else journal.note)(
            f"Relatives are more alike in {stored.trait} than the mixed model allows for, so "
            f"P-values are {'' if is_harmful else 'somewhat '}too small: its check gives "
            f"{stored.left_over:.2f}, where 1 is right. "
            f"Give more markers than these {stored.marker_count:,}, or a covariate for what "
            "relatives share; or leave close relatives out with --remove."
        )
    if stored.is_duplicate.any():
        named = some(stored.ids[1, stored.is_duplicate])
        journal.warn(
            f"{stored.is_duplicate.sum():,} samples repeat another's genotypes and value of "
            f"{stored.trait}, and are left out as duplicates: {named}."
        )
    if stored.h2 >= IMPLAUSIBLE_H2:
        journal.warn(
            f"h2 of {stored.trait} is {stored.h2:.2f}. Unless it is nearly all genetic, relatives "
            "are more alike than genes can make them, and P-values may be too small. Give what "
            "they share, such as a cage or a home, as a covariate."
        )


def _folds(variants: pa.Table, stored: StoredNull, journal: Journal) -> NDArray:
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


def _checked(
    earlier: Earlier, given: dict[str, StoredNull], trait: Trait, ids: Samples, genome: Genome
) -> StoredNull:
    """The trait's stored model, in the order of its samples, if it was fitted to the same data."""
    path, advice = earlier
    if trait.name not in given:
        raise InputError(f"{path} has no model of {trait.name}, only of {some(given)}. {advice}")
    stored = given[trait.name]
    known = Samples(path, *(pa.array(each.tolist(), pa.string()) for each in stored.ids))
    order = ids.places_in(known)
    if len(known) != len(ids) or not np.array_equal(np.sort(order), np.arange(len(ids))):
        raise InputError(
            f"{path} was fitted to other samples: {len(known):,}, of which {(order >= 0).sum():,} "
            f"are among these {len(ids):,}. {advice}"
        )
    is_duplicate = stored.is_duplicate[order]
    kept = (np.cumsum(~stored.is_duplicate) - 1)[order[~is_duplicate]]
    by_sample = ["y", "covariate_fit", "witnesses", "ancestry", "solved", "directions"]
    by_sample += ["lines"] * bool(stored.line_share)
    arrays = {name: getattr(stored, name).take(kept, -1) for name in by_sample}
    stored = replace(stored, ids=stored.ids[:, order], is_duplicate=is_duplicate, **arrays)
    trait = without_duplicates(trait, is_duplicate)
    if stored.family != trait.family.name or not np.array_equal(stored.y, trait.y.T):
        raise InputError(f"{path} was fitted to another trait called {trait.name}. {advice}")
    differs = other_genomes(stored.witness_names, stored.witnesses, _without(genome, is_duplicate))
    if differs.any():
        raise InputError(
            f"{path} was fitted when {differs.sum():,} of these samples had other genotypes, such "
            f"as {some(stored.ids[1, ~is_duplicate][differs][:3])}: their IDs have been mixed up, "
            f"or put right. {advice}"
        )
    residuals = Weighting.of(trait).residuals
    if np.abs(stored.covariate_fit - residuals).max() > SAME_FIT * residuals.std():
        raise InputError(f"{path} was fitted with other covariates. {advice}")
    return stored
