"""Gibbs sampling of a block of variants' effects, under a mixture of normals."""

import math

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import kernel

NEGLIGIBLE = -30.0  # A class's log chance, beside the likeliest one's.


@kernel
def sweep(
    gram: NDArray,
    scores: NDArray,
    effects: NDArray,
    used: NDArray,
    variances: NDArray,
    chances: NDArray,
    noise: float,
    uniforms: NDArray,
    normals: NDArray,
    means: NDArray,
    moments: NDArray,
) -> None:
    """Draw each `used` variant's effect given all others, once for each row of `uniforms`.

    `gram` is X'WX, and `scores`, X'r, follow the `effects`. A variant has information d = gram[j,
    j], and without its own effect b the score u = scores[j] + d b. In class k, whose prior has
    variances[k] = v and chances[k], and with `noise` for sigma^2,

        b ~ N(u s, sigma^2 s),  s = v / (sigma^2 + v d),
        P(k) is proportional to chances[k] exp(u^2 s / 2 sigma^2) / sqrt(1 + v d / sigma^2).

    Each effect's conditional mean, averaged over the sweeps, is added to `means`, (variants,).
    `moments`, (classes, classes), gets P(k) P(l) of each variant in the last sweep.
    """
    size, classes, sweeps = len(effects), len(variances), len(uniforms)
    shrink = np.empty((size, classes))
    prior = np.empty((size, classes))
    for j in range(size):
        for k in range(classes):
            shrink[j, k] = variances[k] / (noise + variances[k] * gram[j, j])
            prior[j, k] = chances[k] * math.sqrt(noise / (noise + variances[k] * gram[j, j]))
    chance = np.empty(classes)
    for turn in range(sweeps):
        for j in range(size):
            if not used[j]:
                continue
            u = scores[j] + gram[j, j] * effects[j]
            half = u * u / (2 * noise)
            total = mean = 0.0
            for k in range(classes):  # The last class has the largest variance.
                power = half * (shrink[j, k] - shrink[j, classes - 1])
                chance[k] = prior[j, k] * math.exp(power) if power > NEGLIGIBLE else 0.0
                total += chance[k]
                mean += chance[k] * shrink[j, k]
            means[j] += mean * u / (total * sweeps)
            left = uniforms[turn, j] * total
            drawn = 0
            for k in range(classes):
                left -= chance[k]
                drawn += left > 0
            for k in range(classes if turn == sweeps - 1 else 0):
                share = chance[k] / (total * total)
                for other in range(classes):
                    moments[k, other] += share * chance[other]
            own = shrink[j, min(drawn, classes - 1)]
            new = u * own + math.sqrt(noise * own) * normals[turn, j]
            change = new - effects[j]
            if change != 0:
                effects[j] = new
                row = gram[j]
                for i in range(size):
                    scores[i] -= change * row[i]


@kernel
def take_off(residuals: NDArray, fitted: NDArray, weights: NDArray, most: NDArray) -> None:
    """Subtract weights * fitted from each row of `residuals`, and set `most` to its max |r|."""
    for v in range(len(residuals)):
        row, own = residuals[v], fitted[v]
        for i in range(len(row)):
            row[i] -= weights[i] * own[i]
        bits = row.view(np.int64)  # Their order is that of the sizes, and its maximum vectorises.
        largest = 0
        for i in range(len(bits)):
            largest = max(largest, bits[i] & 0x7FFFFFFFFFFFFFFF)
        most[v] = np.int64(largest).view(np.float64)
