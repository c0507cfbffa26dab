"""A cohort's relatives and duplicates, and the samples that are left without them."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.cohort.background import Background, open_background
from snpsel.cohort.genotypes import Genotypes
from snpsel.cohort.sex import Sexes
from snpsel.cohort.subsets import apply_reasons, choose_variants, describe, sample_subsets
from snpsel.errors import InputError
from snpsel.genotypes.kinship import Genomes, Pairs
from snpsel.journal import Journal
from snpsel.options.common import SubsetOptions
from snpsel.stats.graphs import to_leave_out

FEWEST_VARIANTS = 100
# With fewer variants or chromosomes, even sibs' kinship is often out by a degree.
ENOUGH_VARIANTS = 2000
ENOUGH_CHROMOSOMES = 5
CHANCE_RELATIVES = 0.1  # For each sample. More than this draws a warning.
PRUNED = "--king-cutoff"


def genomes_of(background: Background, samples: NDArray, most: int | None = None) -> Genomes:
    """These samples of the cohort, at all of the background's variants, or so many of them."""
    rows = background.rows[:: -(-len(background.rows) // most) if most else 1]
    return Genomes.of(background.genotypes.features, rows, background.places(samples))


def is_genome_wide(background: Background, fewest: int = ENOUGH_VARIANTS) -> bool:
    features = background.genotypes.features
    if not features.are_genotypes or len(background.rows) < fewest:
        return False
    return len(np.unique(background.chromosomes[0][background.rows])) >= ENOUGH_CHROMOSOMES


def find_relatives(
    background: Background, samples: NDArray, least: float, journal: Journal
) -> Pairs:
    """The pairs of these samples, by their places among them, whose kinship is above `least`."""
    features = background.genotypes.features
    if not features.are_genotypes or len(background.rows) < FEWEST_VARIANTS:
        raise InputError(
            f"Kinship takes genotypes at {FEWEST_VARIANTS} or more variants on autosomes, and "
            f"{background.name} has {len(background.rows) * features.are_genotypes:,}. Give "
            "genome-wide ones."
        )
    if features.ploidy is not None and (features.ploidy[background.rows] > 2).any():
        raise InputError(f"Kinship is of diploids, and {background.name} has polyploid calls.")
    if not is_genome_wide(background):
        journal.warn(
            f"Kinship is very rough here: it takes {ENOUGH_VARIANTS:,} variants on "
            f"{ENOUGH_CHROMOSOMES} chromosomes or more, and {background.name} has fewer."
        )
    with journal.timed("kinship"):
        genomes = genomes_of(background, samples)
        if genomes.are_inbred:
            journal.warn(
                f"The samples are inbred (F = {genomes.inbreeding:.2f}), where KING's measure "
                "fails. So kinship is from a pair's differences, against those of two samples at "
                "random: still 0.5 for duplicates and 0 for the unrelated, but ancestry counts too."
            )
        pairs = genomes.related(least, journal)
        if is_genome_wide(background) and len(pairs.first):
            _warn_of_chance(genomes, least, journal)
    journal.facts["kinship"] = {"variants": len(genomes.rows), "are_inbred": genomes.are_inbred}
    return pairs


def _warn_of_chance(genomes: Genomes, least: float, journal: Journal) -> None:
    noise = genomes.noise()
    if noise and len(genomes.samples) * special.ndtr(-least / noise) > CHANCE_RELATIVES:
        journal.warn(
            f"Kinship is rough here: chance gives it a standard deviation of {noise:.2g}, as few "
            f"of the variants are independent. So some pairs above {least:.3g} are not relatives."
        )


def related_pairs(
    background: Background, samples: NDArray, least: float, journal: Journal
) -> NDArray:
    """The same as (2, pairs), by their places in the cohort."""
    pairs = find_relatives(background, samples, least, journal)
    return samples[np.array([pairs.first, pairs.second], np.intp)]


def pruned(pairs: NDArray, reasons: dict[str, NDArray], worth: NDArray) -> dict[str, NDArray]:
    """The reasons, with one more for those who must go so that no pair is left."""
    is_left = np.zeros(len(worth), bool)
    is_left[apply_reasons(len(worth), reasons)[0]] = True
    return reasons | {PRUNED: to_leave_out(len(worth), pairs[:, is_left[pairs].all(axis=0)], worth)}


def cases_in(genotypes: Genotypes) -> NDArray:
    """For a command without a trait: 1 for those whom the file of samples codes as cases."""
    if genotypes.fam_trait is None:
        return np.zeros(len(genotypes.samples))
    return (np.array(genotypes.fam_trait.cells.to_pylist()) == "2") * 1.0


def choose_samples(
    genotypes: Genotypes, options: SubsetOptions, journal: Journal
) -> tuple[NDArray, dict[str, int]]:
    """For a command that tests nothing: the samples that are left, and why the others are not."""
    samples = genotypes.samples
    rows = np.empty(0, int)
    if options.mind < 1:
        rows = choose_variants(genotypes.variants, options, journal)
    sexes = Sexes.of(genotypes, rows, 2, Journal())
    reasons = sample_subsets(samples, sexes, rows, options, journal)
    kept, left_out = apply_reasons(len(samples), reasons)
    if options.king_cutoff is not None and len(kept):
        background = open_background(genotypes, options, journal)
        pairs = related_pairs(background, kept, options.king_cutoff, journal)
        kept, left_out = apply_reasons(len(samples), pruned(pairs, reasons, cases_in(genotypes)))
    if not len(kept):
        raise InputError(f"No sample is left{describe(left_out)}.")
    journal.note(f"Samples: {len(kept):,} of {len(samples):,} kept{describe(left_out)}.")
    return kept, left_out
