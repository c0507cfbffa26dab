"""snpsel simulate phenotype."""

from typing import Any

import numpy as np
import pyarrow as pa

from snpsel.cohort.genotypes import open_genotypes
from snpsel.errors import InputError
from snpsel.jobs.job import running
from snpsel.journal import Journal
from snpsel.options.common import GenotypeOptions
from snpsel.options.simulate import PhenotypeOptions
from snpsel.simulate.phenotype import simulate_phenotype

LEAST_SAMPLES = 3  # With fewer, no noise is both centred and uncorrelated with the genetic part.
EFFECT_DIGITS = 10


def run(options: PhenotypeOptions, journal: Journal) -> dict[str, Any]:
    with running("simulate phenotype", options, journal) as job:
        source = open_genotypes(GenotypeOptions(bfile=options.bfile), job.workers, journal)
        if len(source.samples) < LEAST_SAMPLES:
            raise InputError(
                f"{source.samples.path} has too few samples for a trait. It takes {LEAST_SAMPLES}."
            )
        # PLINK marks a variant as excluded by a negative position.
        rows = np.flatnonzero(source.variants["BP"].to_numpy() >= 0)
        trait = simulate_phenotype(source.features, rows, options)
        ids = {"FID": source.samples.fid, "IID": source.samples.iid}
        values = {
            "BINARY": trait.is_case + 1,
            "QUANT": trait.quantitative,
            "GENETIC": trait.genetic,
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
