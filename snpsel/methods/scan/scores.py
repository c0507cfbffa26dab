"""The score test of every variant against the covariates' null model (Tsagris et al. 2020).

The null model of the covariates Z is fitted once, with score residuals r and weights W. For a
standardised variant g, as in "Scan" in docs/methods.md,

    U = g'r,    V = g'Wg - g'WZ (Z'WZ)^-1 Z'Wg,    z = U / sqrt(V).

No matrix is solved for a variant. With Z'WZ = LL' (Cholesky), the null fit's `whitener` is
A = L^-1, so that A'A = (Z'WZ)^-1. The *whitened vectors* are the rows of AZ'W, which is
(parameters, samples) and the same for every variant. Their products with g are AZ'Wg, and

    |AZ'Wg|^2 = g'WZ A'A Z'Wg = g'WZ (Z'WZ)^-1 Z'Wg.

So one pass over the genotypes gives U and V: `null_vectors` lays out W, r and AZ'W,
`whitened_sums` takes their products with each g, and `score_variance` subtracts.

For a linear trait W = I, and r is in units of the residual standard deviation. Each of a family's
nuisance parameters adds a row to Z'W, and Z'WZ stands for the whole information.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.cohort.quality import ROUNDING, Alleles, count_alleles, hardy_weinberg_p
from snpsel.cohort.sex import Sexes
from snpsel.cohort.subsets import FREQUENCY_ROUNDING
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import Features
from snpsel.genotypes.rounded import RoundedVectors, can_round
from snpsel.genotypes.sums import SampleVectors, Summary
from snpsel.journal import Journal
from snpsel.methods.design import SplitDesign
from snpsel.methods.missing import (
    CalledSampleCheck,
    Missingness,
    leaking_variants,
    negligible_missing,
)
from snpsel.options.common import CohortOptions
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import Scores, variance_left
from snpsel.stats.fit import COLLINEAR, Fit, Residuals, first_guess, fit
from snpsel.stats.saddlepoint import Strata
from snpsel.stats.shape import PowerSums, ResidualShape

MISFIT = 1.1  # The dispersion, or its inverse, from which a family is said to fit badly.
MISFIT_ERRORS = 4  # Standard errors of the dispersion that are allowed on top of that.
# So that rounding does not fail a variant that is exactly at a filter's threshold.
COUNT_ROUNDING = 1e-6
ROUNDED_Z = 3e-4  # The most that rounded vectors may give a z as a standard deviation.
# The memory of a pass is reckoned by the values in its traits' vectors: one vector for each
# covariate, and a few further ones.
BYTES_PER_VALUE = 24
FURTHER_VECTORS = 4

# For further sums while a block is at hand. It gets the null model, the rows and their columns.
Visit = Callable[[Fit, NDArray, Columns], None]


class SeparationError(InputError):
    """The covariates leave a binary trait nothing to explain."""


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
    INFO = 8
    MULTIALLELIC = 9  # The file does not give its ALTs apart.
    HWE = 10


@dataclass(frozen=True)
class Scan:
    """One trait's score tests. Arrays are (variants,), for standardised variants."""

    trait: Trait
    null: Fit
    columns: Columns
    score: NDArray  # U
    variance: NDArray  # V; NaN where the variant was not tested.
    unexplained: NDArray  # V / g'Wg: the fraction of its variance that the covariates leave.
    skipped: NDArray  # A `Skip`.
    shape: ResidualShape
    missingness: Missingness
    leaks: dict[int, list[int]]  # For a variant, the rows of --condition that leak into its test.
    alleles: Alleles | None = None  # Of a whole scan, for its table.

    def only(self, variants: NDArray) -> "Scan":
        """The variants at these places, which are in ascending order."""
        leaking = np.flatnonzero(np.isin(variants, list(self.leaks))).tolist()
        return replace(
            self,
            columns=self.columns[variants],
            score=self.score[variants],
            variance=self.variance[variants],
            unexplained=self.unexplained[variants],
            skipped=self.skipped[variants],
            missingness=Missingness(*(array[variants] for array in self.missingness)),
            alleles=self.alleles and self.alleles.at(variants),
            leaks={place: self.leaks[int(variants[place])] for place in leaking},
        )

    @cached_property
    def eta(self) -> NDArray:
        """The null model's linear predictor, (samples,)."""
        return self.trait.design().chunk.eta(self.null.coefficients)

    @cached_property
    def strata(self) -> Strata:
        """The null distribution of each sample's residual, for the saddlepoint approximation."""
        x = self.trait.covariates.matrix
        residuals = self.null.residuals(self.trait.design().chunk)
        family = self.null.family
        return Strata.of(family, self.trait.y, x, self.eta, residuals.score, residuals.weight)


class WhitenedSums(NamedTuple):
    """The sums over samples that a trait's score tests need."""

    score: NDArray  # U = g'r, (variants,)
    total: NDArray  # g'Wg, (variants,)
    whitened: NDArray  # AZ'Wg, (variants, parameters)


def null_vectors(
    null: Fit, residuals: list[Residuals], features: Features, samples: NDArray
) -> SampleVectors:
    """The weights W, each trait's r, the whitened vectors AZ'W, and any factors of B.

    The traits share their samples, W and Z. `null` is the last one's model.
    """
    shared = residuals[-1]
    whitened_vectors = shared.mix(null.whitener)  # AZ'W, (parameters, samples)
    vectors = np.vstack([*(each.score for each in residuals), whitened_vectors, shared.factors()])
    return SampleVectors(
        features.spread(shared.weight, samples),
        features.spread(vectors, samples),
        rough=slice(len(residuals), None),
    )


def whitened_sums(
    columns: Columns, vectors: SampleVectors, null: Fit, traits: int
) -> list[WhitenedSums]:
    """For each trait, the products of these variants with the `null_vectors`."""
    (sums,) = columns.score_sums(vectors)  # There is one range, of all the samples.
    return _by_trait(sums, null, traits)


def _by_trait(sums: NDArray, null: Fit, traits: int) -> list[WhitenedSums]:
    total, scores, whitened, coupled = np.split(
        sums, np.cumsum([1, traits, len(null.parameters)]), axis=1
    )
    total = total[:, 0] - np.square(coupled).sum(axis=1)
    return [WhitenedSums(score, total, whitened) for score in scores.T]


def trend_sums(columns: Columns, trait: Trait, residuals: Residuals) -> WhitenedSums:
    """The same for a binary trait without covariates, from counts alone, which is much quicker.

    W is a constant w, and g sums to 0. So U is the sum of g over the cases, and g'Wg = nw.
    """
    cases = Columns.of(columns.features, columns.rows, trait.samples[trait.y == 1]).summary
    score = cases.called * (cases.mean - columns.summary.mean) * columns.scale
    total = residuals.weight.sum() * (columns.summary.sd > 0)
    return WhitenedSums(score, total, np.zeros((len(columns), 1)))


def score_variance(sums: WhitenedSums) -> tuple[NDArray, NDArray]:
    """V, which is NaN for a variant collinear with the covariates, and V / g'Wg."""
    explained = np.square(sums.whitened).sum(axis=1)  # |AZ'Wg|^2 = g'WZ (Z'WZ)^-1 Z'Wg
    return variance_left(sums.total, explained)  # V = g'Wg - explained


def covariate_design(trait: Trait, candidates: Columns) -> SplitDesign:
    """The covariates' model, on this rank alone. The candidates hold just the trait's samples."""
    workers = candidates.features.workers.alone()
    return SplitDesign.of(trait, candidates[:0], candidates, workers)


def filter_variants(
    columns: Columns,
    samples: NDArray,
    controls: NDArray,
    sexes: Sexes,
    variants: pa.Table,
    options: CohortOptions,
) -> tuple[NDArray, Alleles]:
    """The first `Skip` that applies to each variant, (variants,); and what they were judged by.

    The columns were summarised on the `samples`. Hardy-Weinberg's test is of the `controls`.
    """
    called, _, sd, _ = columns.summary
    features = columns.features
    alleles = count_alleles(columns, samples, sexes)
    minor = alleles.minor if features.are_genotypes else np.full(len(columns), np.inf)
    failures = {
        Skip.ALL_MISSING: called == 0,
        Skip.MONOMORPHIC: (sd == 0) | (minor < COUNT_ROUNDING),
        Skip.GENO: alleles.missing > options.geno + ROUNDING,
        Skip.MAC: minor < options.mac - COUNT_ROUNDING,
        Skip.MAF: minor < (options.maf - FREQUENCY_ROUNDING) * alleles.copies,
        Skip.INFO: (alleles.info < options.min_info) & features.are_dosages,
    }
    if options.hwe and features.are_genotypes:
        stored = replace(sexes.stored, workers=features.workers)
        p = hardy_weinberg_p(stored, variants, columns.rows, controls, sexes)
        failures[Skip.HWE] = p < options.hwe
    return np.select(list(failures.values()), list(failures), Skip.NONE).astype(np.uint8), alleles


def scan(
    cohort: Cohort, options: CohortOptions, journal: Journal, visit: Visit | None = None
) -> list[Scan]:
    """Each trait's U and V. One pass serves as many traits as fit in a quarter of the memory."""
    features = cohort.features
    most_covariates = max(len(trait.covariates.matrix) for trait in cohort.traits)
    bytes_each = BYTES_PER_VALUE * features.n * (FURTHER_VECTORS + most_covariates)
    at_once = max(1, features.workers.memory // 4 // bytes_each)
    return [
        result
        for span in spans(len(cohort.traits), at_once)
        for result in _one_pass(cohort.traits[span], cohort, options, journal, visit)
    ]


def _one_pass(
    traits: list[Trait],
    cohort: Cohort,
    options: CohortOptions,
    journal: Journal,
    visit: Visit | None,
) -> list[Scan]:
    """Read the genotypes once for these traits. Each rank takes its own part of the variants."""
    features = cohort.features
    comm = features.workers.comm
    alike = defaultdict(list)  # Linear traits of one design share all vectors but r.
    for trait in traits:
        design = trait.samples.tobytes(), *trait.covariates.terms
        alike[design if trait.family.quadratic else trait.name].append(trait)
    own = comm.own(cohort.rows)
    batches = [_Batch(group, features, own, journal) for group in alike.values()]
    sets = [batch.vectors for batch in batches]
    rounded = RoundedVectors(sets, features) if can_round(features, sets) else None
    keys = [batch.traits[0].samples.tobytes() for batch in batches]
    samples = {key: batch.traits[0].samples for key, batch in zip(keys, batches, strict=True)}
    for part, view, rows in features.views(own):
        summarised = {key: Columns.of(view, rows, each) for key, each in samples.items()}
        by_batch = [summarised[key] for key in keys]
        sums = rounded.score_sums(by_batch) if rounded else []
        for k, (batch, columns) in enumerate(zip(batches, by_batch, strict=True)):
            if rounded:
                batch.add_rounded(part, columns, sums[k], rounded.errors(k))
            else:
                batch.add(part, columns)
            if visit:
                visit(batch.each[0].null, own[part], columns)
        journal.progress("Scanning variants", part.stop, len(own))
    scans = {s.trait.name: s for batch in batches for s in batch.finish(cohort, options)}
    return [scans[trait.name] for trait in traits]


def check_separation(trait: Trait, null: Fit | None = None) -> None:
    """Refuse a binary trait that the covariates' model, fitted here if need be, fully explains."""
    if not trait.is_binary:
        return
    design = trait.design()
    null = null or fit(trait.family, design, first_guess(trait.family, trait.y, len(design.x)))
    if null.loglik > -np.log(2):  # Then no sample is on the wrong side.
        strongest = trait.covariates.terms[np.abs(null.coefficients[1:]).argmax()]
        raise SeparationError(
            f"The covariates, above all {some([strongest])}, tell the cases of {trait.name} from "
            "the controls without fail, which leaves the variants nothing to explain. Choose "
            "others with --covar-name."
        )


def _check_null(trait: Trait, null: Fit, shape: ResidualShape, journal: Journal) -> None:
    """Mistakes that show only once the covariates are fitted."""
    family = trait.family
    check_separation(trait, null)
    if not null.converged:
        journal.warn(
            f"The {family.name} fit of {trait.name} on the covariates did not converge, so its "
            "tests may be wrong. Choose other covariates, or another --family."
        )
    misfit = MISFIT + MISFIT_ERRORS * np.sqrt(2 / null.residual_df)
    if trait.is_binary and shape.dispersion != 1:
        journal.warn(
            f"The covariates have {len(trait.covariates.terms):,} terms for the {null.n:,} samples "
            f"of {trait.name}, as when each matched set is a level. P allows for that, but log "
            f"odds ratios and their errors come out about {shape.dispersion:.2g} times too large."
        )
    elif not 1 / misfit < shape.dispersion < misfit:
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
        self.residuals = self.null.residuals(trait.design().chunk)
        power_sums = PowerSums.of(self.residuals.score, self.residuals.weight)
        self.shape = ResidualShape.of(self.null, power_sums)
        _check_null(trait, self.null, self.shape, journal)
        self.negligible = negligible_missing(self.residuals.score)
        self.conditioned = Columns.of(features, trait.covariates.conditioned_rows, trait.samples)
        self.score, self.variance, self.unexplained = np.empty((3, count))
        self.missingness = Missingness(np.zeros(count, bool), np.ones(count))
        self.leaks: dict[int, list[int]] = {}  # By row.

    @cached_property
    def _check(self) -> CalledSampleCheck:
        return CalledSampleCheck(
            self.null, self.residuals, self.conditioned.features, self.trait.samples
        )

    def add(self, part: slice, rows: NDArray, columns: Columns, sums: WhitenedSums) -> None:
        """Record a block's U and V, and which of its variants need their called samples."""
        variance, unexplained = score_variance(sums)
        self.score[part] = sums.score
        self.variance[part] = variance
        self.unexplained[part] = unexplained
        loadings = sums.whitened @ self.null.whitener  # g'WZ A'A = g'WZ (Z'WZ)^-1
        scores = Scores(sums.score, variance, unexplained, sums.total, loadings)
        self._note_missingness(part, columns, variance, sums.whitened)
        self._note_leaks(rows, columns, scores)

    def _note_missingness(
        self, part: slice, columns: Columns, variance: NDArray, whitened: NDArray
    ) -> None:
        gaps = np.flatnonzero(columns.summary.called < len(self.trait.samples) - self.negligible)
        if len(gaps):
            found = self._check.compare(columns[gaps], variance[gaps], whitened[gaps])
            self.missingness.is_differential[part][gaps] = found.is_differential
            self.missingness.variance_ratio[part][gaps] = found.variance_ratio

    def _note_leaks(self, rows: NDArray, columns: Columns, scores: Scores) -> None:
        null = self.null
        effects = null.coefficients[len(null.coefficients) - len(self.conditioned) :] / null.scale
        leaks = leaking_variants(self.conditioned, effects, columns, scores, self.trait.samples)
        for j in np.flatnonzero(leaks.any(axis=1)):
            self.leaks[int(rows[j])] = self.conditioned.rows[leaks[j]].tolist()

    def finish(
        self, columns: Columns, filtered: NDArray, alleles: Alleles, men_only: NDArray
    ) -> Scan:
        """Join all ranks' results. `filter_variants` gives the middle two; the last are rows."""
        comm = columns.features.workers.comm
        score, variance, unexplained = map(comm.join, (self.score, self.variance, self.unexplained))
        skipped = filtered.copy()
        skipped[(skipped == Skip.NONE) & np.isnan(variance)] = Skip.COLLINEAR
        variance[skipped != Skip.NONE] = np.nan
        missingness = Missingness(*map(comm.join, self.missingness))
        lacks_calls = columns.summary.called < len(self.trait.y)
        missingness.is_differential[np.isin(columns.rows, men_only) & lacks_calls] = True
        leaks = {
            int(np.searchsorted(columns.rows, row)): conditioned
            for part in comm.gather(self.leaks)
            for row, conditioned in part.items()
        }
        return Scan(
            trait=self.trait,
            null=self.null,
            columns=columns,
            score=score,
            variance=variance,
            unexplained=unexplained,
            skipped=skipped,
            shape=self.shape,
            missingness=missingness,
            leaks=leaks,
            alleles=alleles,
        )


class _Batch:
    """Traits with the same samples and weights, which share the products with the covariates."""

    def __init__(
        self, traits: list[Trait], features: Features, rows: NDArray, journal: Journal
    ) -> None:
        self.traits = traits
        self.rows = rows
        self.each = [_TraitSums(trait, features, len(rows), journal) for trait in traits]
        residuals = [each.residuals for each in self.each]
        self.vectors = null_vectors(self.each[-1].null, residuals, features, traits[0].samples)
        self.summary = np.empty((len(Summary._fields), len(rows)))

    def add(self, part: slice, columns: Columns) -> None:
        first = self.traits[0]
        if first.is_binary and len(first.covariates.matrix) == 1 and first.offset is None:
            by_trait = [trend_sums(columns, first, self.each[0].residuals)]
        else:
            by_trait = whitened_sums(columns, self.vectors, self.each[-1].null, len(self.traits))
        self._record(part, columns, by_trait)

    def add_rounded(self, part: slice, columns: Columns, sums: NDArray, errors: NDArray) -> None:
        """From sums with these errors. Where those could show in a z, the sums are taken again.

        The error of V is twice that of the whitened sums, each times its size. Half its share of V
        goes into z.
        """
        first_rough = 1 + len(self.traits)
        variance = np.maximum(sums[:, 0] - np.square(sums[:, first_rough:]).sum(axis=1), COLLINEAR)
        share = np.linalg.norm(sums[:, first_rough:] * errors[first_rough:], axis=1) / variance
        z = np.abs(sums[:, 1:first_rough]).max(axis=1) / np.sqrt(variance)
        error = share * np.maximum(z, 1) + errors[1:first_rough].max() / np.sqrt(variance)
        if len(again := np.flatnonzero((error > ROUNDED_Z) & (columns.summary.sd > 0))):
            (sums[again],) = columns[again].score_sums(self.vectors)
        self._record(part, columns, _by_trait(sums, self.each[-1].null, len(self.traits)))

    def _record(self, part: slice, columns: Columns, by_trait: list[WhitenedSums]) -> None:
        self.summary[:, part] = columns.summary
        for each, sums in zip(self.each, by_trait, strict=True):
            each.add(part, self.rows[part], columns, sums)

    def finish(self, cohort: Cohort, options: CohortOptions) -> list[Scan]:
        summary = Summary(*cohort.features.workers.comm.join(self.summary, axis=1))
        columns = Columns(cohort.features, cohort.rows, summary)
        trait = self.traits[0]
        filtered, counts = filter_variants(
            columns, trait.samples, trait.controls, cohort.sexes, cohort.variants, options
        )
        uncalled = np.flatnonzero(filtered == Skip.ALL_MISSING)
        alleles = cohort.variants["A1"].take(cohort.rows[uncalled]).to_pylist()
        filtered[uncalled[["," in (a1 or "") for a1 in alleles]]] = Skip.MULTIALLELIC
        return [each.finish(columns, filtered, counts, cohort.sexes.y) for each in self.each]
