"""The score test of every variant against the covariates' null model (Tsagris et al. 2020)."""

from collections import defaultdict
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from snpsel.data.cohort import Cohort, Trait
from snpsel.data.features import Columns, Features
from snpsel.data.sums import Probe, Summary
from snpsel.errors import InputError, some
from snpsel.journal import Journal
from snpsel.methods.design import SplitDesign
from snpsel.options.common import CohortOptions
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import variance_left
from snpsel.stats.design import Chunk
from snpsel.stats.fit import Fit, Residuals, first_guess, fit


class Skip(IntEnum):
    """Why a variant has no test."""

    NONE = 0
    ALL_MISSING = 1
    MONOMORPHIC = 2
    GENO = 3
    MAC = 4
    MAF = 5
    COLLINEAR = 6


@dataclass(frozen=True)
class Scan:
    """Of each variant, standardised. `variance` is NaN where it was not tested."""

    trait: Trait
    null: Fit
    columns: Columns
    score: NDArray
    variance: NDArray
    share: NDArray  # Of the variant's variance, the part that the covariates leave.
    skipped: NDArray


def covariate_design(trait: Trait, candidates: Columns) -> SplitDesign:
    """The covariates' model, on this rank alone. The candidates hold just the trait's samples."""
    workers = candidates.features.workers.alone()
    return SplitDesign(
        len(trait.y), trait.y, trait.covariates.matrix, candidates[:0], candidates, workers
    )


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
    bytes_each = 16 * features.n * (4 + max(len(t.covariates.matrix) for t in cohort.traits))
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
    own = cohort.rows[comm.share(len(cohort.rows))]
    batches = [_Batch(group, features, len(own), journal) for group in alike.values()]
    for part, view, rows in features.views(own):
        for batch in batches:
            batch.add(part, view.columns(rows, batch.traits[0].samples))
        journal.progress("Scanning variants", part.stop, len(own))
    scans = {s.trait.name: s for batch in batches for s in batch.finish(cohort, options)}
    return [scans[trait.name] for trait in traits]


def _check_null(trait: Trait, null: Fit, left: Residuals, journal: Journal) -> None:
    """Two mistakes that show only once the covariates are fitted."""
    if trait.is_binary and null.loglik > -np.log(2):  # Then no sample is on the wrong side.
        strongest = trait.covariates.terms[np.abs(null.coefficients[1:]).argmax()]
        raise InputError(
            f"The covariates, above all {some([strongest])}, tell the cases of {trait.name} from "
            "the controls without fail, which leaves the variants nothing to explain. Choose "
            "others with --covar-name."
        )
    if trait.family.name == "poisson":
        dispersion = np.sum(left.score**2 / left.weight) / null.residual_df
        if dispersion > 1.1 + 4 * np.sqrt(2 / null.residual_df):
            journal.warn(
                f"{trait.name} varies {dispersion:.1f} times as much as Poisson counts do, so its "
                "p-values will be too small. Use --family negbin."
            )


class _Batch:
    """Traits with the same samples and weights, and their sums so far."""

    def __init__(
        self, traits: list[Trait], features: Features, count: int, journal: Journal
    ) -> None:
        self.traits, self.nulls = traits, []
        samples, residuals = traits[0].samples, []
        for trait in traits:
            design = covariate_design(trait, features.columns(np.empty(0, int), samples))
            null = fit(trait.family, design, first_guess(trait.family, trait.y, len(design.fixed)))
            left = null.residuals(Chunk(trait.y, design.fixed, design.fixed[:0]))
            _check_null(trait, null, left, journal)
            self.nulls.append(null)
            residuals.append(left.score)
        weight, columns = left.weight, np.vstack([*residuals, left.mix(null.whitener)])
        self.probe = Probe(features.spread(weight, samples), features.spread(columns, samples))
        self.sums = np.empty((6 + len(traits), count))  # Summary, total, explained, scores.

    def add(self, part: slice, columns: Columns) -> None:
        sums, first = columns.moments(self.probe)[0].T, 1 + len(self.traits)
        explained = np.square(sums[first:]).sum(axis=0)
        self.sums[:, part] = [*columns.summary, sums[0], explained, *sums[1:first]]

    def finish(self, cohort: Cohort, options: CohortOptions) -> list[Scan]:
        sums = cohort.features.workers.comm.join(self.sums, axis=1)
        columns = Columns(cohort.features, cohort.rows, Summary(*sums[:4]))
        variance, share = variance_left(sums[4], sums[5])
        skipped = filter_variants(columns, len(self.traits[0].y), options)
        skipped[(skipped == Skip.NONE) & np.isnan(variance)] = Skip.COLLINEAR
        variance[skipped != Skip.NONE] = np.nan
        return [
            Scan(trait, null, columns, score, variance, share, skipped)
            for trait, null, score in zip(self.traits, self.nulls, sums[6:], strict=True)
        ]
