"""A small cohort of four populations, and the components of a result as an array."""

import numpy as np

from tests.support import Study, imputed, write_fileset, write_table

FST = (0.04, 0.08, 0.12, 0.16)  # Unequal, so that the three components are distinct.


def populations(prefix, n, m, seed):
    """A `Study` whose traits depend on the population, on age, and on v5 and v50."""
    rng = np.random.default_rng(seed)
    origin = rng.integers(len(FST), size=n)
    ancestral = rng.uniform(0.2, 0.8, m)
    p = np.array([rng.beta(ancestral * (1 / f - 1), (1 - ancestral) * (1 / f - 1)) for f in FST])
    genotypes = rng.binomial(2, p[origin]).astype(float)
    genotypes[rng.random((n, m)) < 0.01] = np.nan
    covariates = {"AGE": rng.integers(30, 70, n)}
    signal = imputed(genotypes[:, [5, 50]]) @ [2.0, -2.0] + 0.7 * origin + 0.03 * covariates["AGE"]
    signal -= signal.mean()
    traits = {
        "BINARY": (signal + rng.logistic(size=n) > 0).astype(int),
        "QUANT": np.where(rng.random(n) < 0.1, np.nan, (signal + rng.normal(size=n)).round(6)),
    }
    write_fileset(prefix, genotypes)
    write_table(f"{prefix}.pheno", **traits)
    write_table(f"{prefix}.covar", **covariates)
    return Study(prefix, genotypes, traits, covariates)


def scores(result):
    """(samples, components), from a result of `snpsel.pca`."""
    return np.column_stack([column.to_numpy() for column in result.eigenvec.columns[2:]])


def marker_places(result):
    """Of the loadings' variants, in a fileset from `write_fileset`."""
    return [int(name[1:]) for name in result.loadings["SNP"].to_pylist()]
