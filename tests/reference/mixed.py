"""The mixed model by eigendecomposition, with the samples x samples matrices formed in full."""

import numpy as np
from scipy.optimize import minimize_scalar

from tests.support import imputed


def standardised(genotypes):
    g = imputed(genotypes)
    return (g - g.mean(axis=0)) / np.where(g.std(axis=0) > 0, g.std(axis=0), np.inf)


def common(genotypes):
    frequency = np.nanmean(genotypes, axis=0) / 2
    return np.minimum(frequency, 1 - frequency) >= 0.01


def kinship(genotypes):
    x = standardised(genotypes[:, common(genotypes)])
    return x @ x.T / x.shape[1]


def reml(k, y, z):
    """h2, from the likelihood of the contrasts that the covariates z leave."""
    contrasts = np.linalg.qr(z, mode="complete")[0][:, z.shape[1] :]
    values, vectors = np.linalg.eigh(contrasts.T @ k @ contrasts)
    squares = (y @ contrasts @ vectors) ** 2

    def deviance(h2):
        variances = h2 * values + 1 - h2
        return np.log(variances).sum() + len(values) * np.log((squares / variances).sum())

    return minimize_scalar(deviance, bounds=(0, 0.99), method="bounded").x


def precision(k, h2, z):
    """P: the inverse of V, less its projection on z."""
    inverse = np.linalg.inv(h2 * k + (1 - h2) * np.eye(len(k)))
    weighted = inverse @ z
    return inverse - weighted @ np.linalg.solve(z.T @ weighted, weighted.T)


def score_tests(k, h2, y, z, g):
    """Each column of g's effect, standard error and Wald chi-squared, given the columns of z."""
    p = precision(k, h2, z)
    information = np.maximum(((p @ g) * g).sum(axis=0), 1e-9)
    beta = y @ p @ g / information
    variance = (y @ p @ y - beta**2 * information) / (len(y) - z.shape[1] - 1)
    return np.array([beta, np.sqrt(variance / information), beta**2 * information / variance])


def leaving_one_out(genotypes, chromosomes, y, z, h2):
    """`score_tests` of every variant, each against the other chromosomes' kinship."""
    results = np.empty((3, len(chromosomes)))
    is_marker = common(genotypes)
    whole = kinship(genotypes) * is_marker.sum()
    for name in np.unique(chromosomes):
        own = chromosomes == name
        x = standardised(genotypes[:, own & is_marker])
        k = (whole - x @ x.T) / (is_marker & ~own).sum()
        results[:, own] = score_tests(k, h2, y, z, imputed(genotypes[:, own]))
    return results


def given_members(k, h2, y, z, g, members, is_own, tested):
    """The effect and standard error of each `tested` column of g, given the other `members`.

    It is generalised least squares with this kinship. `is_own` marks the columns of the chromosome
    that it leaves out. The other members lower the residual variance by what they take from Py.
    """
    p = precision(k, h2, z)
    x = g[:, members]
    effects = np.linalg.solve(x.T @ p @ x, x.T @ p @ y)
    r = y - x @ effects
    e = y - x @ (effects * is_own[members])
    squares = e @ p @ e * np.sum((p @ r) ** 2) / np.sum((p @ e) ** 2)
    pg = p @ g[:, [*members, *tested]]
    found = []
    for place, j in enumerate(tested, len(members)):
        at = [*np.flatnonzero(np.array(members) != j), place]
        columns = g[:, [*members, *tested]][:, at]
        inverse = np.linalg.inv(columns.T @ pg[:, at])
        beta = (inverse @ pg[:, at].T @ y)[-1]
        left = squares - (j not in members) * beta**2 / inverse[-1, -1]
        found.append([beta, np.sqrt(left / (len(y) - z.shape[1] - len(at)) * inverse[-1, -1])])
    return np.transpose(found)


def gblup(genotypes, y, z, h2):
    """Each variant's effect for one allele, and h2, which is by REML unless it is given."""
    g = np.nan_to_num(genotypes - np.nanmean(genotypes, axis=0))
    scale = np.divide(1, g.std(axis=0), out=np.zeros(g.shape[1]), where=g.std(axis=0) > 0)
    x = g * scale
    k = x @ x.T / np.count_nonzero(scale)
    h2 = reml(k, y, z) if h2 is None else h2
    return h2 / np.count_nonzero(scale) * (x.T @ (precision(k, h2, z) @ y)) * scale, h2
