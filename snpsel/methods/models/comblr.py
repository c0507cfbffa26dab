"""CombLR: the mean of the Sample Sets' own coefficients (PFBP paper, section 3.5)."""

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.models.partition import Partition
from snpsel.stats.fit import Fit, fit_estimable
from snpsel.stats.parameters import Parameters

SPARSE = 1.0  # A standard error in one set, in units of eta, that rules a local estimate out.
# Samples x parameters of a set. Under the first, threads would only wait for the interpreter. From
# the second, a set is decoded a chunk at a time, and threads share those.
THREADED_FITS = (10_000, 2**22)


def comblr(sets: Partition, variants: list[int], joint: Fit) -> Parameters:
    """For the model of these `variants`, whose fit on all samples is `joint`.

    A set has no say on a coefficient that it cannot estimate, which stays at the joint value there.
    """
    if len(sets.sets) == 1:
        return joint.estimates
    sets.store(variants)
    design = sets.design(variants).loaded()
    max_deviation = sets.problem.max_deviation(variants)
    # Judged by the joint fit, as leaving out just the sets that separate would bias the mean.
    sparse = joint.standard_errors * np.sqrt(len(sets.sets)) * max_deviation > SPARSE
    sparse &= joint.family.ridge > 0
    is_intercept = np.arange(len(sparse)) == 0  # It is always fitted.
    values = len(sets.sets[0]) * len(joint.parameters)
    tiny, large = THREADED_FITS

    def in_set(k: int) -> NDArray:
        """(2, parameters): the set's estimates, and 1 for each that it has a say on."""
        data = sets.local(design, k) if values < large else design.within(sets.ranges[k])
        local = fit_estimable(joint.family, data, joint.parameters, is_intercept | ~sparse)
        if (wild := local.is_unbounded(max_deviation)).any():
            free = is_intercept | ~(sparse | wild)
            local = fit_estimable(joint.family, data, joint.parameters, free)
        return np.array([local.parameters * local.free, local.free])

    own = list(sets.ranges)[sets.grid.column :: sets.grid.columns]
    fits = (sets.workers.map if tiny <= values < large else map)(in_set, own)
    sums = sum(fits, np.zeros((2, len(joint.parameters))))
    totals, votes = sets.workers.comm.sum((sums,))[0]
    mean = np.divide(totals, votes, out=joint.parameters.copy(), where=votes > 0)
    return Parameters.of(joint.family, mean)
