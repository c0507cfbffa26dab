"""The best pair of variants, from their Gram matrix."""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import kernel


@kernel
def best_pair(
    gram: NDArray, white: NDArray, z: NDArray, scale: NDArray, least: NDArray, tie: float
) -> tuple[int, int]:
    """The i < j with the greatest chi-squared, z_i^2 + (z_j - r z_i)^2 / (1 - r^2); or -1, -1.

    `gram` is (variants, variants). `white`, (model's variants, variants), is such that
    gram - white' white is the covariance given the model. `z`, `scale` and `least` are (variants,).

    The correlation r is (gram - white' white)[i, j] * scale[i] * scale[j]. A pair counts if
    1 - r^2 is at least least[i] and least[j]. A later pair must be better by the fraction `tie`.
    """
    best = 0.0
    pair = (-1, -1)
    row = np.empty(len(z))
    for i in range(len(z)):
        later = slice(i + 1, len(z))
        products = gram[i, later]
        out = row[later]
        for j in range(len(out)):
            out[j] = products[j]
        for k in range(len(white)):
            factor = white[k, i]
            loadings = white[k, later]
            for j in range(len(out)):
                out[j] -= factor * loadings[j]
        zs = z[later]
        scales = scale[later]
        leasts = least[later]
        for j in range(len(out)):
            r = out[j] * scale[i] * scales[j]
            chi2 = z[i] * z[i] + (zs[j] - r * z[i]) ** 2 / (1 - r * r)
            out[j] = chi2 if 1 - r * r >= max(least[i], leasts[j]) else 0.0
        for j in range(len(out)):
            if out[j] > best * (1 + tie):
                best = out[j]
                pair = (i, i + 1 + j)
    return pair
