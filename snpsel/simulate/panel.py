"""Haplotype panels, and the one that is made up when there is no reference."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.io.formats.genetic_map import MORGANS_PER_BP, GeneticMap
from snpsel.io.formats.haplotypes import Reference
from snpsel.io.variant_ids import with_ids
from snpsel.io.variants import SCHEMA, chromosomes
from snpsel.kernels.arcs import mark_arcs
from snpsel.kernels.mosaic import WINDOW
from snpsel.kernels.shuffles import shuffled
from snpsel.streams import Stream

AUTOSOME_MB = (  # The lengths of chromosomes 1 to 22.
    *(249, 243, 198, 191, 181, 171, 159, 146, 141, 136, 135),
    *(134, 115, 107, 103, 90, 81, 78, 59, 63, 48, 51),
)
MORGANS_PER_MB = 0.012  # In a human meiosis, on average: 35 Morgans in all.
HAPLOTYPES = 1000
SPACING = 5000  # Base pairs between neighbours, as on an array.
PAGE = 16 * WINDOW  # Sites that are made up together.
PAGES_KEPT = 16  # More than a piece has, since the next may begin on its last page.
BLOCK_SITES = 16  # On average.
CLADES = 7  # In a block.
CIRCLE = 2**16  # Places round a block's circle, so that uint16 arithmetic wraps round it.
# A clade's frequency is LEAST_MAF + MAF_RANGE * Beta(*MAF_SHAPE).
LEAST_MAF = 0.01
MAF_RANGE = 0.49
MAF_SHAPE = (1, 1.3)
# Laplace scales, as fractions of a clade's arc, by which a site's own arc differs from it.
START_JITTER = 0.03
LENGTH_JITTER = 0.04
A1_MAJOR_FRACTION = 0.2  # Of sites.
# The alleles of successive variants, in rotation.
A1_BASES = "AGCTA"
A2_BASES = "GATCC"


@dataclass(frozen=True)
class Chromosome:
    """One chromosome of a panel. Its parts are functions, so it need not exist all at once."""

    sites: int
    haplotypes: int
    morgans: Callable[[], NDArray]  # Of every site.
    variants: Callable[[slice], pa.Table]  # Of some sites. A1 is the allele of a set bit.
    words: Callable[[slice], NDArray]  # Of some windows: (windows, haplotypes).
    stretch: float = 1.0  # How many times as long it is in a meiosis as `morgans` says.


def to_words(alleles: NDArray) -> NDArray:
    """From (sites, haplotypes) to (windows, haplotypes), the first site in the lowest bit."""
    padded = np.zeros((alleles.shape[1], -(-len(alleles) // WINDOW) * WINDOW), np.uint8)
    padded[:, : len(alleles)] = alleles.T
    return np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little").view("<u8").T)


def reference_panel(
    reference: Reference, genetic_map: GeneticMap, variants: int | None, needed: list[str]
) -> list[Chromosome]:
    """All of a reference's sites, or an even spread of them that has the `needed` ones."""
    table = reference.variants
    total = len(table)
    if variants and variants > total:
        raise InputError(f"--variants {variants} is more than the reference's {total:,} sites.")
    named = np.isin(np.arange(total), with_ids(table, pa.array(needed, pa.string())).rows)
    others = np.flatnonzero(~named)
    count = max((variants or total) - named.sum(), 0)
    evenly_spread = others[np.arange(count) * len(others) // max(count, 1)]
    rows = np.union1d(evenly_spread, np.flatnonzero(named))
    codes, names = chromosomes(table)

    def chromosome(own: NDArray) -> Chromosome:
        positions = table["BP"].take(own).to_numpy()
        morgans = genetic_map.morgans(names[codes[own[0]]], positions, len(names) == 1)
        return Chromosome(
            sites=len(own),
            haplotypes=reference.haplotypes,
            morgans=lambda: morgans,
            variants=lambda sites: table.take(own[sites]),
            words=lambda w: to_words(reference.alleles(own[w.start * WINDOW : w.stop * WINDOW])),
        )

    return [chromosome(own) for own in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1)]


def own_panel(variants: int, seed: int) -> list[Chromosome]:
    """The made-up panel: 22 autosomes, with variants in proportion to their lengths.

    Few variants, `SPACING` apart, make a chromosome that would hardly ever recombine. So in a
    meiosis it has the length of the human one, and sibs share as much of it as real ones do.
    """
    ends = np.rint(np.cumsum(AUTOSOME_MB) / sum(AUTOSOME_MB) * variants).astype(int).tolist()
    spacing = min(SPACING, sum(AUTOSOME_MB) * 10**6 // variants)
    return [
        Chromosome(
            sites=end - start,
            haplotypes=HAPLOTYPES,
            morgans=partial(_morgans, end - start, spacing),
            variants=partial(_variants, number, start, spacing),
            words=partial(_words, number, seed),
            stretch=_stretch(number, (end - start) * spacing),
        )
        for number, (start, end) in enumerate(zip([0, *ends], ends, strict=False), 1)
        if end > start
    ]


def _stretch(chromosome: int, base_pairs: int) -> float:
    return AUTOSOME_MB[chromosome - 1] * MORGANS_PER_MB / (base_pairs * MORGANS_PER_BP)


def _morgans(sites: int, spacing: int) -> NDArray:
    return np.arange(1, sites + 1) * spacing * MORGANS_PER_BP


def _variants(chromosome: int, before: int, spacing: int, sites: slice) -> pa.Table:
    index = np.arange(sites.start, sites.stop) + 1
    names = pc.binary_join_element_wise("snp", pa.array(before + index).cast(pa.string()), "")
    turn = (before + index) % len(A1_BASES)
    a1 = pa.array(list(A1_BASES)).take(turn)
    a2 = pa.array(list(A2_BASES)).take(turn)
    return pa.table(
        [pa.repeat(str(chromosome), len(index)), names, index * spacing, a1, a2], schema=SCHEMA
    )


def _words(chromosome: int, seed: int, windows: slice) -> NDArray:
    first = windows.start * WINDOW // PAGE
    per_page = PAGE // WINDOW
    pages = range(first, -(-windows.stop // per_page))
    words = np.concatenate([_page_words(chromosome, seed, page) for page in pages])
    return words[windows.start - first * per_page : windows.stop - first * per_page]


@lru_cache(PAGES_KEPT)
def _page_words(chromosome: int, seed: int, page: int) -> NDArray:
    return _page(Stream.PANEL.generator(seed, chromosome, page))


def _page(rng: np.random.Generator) -> NDArray:
    """One page of alleles in blocks of LD: (windows, haplotypes), with a set bit for A1.

    In each block, the haplotypes stand round a circle and a clade is an arc of it. The carriers of
    a site's minor allele are one of its block's clades, with the arc's ends moved a little.
    """
    block = np.cumsum(rng.random(PAGE) < 1 / BLOCK_SITES)
    blocks = block[-1] + 1
    circle = (np.arange(HAPLOTYPES) * CIRCLE // HAPLOTYPES).astype(np.uint16)
    places = shuffled(circle, blocks, rng)
    clade = block * CLADES + rng.integers(CLADES, size=PAGE)
    length = (LEAST_MAF + MAF_RANGE * rng.beta(*MAF_SHAPE, blocks * CLADES))[clade]
    start = rng.random(blocks * CLADES)[clade] + length * rng.laplace(0, START_JITTER, PAGE)
    length = np.clip(length * (1 + rng.laplace(0, LENGTH_JITTER, PAGE)), LEAST_MAF, 0.5)
    a1_is_major = rng.random(PAGE) < A1_MAJOR_FRACTION
    words = np.zeros((PAGE // WINDOW, HAPLOTYPES), np.uint64)
    mark_arcs(places, block, _on_circle(start), _on_circle(length), words)
    return words ^ to_words(a1_is_major[:, None])


def _on_circle(turns: NDArray) -> NDArray:
    """From fractions of a turn to places round the circle."""
    return (turns * CIRCLE).astype(int).astype(np.uint16)
