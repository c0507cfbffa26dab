"""Where men have one copy: X outside its pseudo-autosomal regions, and Y."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.genotypes import Genotypes
from snpsel.genotypes.counts import are_diploid, genotype_counts, look_diploid
from snpsel.genotypes.features import Features
from snpsel.genotypes.haploid import with_haploid_men
from snpsel.io.samples import MALE
from snpsel.io.variants import HUMAN_AUTOSOMES, Species, named_chromosomes
from snpsel.journal import Journal
from snpsel.words import counted

# In GRCh37 or GRCh38, the first region ends by here, and the second starts from here on.
PAR_END = 2_781_479
PAR_START = 154_931_044
EVIDENT_CHI2 = 10.8  # P of 0.001, for a trait's difference between the sexes.
HELD = 0.1  # With less of its variance left by the covariates, sex counts as one of them.


def _none() -> NDArray:
    return np.empty(0, np.intp)


@dataclass(frozen=True)
class Sexes:
    """`x`, `y` and `halved` are rows. Where nobody's sex is known, they are all empty."""

    stored: Features  # The genotypes as the files have them, with one copy counted twice.
    is_man: NDArray  # (samples,)
    x: NDArray = field(default_factory=_none)
    y: NDArray = field(default_factory=_none)
    # Where men count 0 or 1: Y, and X with --xchr-model 1.
    halved: NDArray = field(default_factory=_none)

    @classmethod
    def of(cls, genotypes: Genotypes, rows: NDArray, x_model: int, journal: Journal) -> "Sexes":
        """For these rows. A man is whoever the file of samples says is one."""
        features = genotypes.features
        sex = genotypes.samples.sex
        is_man = np.zeros(features.n, bool) if sex is None else sex == MALE
        species = Species.of(genotypes.variants)
        journal.facts["human_chromosomes"] = species.autosomes == HUMAN_AUTOSOMES
        journal.facts["species"] = species._asdict()
        codes, names = named_chromosomes(genotypes.variants)
        x, y = (rows[(np.array(names) == name)[codes[rows]]] for name in "XY")
        if not len(x) + len(y):
            return cls(features, is_man)
        path = genotypes.samples.path
        if sex is None or not sex.any():
            if len(y) or x_model == 1:
                journal.warn(
                    f"{path} gives nobody's sex, so X and Y are tested as they are stored, in "
                    "everyone. If women have calls on Y, its tests only compare the sexes. Give a "
                    ".fam, .psam or .sample with the sexes, or --keep the men."
                )
            return cls(features, is_man)
        men = np.flatnonzero(is_man)
        if are_diploid(features, y, men):
            journal.warn(f"Most of Y's variants are heterozygous in {path}'s men. Check the sexes.")
        position = genotypes.variants["BP"].to_numpy()[x]
        near_ends = x[(position <= PAR_END) | (position >= PAR_START)]
        x = np.setdiff1d(x, near_ends[look_diploid(genotype_counts(features, near_ends, men))])
        if (unknown := np.count_nonzero(sex == 0)) and (len(y) or x_model == 1):
            journal.warn(
                f"{path} lacks the sex of {counted(unknown, 'sample')}. They count as women."
            )
        if len(y):
            journal.note(f"Y is tested in the {len(men):,} men alone, who count 0 or 1.")
        return cls(features, is_man, x, y, np.union1d(x, y) if x_model == 1 else y)

    def counted(self) -> Features:
        """The genotypes as they are tested."""
        return with_haploid_men(self.stored, self.is_man, self.halved, self.y)

    def warn_of_confounding(
        self, name: str, samples: NDArray, y: NDArray, covariates: NDArray, journal: Journal
    ) -> None:
        """If X is tested, and sex predicts the trait beyond the (columns, samples) covariates."""
        is_man = self.is_man[samples]
        if not len(self.x) or not np.ptp(is_man * 1):
            return
        both = np.array([is_man, y], float)
        both -= np.linalg.lstsq(covariates @ covariates.T, covariates @ both.T)[0].T @ covariates
        (of_sex, crossed), (_, of_trait) = both @ both.T
        is_held = of_sex < HELD * len(y) * is_man.var()
        if not is_held and len(y) * crossed**2 > EVIDENT_CHI2 * of_sex * of_trait:
            journal.warn(
                f"{name} differs by sex, and sex is not a covariate. On X, where the sexes' calls "
                "differ too, that can make false hits. Add sex to --covar."
            )
