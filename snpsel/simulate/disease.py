"""Cases at disease loci with given relative risks.

A case is a person of the population, accepted with a chance in proportion to their risk. That gives
the loci's genotypes, and their flanks, exactly the distribution that the risks imply. Risks
multiply and chromosomes are independent, so each chromosome picks its own people.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.genotypes.packed import Packed
from snpsel.kernels.mosaic import WINDOW
from snpsel.options.simulate import DiseaseLocus
from snpsel.parallel.workers import spans
from snpsel.simulate.genotypes import Copier
from snpsel.simulate.panel import Chromosome
from snpsel.streams import Stream

BATCH = 2**16
LEAST_ACCEPTANCE = 1e-4


@dataclass(frozen=True)
class Placed:
    chromosome: int
    site: int
    locus: DiseaseLocus


def place_loci(panel: list[Chromosome], loci: list[DiseaseLocus]) -> list[Placed]:
    placed = [
        Placed(k, span.start + site, locus)
        for k, chromosome in enumerate(panel if loci else [])
        for span in spans(chromosome.sites, 2**20)
        for names in [chromosome.variants(span)["SNP"]]
        for locus in loci
        for site in pc.indices_nonzero(pc.equal(names, locus.id)).to_pylist()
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
    """The numbers, from `first` on, of `count` people who are cases."""
    rng, accepted = Stream.CASES.generator(int(copier.seed)), [np.empty(0, int)]
    while sum(map(len, accepted)) < count:
        people, chance = np.arange(first, first + BATCH), np.ones(BATCH)
        for each in loci:
            risks = np.array([1, each.locus.heterozygous, each.locus.homozygous])
            chance *= (risks / risks.max())[_genotypes(copier, people, each.site)]
        if chance.mean() < LEAST_ACCEPTANCE:
            raise InputError(
                "The disease loci on one chromosome make cases too rare to draw. "
                "Lower their relative risks, or spread them over more chromosomes."
            )
        accepted.append(people[rng.random(BATCH) < chance])
        first += BATCH
    return np.concatenate(accepted)[:count]


def _genotypes(copier: Copier, people: NDArray, site: int) -> NDArray:
    window = site // WINDOW
    _, calls = next(copier.pieces(people, range(window, window + 1), 0))
    return (
        Packed.of(np.ascontiguousarray(calls), np.array([site % WINDOW]), len(people))
        .values()[0]
        .astype(int)
    )
