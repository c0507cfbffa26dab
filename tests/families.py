"""Sibships from two populations, made without snpsel's simulators."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from tests.reference.mixed import standardised
from tests.support import write_fileset, write_table

BLOCK = 6  # Variants in LD, which are inherited together.


def sibling_genotypes(rng, families, m, sibs=4, fst=0.05, ld=0.9):
    """(samples, variants), and each sample's population."""
    population = np.arange(families) % 2
    shared = rng.uniform(0.15, 0.85, m // BLOCK) * (1 - fst) / fst
    frequency = rng.beta(shared, (1 - fst) / fst - shared, (2, m // BLOCK)).clip(0.05, 0.95)
    latent = ld * rng.normal(size=(4, families, m // BLOCK, 1))
    latent = latent + np.sqrt(1 - ld**2) * rng.normal(size=(4, families, m // BLOCK, BLOCK))
    parents = latent < ndtri(frequency)[population, :, None]  # Four haplotypes a family.
    which = rng.random((2, sibs, families, m // BLOCK, 1)) < 0.5
    children = np.where(which[0], *parents[:2]) * 1.0 + np.where(which[1], *parents[2:])
    return children.swapaxes(0, 1).reshape(families * sibs, m), population.repeat(sibs)


@dataclass
class Families:
    prefix: Path
    genotypes: np.ndarray
    chromosomes: np.ndarray
    population: np.ndarray
    age: np.ndarray
    background: np.ndarray  # A polygenic value, a shift between populations, age and noise.

    @property
    def z(self):
        return np.column_stack([np.ones(len(self.age)), self.age])

    def options(self, folder, y, genotypes=None, **more):
        """For --mixed on this trait, and perhaps on changed genotypes."""
        prefix = self.prefix
        if genotypes is not None:
            prefix = write_fileset(folder / "changed", genotypes, chromosome=self.chromosomes)
        traits = y if isinstance(y, dict) else {"Y": y}
        return {
            "bfile": prefix,
            "pheno": write_table(folder / "traits.tsv", **traits),
            "pheno_name": ",".join(traits),
            "covar": f"{self.prefix}.covar",
            "mixed": True,
        } | more


def make_families(prefix, families=200, m=2400, seed=0):
    """Eight chromosomes. The polygenic value comes from the odd ones."""
    rng = np.random.default_rng(seed)
    genotypes, population = sibling_genotypes(rng, families, m)
    numbers = 1 + 8 * np.arange(m) // m
    polygenic = standardised(genotypes) @ (rng.normal(size=m) * (numbers % 2))
    age = rng.integers(30, 70, len(genotypes))
    noise = rng.normal(size=len(age))
    background = 0.7 * (polygenic / polygenic.std() + noise + population) + 0.02 * age
    write_fileset(prefix, genotypes, chromosome=numbers.astype(str))
    write_table(f"{prefix}.covar", AGE=age)
    return Families(prefix, genotypes, numbers.astype(str), population, age, background)
