"""How much of a trait the genotypes could still explain, beyond a selection.

Take m variants, evenly spread, and their z for the model's residuals in n samples. If variants
explain the share h2 of those residuals, then as in Haseman and Elston's regression

    mean z^2 = 1 + n h2 l / m,

where l, the mean LD score, sums a variant's r^2 with all of the m. Its standard error is about
sqrt(2 l / m). Relatives and ancestry raise it too, and a polygenic model can use those as well.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.holdout import predictions
from snpsel.methods.relatedness.markers import LD_SAMPLES, LD_WINDOW, evenly
from snpsel.methods.scan.scores import Scan, Skip

MOST_VARIANTS = 20_000
MOST_CALLS = 10**9  # Samples x variants, so that this takes little of a large selection's time.
DECODED = 4  # Of dosages, which are slow to read again, it takes one variant in so many,
FEW_VARIANTS = 2000  # or else these.
WEAK = 9.0  # The chi-squared at which the scan's are cut off. Chance then gives a mean of 0.995.
WINDOWS = 4  # In which LD is measured.
EVIDENT = 3  # Standard errors.
MUCH = 0.1  # Of the variance that the covariates leave,
BESIDE = 0.2  # and of what the selection explains.


def unexplained_share(
    scan: Scan, trait: Trait, selected: Columns, parameters: NDArray
) -> tuple[float, bool]:
    """As a share of the variance that the covariates leave; and whether it is evidently much.

    It is 0 without another look at the genotypes, if the `scan` shows no excess of weak signals.
    """
    n = len(trait.y)
    is_tested = scan.skipped == Skip.NONE
    weak = np.minimum(scan.score[is_tested] ** 2 / scan.variance[is_tested], WEAK)
    if len(weak) < 2 or weak.mean() < 1 + np.sqrt(2 / len(weak)):
        return 0.0, False
    most = min(MOST_VARIANTS, MOST_CALLS // n)
    if scan.columns.features.are_dosages:
        most = min(most, max(len(weak) // DECODED, FEW_VARIANTS))
    some = scan.columns[is_tested][evenly(len(weak), most)]
    before, after = (trait.y - mean for mean in predictions(trait, trait, selected, parameters))
    left = min(after @ after / (before @ before), 1)
    if not left > MUCH:
        return 0.0, False

    features = some.features
    comm = features.workers.comm
    basis = np.linalg.qr(trait.covariates.matrix.T)[0]
    after = after - basis @ (after @ basis)
    vector = features.spread(after[None] / np.sqrt(after @ after), trait.samples)
    own = some[comm.own_part(len(some))]
    z = comm.join(own.score_sums(SampleVectors(np.zeros(features.n), vector))[0, :, 1])
    excess = np.mean(z**2) - 1

    few = trait.samples[evenly(n, LD_SAMPLES)]
    scores = []
    for start in evenly(len(some), WINDOWS) if len(some) > LD_WINDOW else [0]:
        r2 = some[start : start + LD_WINDOW].correlations(few) ** 2
        scores.append((r2 - (1 - r2) / (len(few) - 2)).sum(axis=1).mean())
    independent = len(some) / max(np.mean(scores), 1)
    share = float(left * np.clip(excess * independent / n, 0, 1))
    is_evident = excess > EVIDENT * np.sqrt(2 / independent)
    return share, bool(is_evident and share > max(MUCH, BESIDE * (1 - left)))
