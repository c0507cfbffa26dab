"""Principal components and thinning for LD, with whole matrices and plain loops."""

import numpy as np

from tests.support import imputed


def eigenpairs(genotypes, count):
    """The leading eigenvalues of PLINK's relationship matrix, and its eigenvectors as columns."""
    p = np.nanmean(genotypes, axis=0) / 2
    x = (imputed(genotypes) - 2 * p) / np.sqrt(2 * p * (1 - p))
    values, vectors = np.linalg.eigh(x @ x.T / x.shape[1])
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def thinned(genotypes, chromosome, r2, window):
    """The variants without a higher r^2 with any that is kept within the window before them."""
    squares = np.corrcoef(genotypes.T) ** 2
    kept = []
    for j in range(genotypes.shape[1]):
        near = [k for k in kept if chromosome[k] == chromosome[j] and j - k <= window]
        if not (squares[j, near] > r2).any():
            kept.append(j)
    return kept
