"""How much of a trait the genotypes could still explain, beyond a selection.

It is the h2 of the model's residuals, from a sample of the variants. A small cohort of relatives or
lines gets REML. In any other, with n samples and M variants, Haseman and Elston's regression gives

    mean z^2 = 1 + n h2 l / M,

where l, the mean LD score, sums a variant's r^2 with all of them. Relatives and ancestry raise that
mean too, and a polygenic model can use those as well.
"""

from dataclasses import replace

import numpy as np

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.sums import SampleVectors
from snpsel.journal import Journal
from snpsel.methods.holdout import predictions
from snpsel.methods.mixed.covariance import Kinship
from snpsel.methods.mixed.exact import MOST_SAMPLES
from snpsel.methods.mixed.iterative import estimate_h2
from snpsel.methods.relatedness.markers import LD_SAMPLES, evenly
from snpsel.methods.scan.scores import Scan, Skip
from snpsel.stats.families import LINEAR
from snpsel.stats.krylov import NotConverged
from snpsel.stats.parameters import Parameters

MOST_VARIANTS = 10_000
MOST_CALLS = 5 * 10**8  # Samples x variants, so that this takes little of a large selection's time.
DECODED = 8  # Of dosages, which are slow to read again, it takes one variant in so many,
FEW_VARIANTS = 200  # or else these.
WEAK = 9.0  # The chi-squared at which the scan's are cut off. Chance then gives a mean of 0.995.
WINDOWS = 4  # In which LD is measured. Together they have an eighth of the variants,
WINDOW = (64, 512)  # within these bounds for each.
EVIDENT = 3  # Standard errors.
MUCH = 0.1  # Of the variance that the covariates leave,
BESIDE = 0.2  # and of what the selection explains.


def unexplained_share(
    scan: Scan,
    trait: Trait,
    selected: Columns,
    parameters: Parameters,
    is_structured: bool,
    seed: int,
) -> tuple[float, bool]:
    """As a share of the variance that the covariates leave; and whether it is evidently much.

    It is 0 without another look at the genotypes, if the `scan` shows no excess of weak signals.
    """
    n = len(trait.y)
    is_tested = scan.skipped == Skip.NONE
    tested = scan.columns[is_tested]
    weak = np.minimum(scan.score[is_tested] ** 2 / scan.variance[is_tested], WEAK)
    by_reml = is_structured and n <= MOST_SAMPLES
    if len(weak) < 2 or not (by_reml or weak.mean() > 1 + np.sqrt(2 / len(weak))):
        return 0.0, False
    alone, mean, _ = predictions(trait, trait, selected, parameters)
    left = min(np.square(trait.y - mean).sum() / np.square(trait.y - alone).sum(), 1)
    if not left > MUCH:
        return 0.0, False
    most = min(MOST_VARIANTS, MOST_CALLS // n)
    if tested.features.are_dosages:
        most = min(most, max(len(tested) // DECODED, FEW_VARIANTS))
    some = tested[evenly(len(tested), most)]
    residual = replace(trait, family=LINEAR, y=trait.y - mean)
    if by_reml:  # A selected variant may stand for a population, so it must be a covariate.
        h2, z = _by_reml(residual.given(selected) if len(selected) else residual, some, seed)
    else:
        h2, z = _by_moments(residual, some, tested)
    share = float(left * h2)
    return share, bool(z > EVIDENT and share > max(MUCH, BESIDE * (1 - left)))


def _by_reml(trait: Trait, some: Columns, seed: int) -> tuple[float, float]:
    """h2, and the root of its likelihood-ratio statistic."""
    kinship = Kinship.of_all(some, trait)
    weighting = kinship.weighting
    try:
        h2, deviance, _ = estimate_h2(kinship, 1, seed, Journal())
    except NotConverged:
        return 0.0, 0.0
    return h2, float(np.sqrt(max(weighting.misfit(np.array(weighting.yy)) - deviance, 0)))


def _by_moments(trait: Trait, some: Columns, tested: Columns) -> tuple[float, float]:
    """h2, and its z. The mean z^2 is that of `some`, and the LD is that of all the `tested`."""
    n = len(trait.y)
    features = some.features
    comm = features.workers.comm
    basis = np.linalg.qr(trait.covariates.matrix.T)[0]
    y = trait.y - basis @ (trait.y @ basis)
    vector = features.spread(y[None] / np.sqrt(y @ y), trait.samples)
    own = some[comm.own_part(len(some))]
    z = comm.join(own.score_sums(SampleVectors(np.zeros(features.n), vector))[0, :, 1])
    excess = np.mean(z**2) - 1

    few = trait.samples[evenly(n, LD_SAMPLES)]
    window = int(np.clip(len(tested) // (WINDOWS * DECODED), *WINDOW))
    edges = np.linspace(0, max(len(tested) - window, 0), 2 * WINDOWS + 1, dtype=int)
    scores = []
    for start in np.unique(edges[1::2]):
        r2 = tested[start : start + window].correlations(few) ** 2
        scores.append((r2 - (1 - r2) / (len(few) - 2)).sum(axis=1).mean())
    independent = len(tested) / max(np.mean(scores), 1)
    error = np.sqrt(2 / independent + 2 / len(some) - 2 / len(tested))
    return float(np.clip(excess * independent / n, 0, 1)), float(excess / error)
