"""snpsel simulate phenotype."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.background import open_background
from snpsel.cohort.genotypes import Genotypes, open_genotypes
from snpsel.cohort.regions import on_some_chromosomes
from snpsel.errors import InputError
from snpsel.jobs.job import running
from snpsel.journal import Journal
from snpsel.methods.relatedness.components import components
from snpsel.methods.relatedness.markers import choose_markers, for_components
from snpsel.methods.relatedness.relationship import Relationship
from snpsel.options.common import GenotypeOptions, split_names
from snpsel.options.simulate import PhenotypeOptions
from snpsel.simulate.pedigree import labelled_populations
from snpsel.simulate.phenotype import simulate_phenotype

LEAST_SAMPLES = 3  # With fewer, no noise is both centred and uncorrelated with the genetic part.
EFFECT_DIGITS = 10


def run(options: PhenotypeOptions, journal: Journal) -> dict[str, Any]:
    with running("simulate phenotype", options, journal) as job:
        fileset = GenotypeOptions(bfile=options.bfile, chr_set=options.chr_set)
        source = open_genotypes(fileset, job.workers, journal)
        if len(source.samples) < LEAST_SAMPLES:
            raise InputError(
                f"{source.samples.path} has too few samples for a trait. It takes {LEAST_SAMPLES}."
            )
        # PLINK marks a variant as excluded by a negative position.
        usable = source.variants["BP"].to_numpy() >= 0
        if wanted := split_names(options.causal_chr):  # type: ignore[arg-type]
            usable &= on_some_chromosomes(source.variants, wanted, "--causal-chr")
        ancestry = _ancestry(source, options, journal) if options.population_h2 else None
        trait = simulate_phenotype(source.features, np.flatnonzero(usable), ancestry, options)
        ids = {"FID": source.samples.fid, "IID": source.samples.iid}
        values = {
            "BINARY": trait.is_case + 1,
            "QUANT": trait.quantitative,
            "GENETIC": trait.genetic,
            "TIME": trait.time,
            "EVENT": trait.is_event.astype(int),
            "GRADE": trait.grade,
        }
        job.write_table("pheno", pa.table(ids | values))
        truth = source.variants.take(trait.causal).select(["SNP", "A1"])
        truth = truth.append_column("EFFECT", pa.array(trait.effects))
        job.write_table("truth.tsv", truth, digits=EFFECT_DIGITS)
        if trait.covariates:
            job.write_table("covar", pa.table(ids | trait.covariates))
        cases = int(trait.is_case.sum())
        journal.note(
            f"Simulated a trait with {len(trait.causal):,} causal variants and h2 "
            f"{trait.genetic.var():.3f}: {cases:,} cases and {len(trait.is_case) - cases:,} "
            "controls."
        )
    return job.record


def _ancestry(source: Genotypes, options: PhenotypeOptions, journal: Journal) -> NDArray:
    """(samples,): the population's number in the FID, or else the leading principal component."""
    numbers = labelled_populations(source.samples.fid)
    if numbers is not None:
        journal.note(f"The trait shifts between the FIDs' {len(np.unique(numbers)):,} populations.")
        return numbers
    journal.note("The FIDs name no populations, so the trait shifts along the first component.")
    everyone = np.arange(len(source.samples))
    background = open_background(source, GenotypeOptions(bfile=options.bfile), journal)
    try:
        markers = choose_markers(background, everyone, for_components)
    except InputError:
        raise InputError(
            f"--population-h2: {background.name} has too few common variants on autosomes for a "
            "principal component. Name the populations in the FIDs, as in pop2_fam17."
        ) from None
    (leading,) = components(Relationship.of(markers, everyone), 1, options.seed, journal).vectors
    return leading * np.sign(leading[np.abs(leading).argmax()])  # Its own sign is arbitrary.
