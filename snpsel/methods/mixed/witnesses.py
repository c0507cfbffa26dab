"""A few markers' calls, by which a stored model tells whether samples still have their genomes.

IDs and allele counts stay the same when a .fam is put in another order, or a swap is mended.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.cohort.background import Background
from snpsel.methods.mixed.genome import Genome
from snpsel.methods.relatedness.markers import evenly

WITNESSES = 64  # So that a file of one chromosome mostly holds two or more.
NO_CALL = -1
# Of calls that differ. Errors of typing or imputing give less; even sibs differ in a third.
DISCORDANT = 0.15
FEWEST_DIFFERENCES = 8  # For one sample to be called another's.
SAME_FREQUENCY = 0.02  # In alleles a sample. Beyond it, the variant at that place is another.


def choose_witnesses(genome: Genome) -> tuple[NDArray, NDArray]:
    """Their names, (witnesses,), and their calls, (witnesses, samples)."""
    rows = genome.markers.rows[evenly(len(genome.markers), WITNESSES)]
    if not genome.markers.features.are_genotypes:
        rows = rows[:0]
    background = genome.background
    return np.array(_names(background, rows), str), _calls(background, rows, genome.samples)


def other_genomes(names: NDArray, then: NDArray, genome: Genome) -> NDArray:
    """Mark the samples whose calls are not those that `choose_witnesses` gave, (samples,)."""
    background = genome.background
    positions = [int(name.split(":")[0]) for name in names]
    is_near = pc.is_in(background.genotypes.variants["BP"], pa.array(positions, pa.int64()))
    rows = np.flatnonzero(is_near.to_numpy())
    place = {name: k for k, name in enumerate(names.tolist())}
    found = dict(zip(rows, _names(background, rows), strict=True))
    rows = np.array([row for row in rows if found[row] in place], int)
    differences = []
    for row, now in zip(rows, _calls(background, rows, genome.samples), strict=True):
        before = then[place[found[row]]]
        both = (before != NO_CALL) & (now != NO_CALL)
        same_allele = [
            calls
            for calls in (now, 2 - now)
            if abs((calls - before)[both].sum()) <= SAME_FREQUENCY * both.sum()
        ]
        if same_allele:
            differences.append(min((both & (calls != before) for calls in same_allele), key=np.sum))
    # Another variant may have a witness's place and frequency by chance, but not most of them.
    if len(differences) < max(2, len(rows) / 2):
        return np.zeros(len(genome.samples), bool)
    count = np.sum(differences, axis=0)
    if min(each.mean() for each in differences) > DISCORDANT:
        return count > 0
    return count >= max(FEWEST_DIFFERENCES, DISCORDANT * len(differences))


def _names(background: Background, rows: NDArray) -> list[str]:
    """By position, as another file may have other IDs. Without a position, the ID must do."""
    codes, chromosomes = background.chromosomes
    variants = background.genotypes.variants.select(["BP", "SNP"]).take(rows).to_pylist()
    return [
        f"{each['BP']}:{chromosomes[code] if each['BP'] else each['SNP']}"
        for each, code in zip(variants, codes[rows], strict=True)
    ]


def _calls(background: Background, rows: NDArray, samples: NDArray) -> NDArray:
    calls = np.empty((len(rows), len(samples)), np.int8)
    for part, values in background.genotypes.features.values(rows):
        calls[part] = np.nan_to_num(np.rint(values[:, samples]), nan=NO_CALL)
    return calls
