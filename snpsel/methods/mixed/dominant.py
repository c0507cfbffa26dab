"""Variants that explain nearly all of a linear trait.

What they leave, y'Py - b'Gb, is then a small difference of large numbers, and the error of a solve
swamps it. So it is found from the small residual e of ordinary least squares instead:

    G = g'Pg,    b = b_ols + G^-1 g'Pe,    y'Py given the variants = e'Pe - (g'Pe)'G^-1 g'Pe.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.scan.associations import Associations, Remark
from snpsel.methods.scan.refits import set_effects
from snpsel.stats.families.family import TINY

DOMINANT = 0.9  # The share of y'Py from which variants are fitted in this way.


class CloseFit(NamedTuple):
    gram: NDArray  # G, (variants, variants)
    effects: NDArray  # b, (variants,)
    py: NDArray  # Py given the variants, (samples,)
    left: float  # y'Py given them.


def fit_closely(model: MixedModel, columns: Columns, fold: int) -> CloseFit:
    """Without the markers, the approximation stands in for P."""
    g = model.weighting.variants(columns)
    plain = np.linalg.lstsq(g.T, model.weighting.y)[0]
    vectors = np.vstack([g, model.weighting.y - plain @ g])
    folds = np.full(len(vectors), fold)
    if model.can_solve:
        solved = model.solve(vectors, folds, "Solving for variants")
    else:
        solved = model.approximation.times(vectors, folds)
    gram = g @ solved[:-1].T
    change = np.linalg.lstsq(gram, g @ solved[-1])[0]
    py = solved[-1] - change @ solved[:-1]
    return CloseFit(gram, plain + change, py, max(float(vectors[-1] @ py), TINY))


def dominant_places(result: Associations) -> NDArray:
    """Of those tested on all samples, the variants that explain so much of what was left."""
    df = result.scan.null.residual_df
    is_dominant = result.statistic**2 > df * DOMINANT / (1 - DOMINANT)
    is_dominant &= result.remarks & Remark.CALLED_ONLY == 0
    return np.flatnonzero(is_dominant & result.scan.null.family.quadratic)


def refit_dominant(result: Associations, model: MixedModel) -> None:
    """Write the close fit of each such variant into a scan's results."""
    columns = result.scan.columns
    df = model.weighting.df - 1
    for place in dominant_places(result):
        found = fit_closely(model, columns[[place]], model.folds[columns.rows[place]])
        se = np.sqrt(found.left / df / found.gram[0])
        set_effects(result, [place], found.effects, se, df)
