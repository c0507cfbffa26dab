"""The greedy step of least squares, from rows of the Gram matrix."""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import kernel


@kernel
def strongest_outsider(
    scores: NDArray, gram: NDArray, row_of: NDArray, members: NDArray, effects: NDArray, tie: float
) -> int:
    """The variant g outside a model with the greatest |g'r|, or the first within `tie` of it.

    g'r = g'y - sum_j b_j g'x_j, over the model's `members` x_j and their `effects` b_j. `scores`
    has g'y, and gram[row_of[j]] has g'x_j, both (variants,).
    """
    products = scores.copy()
    for j in range(len(members)):
        row, effect = gram[row_of[members[j]]], effects[j]
        for g in range(len(products)):
            products[g] -= effect * row[g]
    for member in members:
        products[member] = np.nan  # It fails every comparison.
    best, greatest = 0, -1.0
    for g in range(len(products)):
        if abs(products[g]) > greatest:
            best, greatest = g, abs(products[g])
    for g in range(best):
        if abs(products[g]) >= greatest * (1 - tie):
            return g
    return best
