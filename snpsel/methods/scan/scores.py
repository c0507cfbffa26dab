"""The score test of every variant against the covariates' null model (Tsagris et al. 2020)."""

from collections import defaultdict
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import Features
from snpsel.genotypes.sums import SampleVectors, Summary
from snpsel.journal import Journal
from snpsel.methods.design import SplitDesign
from snpsel.methods.missing import (
    CalledSampleCheck,
    Imbalance,
    leaking_variants,
    negligible_missing,
)
from snpsel.options.common import CohortOptions
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import scores_from_sums
from snpsel.stats.fit import Fit, first_guess, fit
from snpsel.stats.saddlepoint import Strata
from snpsel.stats.shape import PowerSums, ResidualShape

MISFIT = 1.1  # The dispersion, or its inverse, from which a family is said to fit badly.


class Skip(IntEnum):
    """Why a variant has no test."""

    NONE = 0
    ALL_MISSING = 1
    MONOMORPHIC = 2
    GENO = 3
    MAC = 4
    MAF = 5
    COLLINEAR = 6
    CONSTANT_TRAIT = 7  # Among the samples that have a call.


@dataclass(frozen=True)
class Scan:
    """Of each variant, standardised. `variance` is NaN where it was not tested."""

    trait: Trait
    null: Fit
    columns: Columns
    score: NDArray
    variance: NDArray
    unexplained: NDArray  # Of the variant's variance, the part that the covariates leave.
    skipped: NDArray
    shape: ResidualShape
    imbalance: Imbalance
    leaks: dict[int, list[int]]  # For a variant, the rows of --condition that leak into its test.

    @cached_property
    def eta(self) -> NDArray:
        """The null model's linear predictor, (samples,)."""
        return self.trait.design().chunk.eta(self.null.coefficients)

    @cached_property
    def strata(self) -> Strata:
        x = self.trait.covariates.matrix
        left = self.null.residuals(self.trait.design().chunk)
        return Strata.of(self.null.family, self.trait.y, x, self.eta, left.score, left.weight)


def covariate_design(trait: Trait, candidates: Columns) -> SplitDesign:
    """The covariates' model, on this rank alone. The candidates hold just the trait's samples."""
    workers = candidates.features.workers.alone()
    return SplitDesign.of(trait, candidates[:0], candidates, workers)


def filter_variants(columns: Columns, n: int, options: CohortOptions) -> NDArray:
    called, mean, sd, _ = columns.summary
    minor = (
        np.minimum(mean, 2 - mean) if columns.features.are_genotypes else np.full(len(mean), np.inf)
    )
    failures = {
        Skip.ALL_MISSING: called == 0,
        Skip.MONOMORPHIC: sd == 0,
        Skip.GENO: n - called > options.geno * n + 1e-6,
        Skip.MAC: minor * np.maximum(called, 1) < options.mac - 1e-6,
        Skip.MAF: minor / 2 < options.maf - 1e-12,
    }
    return np.select(list(failures.values()), list(failures), Skip.NONE).astype(np.uint8)


def scan(cohort: Cohort, options: CohortOptions, journal: Journal) -> list[Scan]:
    """One pass over the genotypes serves as many traits as memory allows."""
    features = cohort.features
    bytes_each = 24 * features.n * (4 + max(len(t.covariates.matrix) for t in cohort.traits))
    at_once = max(1, features.workers.memory // 4 // bytes_each)
    return [
        result
        for span in spans(len(cohort.traits), at_once)
        for result in _one_pass(cohort.traits[span], cohort, options, journal)
    ]


def _one_pass(
    traits: list[Trait], cohort: Cohort, options: CohortOptions, journal: Journal
) -> list[Scan]:
    features, comm = cohort.features, cohort.features.workers.comm
    alike = defaultdict(list)  # Linear traits on the same samples share all columns but one.
    for trait in traits:
        alike[trait.samples.tobytes() if trait.family.quadratic else trait.name].append(trait)
    own = cohort.rows[comm.own_part(len(cohort.rows))]
    batches = [_Batch(group, features, own, journal) for group in alike.values()]
    for part, view, rows in features.views(own):
        for batch in batches:
            batch.add(part, Columns.of(view, rows, batch.traits[0].samples))
        journal.progress("Scanning variants", part.stop, len(own))
    scans = {s.trait.name: s for batch in batches for s in batch.finish(cohort, options)}
    return [scans[trait.name] for trait in traits]


def _check_null(trait: Trait, null: Fit, shape: ResidualShape, journal: Journal) -> None:
    """Mistakes that show only once the covariates are fitted."""
    family = trait.family
    if trait.is_binary and null.loglik > -np.log(2):  # Then no sample is on the wrong side.
        strongest = trait.covariates.terms[np.abs(null.coefficients[1:]).argmax()]
        raise InputError(
            f"The covariates, above all {some([strongest])}, tell the cases of {trait.name} from "
            "the controls without fail, which leaves the variants nothing to explain. Choose "
            "others with --covar-name."
        )
    if not null.converged:
        journal.warn(
            f"The {family.name} fit of {trait.name} on the covariates did not converge, so its "
            "tests may be wrong. Choose other covariates, or another --family."
        )
    misfit = MISFIT + 4 * np.sqrt(2 / null.residual_df)
    if not 1 / misfit < shape.dispersion < misfit:
        instead = family.instead if shape.dispersion > 1 else "--family linear"
        journal.warn(
            f"{trait.name} varies {shape.dispersion:.2g} times as much as --family {family.name} "
            f"expects. P and SE allow for that, but a family that fits has more power: use "
            f"{instead}."
        )


class _TraitSums:
    """One trait's null model, and its results so far for this rank's variants."""

    def __init__(self, trait: Trait, features: Features, count: int, journal: Journal) -> None:
        design = covariate_design(trait, Columns.of(features, np.empty(0, int), trait.samples))
        start = first_guess(trait.family, trait.y, len(design.fixed))
        self.trait = trait
        self.null = fit(trait.family, design, start)
        self.left = self.null.residuals(trait.design().chunk)
        self.shape = ResidualShape.of(self.null, PowerSums.of(self.left.score, self.left.weight))
        _check_null(trait, self.null, self.shape, journal)
        self.negligible = negligible_missing(self.left.score)
        self.conditioned = Columns.of(features, trait.covariates.conditioned_rows, trait.samples)
        self.score, self.variance, self.unexplained = np.empty((3, count))
        self.imbalance = Imbalance(np.zeros(count, bool), np.ones(count))
        self.leaks: dict[int, list[int]] = {}  # By row.

    @cached_property
    def _check(self) -> CalledSampleCheck:
        return CalledSampleCheck(
            self.null, self.left, self.conditioned.features, self.trait.samples
        )

    def add(
        self, part: slice, rows: NDArray, columns: Columns, sums: tuple[NDArray, NDArray, NDArray]
    ) -> None:
        """`sums` are a block's U, g'Wg and whitened g'WZ."""
        samples, null = self.trait.samples, self.null
        scores = scores_from_sums(null, *sums)
        self.score[part] = scores.score
        self.variance[part] = scores.variance
        self.unexplained[part] = scores.unexplained
        gaps = np.flatnonzero(columns.summary.called < len(samples) - self.negligible)
        if len(gaps):
            found = self._check.compare(columns[gaps], scores.variance[gaps], sums[2][gaps])
            self.imbalance.is_unlike[part][gaps] = found.is_unlike
            self.imbalance.variance_ratio[part][gaps] = found.variance_ratio
        effects = null.parameters[len(null.parameters) - len(self.conditioned) :] / null.scale
        leaks = leaking_variants(self.conditioned, effects, columns, scores, samples)
        for j in np.flatnonzero(leaks.any(axis=1)):
            self.leaks[int(rows[j])] = self.conditioned.rows[leaks[j]].tolist()

    def finish(self, columns: Columns, filtered: NDArray) -> Scan:
        comm = columns.features.workers.comm
        score, variance, unexplained = map(comm.join, (self.score, self.variance, self.unexplained))
        skipped = filtered.copy()
        skipped[(skipped == Skip.NONE) & np.isnan(variance)] = Skip.COLLINEAR
        variance[skipped != Skip.NONE] = np.nan
        imbalance = Imbalance(*map(comm.join, self.imbalance))
        leaks = {
            int(np.searchsorted(columns.rows, row)): conditioned
            for part in comm.gather(self.leaks)
            for row, conditioned in part.items()
        }
        tests = score, variance, unexplained, skipped
        return Scan(self.trait, self.null, columns, *tests, self.shape, imbalance, leaks)


class _Batch:
    """Traits with the same samples and weights, which share the products with the covariates."""

    def __init__(
        self, traits: list[Trait], features: Features, rows: NDArray, journal: Journal
    ) -> None:
        self.traits, self.rows = traits, rows
        self.each = [_TraitSums(trait, features, len(rows), journal) for trait in traits]
        last, samples = self.each[-1], traits[0].samples
        residuals = [each.left.score for each in self.each]
        vectors = np.vstack([*residuals, last.left.mix(last.null.whitener)])
        self.sample_vectors = SampleVectors(
            features.spread(last.left.weight, samples), features.spread(vectors, samples)
        )
        self.summary = np.empty((len(Summary._fields), len(rows)))

    def add(self, part: slice, columns: Columns) -> None:
        total, scores, white = np.split(
            columns.score_sums(self.sample_vectors)[0], [1, 1 + len(self.traits)], axis=1
        )
        self.summary[:, part] = columns.summary
        for each, score in zip(self.each, scores.T, strict=True):
            each.add(part, self.rows[part], columns, (score, total[:, 0], white))

    def finish(self, cohort: Cohort, options: CohortOptions) -> list[Scan]:
        summary = Summary(*cohort.features.workers.comm.join(self.summary, axis=1))
        columns = Columns(cohort.features, cohort.rows, summary)
        filtered = filter_variants(columns, len(self.traits[0].y), options)
        return [each.finish(columns, filtered) for each in self.each]
