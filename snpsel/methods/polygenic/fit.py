"""One trait's polygenic model, from its start by GBLUP to its calibration."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.holdout import shuffled
from snpsel.methods.mixed.covariance import Kinship, Weighting
from snpsel.methods.mixed.gblup import ridge_effects
from snpsel.methods.mixed.genome import panels_for
from snpsel.methods.mixed.iterative import estimate_h2
from snpsel.methods.mixed.solver import ROUGH
from snpsel.methods.mixture.posterior import Posterior
from snpsel.methods.mixture.regression import Regression
from snpsel.methods.relatedness.components import PANEL
from snpsel.methods.relatedness.relationship import Relationship
from snpsel.stats.fit import first_guess, fit
from snpsel.streams import Stream

CHAINS = 2
SMALL_COHORT = 2000  # Samples, under which twice as many chains are run.
FOLDS = 6  # Of a binary trait's cross-validation.
CLOSE = 0.001  # The tolerance of GBLUP, where it is the result and not just a start.
SLOPE_SD = 0.5  # A priori, about 1. It counts only where the samples say little.
# Of each variant and sample: in a chain, with a checkpoint's copies, and in a probe or covariate.
BYTES_IN_A_CHAIN = 160
BYTES_IN_A_VECTOR = 32
BYTES_A_VARIANT = 200


@dataclass(frozen=True)
class Polygenic:
    parameters: (
        NDArray  # Of the covariates, with the intercept, and then the standardised variants.
    )
    h2: float  # Of what the covariates leave. For a binary trait, on the scale of 0 and 1.
    effective_variants: float  # See `Posterior`. With a normal prior it is all of them.
    passes: int
    error: float  # The Monte Carlo share of the score's variance.
    is_settled: bool
    h2_se: float = np.nan  # That of REML's estimate, with either prior.


def fit_polygenic(
    trait: Trait,
    columns: Columns,
    prior: str,
    seed: int,
    resumed: Posterior | None,
    save: Callable[[Posterior], None],
    journal: Journal,
) -> Polygenic:
    """The effects' posterior mean. `save` is called after each pass, with what can be `resumed`."""
    n = len(trait.y)
    whole = 1 if prior == "normal" else CHAINS * (1 + (n < SMALL_COHORT))
    is_held_out = np.vstack([np.zeros((whole, n), bool), _folds(trait, seed)])
    panels = panels_for(n, len(columns))
    vectors = panels * PANEL + len(trait.covariates.matrix)
    size = max(BYTES_IN_A_CHAIN * len(is_held_out), BYTES_IN_A_VECTOR * vectors) * (
        n + len(columns)
    )
    size += BYTES_A_VARIANT * len(columns)
    with columns.features.workers.borrowing(size, "the polygenic model"):
        kinship = Kinship.of_all(columns, trait)
        relationship, weighting = kinship.relationship, kinship.weighting
        h2, _, h2_se = estimate_h2(kinship, panels, seed, journal)
        if not resumed:
            tolerance = CLOSE if prior == "normal" else ROUGH
            effects = ridge_effects(kinship, h2, is_held_out[whole - 1 :], tolerance, journal)
        if prior == "normal":
            parameters = _with_covariates(trait, weighting, relationship, effects, is_held_out)
            return Polygenic(parameters, h2, len(columns), 0, 0.0, True, h2_se)

        regression = Regression.of(
            relationship.levels,
            weighting.residuals,
            weighting.root**2,
            trait.covariates.matrix,
            journal,
        )
        if not (posterior := resumed):
            starts = np.vstack([effects[[0] * (whole - 1)], effects]) / regression.unit
            posterior = Posterior.begin(regression, starts, h2, is_held_out)
        error, is_settled = posterior.settle(regression, seed, journal, lambda: save(posterior))
        means = posterior.means * regression.unit
        effects = np.vstack([means[:whole].mean(axis=0), means[whole:]])
        return Polygenic(
            _with_covariates(trait, weighting, relationship, effects, is_held_out[whole - 1 :]),
            posterior.mean_h2,
            posterior.effective_variants,
            posterior.passes,
            error,
            is_settled,
            h2_se,
        )


def _folds(trait: Trait, seed: int) -> NDArray:
    """(folds, samples): marks those that each holds out. A linear trait needs none."""
    fold = np.argsort(shuffled(trait, Stream.FOLDS.generator(seed))) * FOLDS // len(trait.y)
    return fold == np.arange(FOLDS * trait.is_binary)[:, None]


def _with_covariates(
    trait: Trait,
    weighting: Weighting,
    relationship: Relationship,
    effects: NDArray,
    is_held_out: NDArray,
) -> NDArray:
    """All the model's parameters, from the `effects` of the whole fit and then of each fold.

    A linear trait's covariates are fitted beside the score. A binary trait's effects are right only
    to first order, and its training samples' scores have seen their status. So the risks come from

        logit P(y = 1) = Za + slope * s,

    where s is each sample's score from the fold that held it out, less its regression on Z.
    """
    z = trait.covariates.matrix
    scores = relationship.combinations(effects.T)
    weighted = z * weighting.root**2
    on_covariates = np.linalg.solve(weighted @ z.T, weighted @ scores.T).T
    scores -= on_covariates @ z
    start = first_guess(trait.family, trait.y, len(z))
    slope, score = 1.0, scores[0]
    if trait.is_binary and (sd := (score := (scores * is_held_out).sum(axis=0)).std()):
        free = fit(trait.family, trait.design(score[None] / sd), np.append(start, 0))
        precision = (sd / free.standard_errors[-1]) ** 2
        estimate = free.coefficients[-1] / sd
        slope = max((precision * estimate + SLOPE_SD**-2) / (precision + SLOPE_SD**-2), 0)
    beside = fit(trait.family, replace(trait, offset=slope * score).design(), start)
    return np.append(beside.coefficients - slope * on_covariates[0], slope * effects[0])
