"""Which of a cohort's chromosomes are autosomes, where their names alone do not say."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.genotypes.counts import PROBED, are_diploid, genotype_counts
from snpsel.genotypes.features import Features
from snpsel.io.variants import HUMAN_AUTOSOMES, ROMAN, Species, bare_chromosome, chromosomes
from snpsel.journal import Journal

BEYOND_MT = 1_000_000  # No position on an animal's mitochondrion comes near this.
INBRED = 0.25  # Of the heterozygous calls that random mating would give. Inbred lines have fewer.
CALLED_ALIKE = 0.8  # Of the autosomes' calls. Y has fewer, as women lack it.


def with_species(
    variants: pa.Table, features: Features, autosomes: int | None, journal: Journal
) -> pa.Table:
    """The table, marked with what --chr-set, or else the names and calls, say of its species."""
    names = chromosomes(variants)[1]
    species = Species.guess(names) if autosomes is None else declared_species(names, autosomes)
    is_in_doubt = autosomes is None and species == Species() and features.are_genotypes
    if is_in_doubt and (sign := _sign_of_more_autosomes(variants, features)):
        journal.note(f"{sign}: 23 to 26 count as autosomes. If they are not, give --chr-set.")
        species = Species(None)
    if species.x_is_tenth and "X" in map(bare_chromosome, names):
        journal.note("The chromosomes have Roman numerals, so X is the tenth, and an autosome.")
    return species.mark(variants)


def declared_species(names: list[str], autosomes: int) -> Species:
    """That of --chr-set, if these chromosomes can be its own."""
    is_roman = any(bare_chromosome(name) in ROMAN.keys() - {"X"} for name in names)
    species = Species(autosomes, x_is_tenth=is_roman and autosomes >= int(ROMAN["X"]))
    if beyond := [
        given
        for given, name in zip(names, species.named(names), strict=True)
        if name.isdecimal() and int(name) > autosomes
    ]:
        raise InputError(
            f"--chr-set {autosomes} allows chromosomes up to {species.numbers['MT']}, of which the "
            f"last four are X, Y, XY and MT, and there is {some(beyond)}. Correct --chr-set."
        )
    return species


def _sign_of_more_autosomes(variants: pa.Table, features: Features) -> str | None:
    """A sheep's or cotton's 26 are numbered just as PLINK numbers all of a human's chromosomes."""
    codes, names = chromosomes(variants)
    numbers = np.array([int(n) if n.isdecimal() else 0 for n in map(bare_chromosome, names)])
    if numbers.max() <= HUMAN_AUTOSOMES:
        return None
    number = numbers[codes]
    on_24, on_26 = (np.flatnonzero(number == k) for k in (24, 26))
    if len(on_24) and are_diploid(features, on_24, np.arange(features.n)):
        return "Calls on 24 are heterozygous, so it is not Y"
    autosomal = _probe(features, np.flatnonzero((number > 0) & (number <= HUMAN_AUTOSOMES)))
    are_inbred = _are_inbred(autosomal)
    if len(on_24) and len(autosomal):
        is_called_alike = _probe(features, on_24).mean() > CALLED_ALIKE * autosomal.mean()
        if not (are_inbred and is_called_alike):  # Then 24 is unlike the autosomes, as Y is.
            return None
    if (variants["BP"].to_numpy()[on_26] > BEYOND_MT).any():
        return "Chromosome 26 is too long to be MT"
    if are_inbred and HUMAN_AUTOSOMES in numbers:  # An inbred mouse's X may be called 23.
        return "The samples are inbred lines, and so not human"
    return None


def _probe(features: Features, rows: NDArray) -> NDArray:
    """The `genotype_counts` of a few of these rows, evenly spread."""
    return genotype_counts(features, rows[:: 1 + len(rows) // PROBED], np.arange(features.n))


def _are_inbred(counts: NDArray) -> bool:
    """With a and b copies of the two alleles, ab / (a + b - 1) heterozygotes are expected."""
    a, b = 2 * counts[:, 0] + counts[:, 1], 2 * counts[:, 2] + counts[:, 1]
    return bool(counts[:, 1].sum() < INBRED * (a * b / np.maximum(a + b - 1, 1)).sum())
