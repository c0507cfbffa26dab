"""GBLUP: ridge regression on all variants, with h2 by REML. `covariance` has the notation."""

from itertools import count as counter

import numpy as np
from numpy.typing import NDArray

from snpsel.journal import Journal
from snpsel.methods.mixed.covariance import Kinship
from snpsel.methods.mixed.iterative import MOST_STEPS
from snpsel.stats.krylov import conjugate_gradients, within


def ridge_effects(
    kinship: Kinship, h2: float, is_held_out: NDArray, tolerance: float, journal: Journal
) -> NDArray:
    """(fits, variants): standardised variants' effects on the linear predictor, (h2 / M) X'S Py.

    Each row of `is_held_out`, (fits, samples), marks the samples that one fit does not see.
    """
    weighting = kinship.weighting
    relationship = kinship.relationship
    seen = ~is_held_out
    done = counter(1)

    def times(vectors: NDArray, which: NDArray) -> NDArray:
        journal.progress("Ridge regression", next(done))
        return h2 * seen[which] * kinship.times(weighting.project(vectors)) + (1 - h2) * vectors

    is_solved = within(tolerance, 1 - h2)
    py = conjugate_gradients(times, lambda v, _: v, seen * weighting.y, is_solved, MOST_STEPS)
    sums = relationship.products(weighting.shared * weighting.project(py)).T
    # Those are effects on the weighted trait, whose scale is S / W^1/2 times that of eta.
    scale = weighting.shared @ weighting.root / (weighting.root @ weighting.root)
    return np.ascontiguousarray(sums) * (scale * h2 / len(relationship.levels))
