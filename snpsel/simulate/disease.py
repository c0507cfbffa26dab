"""Cases at disease loci with given relative risks.

A case is a person of the population, accepted with a chance in proportion to their risk. That gives
the loci's genotypes, and their flanks, exactly the distribution that the risks imply. Risks
multiply and chromosomes are independent, so each chromosome picks its own people.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.genotypes.packed import Packed
from snpsel.io.variant_ids import with_ids
from snpsel.kernels.mosaic import WINDOW
from snpsel.options.simulate import DiseaseLocus
from snpsel.parallel.workers import spans
from snpsel.simulate.genotypes import Copier
from snpsel.simulate.panel import Chromosome
from snpsel.streams import Stream

PEOPLE_AT_ONCE = 2**16  # Tried as cases. A seed's cases depend on this number.
NAMES_AT_ONCE = 2**20  # Variants whose names are made together, in the search for a locus.
LEAST_ACCEPTANCE = 1e-4  # Below this fraction of people accepted, drawing cases is given up.


@dataclass(frozen=True)
class Placed:
    """A disease locus, with the index of its chromosome in the panel and of its site in that."""

    chromosome: int
    site: int
    locus: DiseaseLocus


def place_loci(panel: list[Chromosome], loci: list[DiseaseLocus]) -> list[Placed]:
    """Find each locus in the panel by its name, which exactly one variant must have."""
    ids = pa.array([locus.id for locus in loci], pa.string())
    placed = [
        Placed(k, span.start + site, locus)
        for k, chromosome in enumerate(panel if loci else [])
        for span in spans(chromosome.sites, NAMES_AT_ONCE)
        for found in [with_ids(chromosome.variants(span), ids).by_name()]
        for locus in loci
        for site in found.get(locus.id, [])
    ]
    for locus in loci:
        if (count := sum(each.locus is locus for each in placed)) != 1:
            example = panel[0].variants(slice(0, 1))["SNP"][0]
            raise InputError(
                f"--disease-locus: {count or 'none'} of the simulated variants are called "
                f"{locus.id!r}. Name exactly one, such as {example}."
            )
    return placed


def draw_cases(copier: Copier, loci: list[Placed], count: int, first: int) -> NDArray:
    """The numbers, from `first` on, of `count` people who are cases, by rejection sampling.

    A person's chance is the product over the loci of their relative risk over the locus's largest.
    """
    rng = Stream.CASES.generator(int(copier.seed))
    accepted = [np.empty(0, int)]
    while sum(map(len, accepted)) < count:
        people = np.arange(first, first + PEOPLE_AT_ONCE)
        chance = np.ones(PEOPLE_AT_ONCE)
        for each in loci:
            risks = np.array([1, each.locus.heterozygous, each.locus.homozygous])
            chance *= (risks / risks.max())[_genotypes(copier, people, each.site)]
        if chance.mean() < LEAST_ACCEPTANCE:
            raise InputError(
                "The disease loci on one chromosome make cases too rare to draw. "
                "Lower their relative risks, or spread them over more chromosomes."
            )
        accepted.append(people[rng.random(PEOPLE_AT_ONCE) < chance])
        first += PEOPLE_AT_ONCE
    return np.concatenate(accepted)[:count]


def _genotypes(copier: Copier, people: NDArray, site: int) -> NDArray:
    """The A1 counts at one site, (people,)."""
    window = site // WINDOW
    _, calls = next(copier.pieces(people, range(window, window + 1), missing_rate=0))
    packed = Packed.of(np.ascontiguousarray(calls), np.array([site % WINDOW]), len(people))
    return packed.values()[0].astype(int)
