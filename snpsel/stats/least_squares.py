"""Many small least-squares fits of one trait, all at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.stats.fit import COLLINEAR

RIDGE = 1e-12  # As a fraction of a variant's sum of squares. It lets copies be inverted together.


class SmallFits(NamedTuple):
    """Of a collinear model, the effects are zero and the other numbers mean nothing."""

    is_collinear: NDArray  # (models,)
    rss: NDArray  # (models,)
    effects: NDArray  # (models, size)
    loss: NDArray  # (models, size): the rise in RSS if that variant is removed.


def fit_each(x: NDArray, y: NDArray, total: NDArray) -> SmallFits:
    """Regress y, (samples,), on each model's variants X: `x` is (models, size, samples).

    The covariates have been projected out of both, and `total`, (models, size), has the variants'
    sums of squares from before that. With C = (X'X)^-1, the effects are b = C X'y, variant j's loss
    is b_j^2 / C_jj, and the rest of its model leaves 1 / (C_jj total_j) of it unexplained.
    """
    gram = x @ x.swapaxes(1, 2)
    inverse = np.linalg.inv(gram + RIDGE * total[:, None] * np.eye(x.shape[1]))
    variance = np.abs(inverse.diagonal(axis1=1, axis2=2))
    is_collinear = (COLLINEAR * variance * total > 1).any(axis=1)
    effects = (inverse @ (x @ y)[:, :, None])[:, :, 0]
    effects[is_collinear] = 0
    residuals = y - (effects[:, None] @ x)[:, 0]
    rss = np.einsum("mi,mi->m", residuals, residuals)
    return SmallFits(is_collinear, rss, effects, effects**2 / variance)
