"""Which of a cohort's chromosomes are autosomes, where their names alone do not say."""

import numpy as np
import pyarrow as pa

from snpsel.genotypes.counts import are_diploid
from snpsel.genotypes.features import Features
from snpsel.io.variants import bare_chromosome, chromosomes, is_human, with_more_autosomes
from snpsel.journal import Journal


def with_species(
    variants: pa.Table, features: Features, autosomes: int | None, journal: Journal
) -> pa.Table:
    """The table, marked with what --chr-set or the calls say of its chromosomes."""
    if autosomes is not None and autosomes > 22:
        return with_more_autosomes(variants)
    if features.are_genotypes and _is_24_an_autosome(variants, features):
        journal.note("Calls on 24 are heterozygous, so it is not Y: 23 to 26 count as autosomes.")
        return with_more_autosomes(variants)
    return variants


def _is_24_an_autosome(variants: pa.Table, features: Features) -> bool:
    """A sheep's 26 autosomes are numbered just as PLINK numbers all of a human's chromosomes."""
    codes, names = chromosomes(variants)
    is_24 = np.array([bare_chromosome(name) == "24" for name in names])
    if not (is_24.any() and is_human(names)):
        return False
    return are_diploid(features, np.flatnonzero(is_24[codes]), np.arange(features.n))
