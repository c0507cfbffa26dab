"""snpsel simulate."""

from typing import Any

import numpy as np
import pyarrow as pa

from snpsel.data.genotypes import open_genotypes
from snpsel.data.plink import MAGIC
from snpsel.errors import InputError
from snpsel.jobs.job import running
from snpsel.journal import Journal
from snpsel.options.common import GenotypeOptions
from snpsel.options.simulate import CohortSimulationOptions, PhenotypeOptions
from snpsel.output.fileset import write_bim, write_fam
from snpsel.simulate.genotypes import copiers, own_windows
from snpsel.simulate.panel import own_panel
from snpsel.simulate.phenotype import simulate_phenotype


def genotypes(options: CohortSimulationOptions, journal: Journal) -> dict[str, Any]:
    with running("simulate genotypes", options, journal) as job:
        assert job.outputs
        panel, people, done = (
            own_panel(options.variants, options.seed),
            np.arange(options.samples),
            0,
        )
        with job.outputs.open("fam") as fam:
            write_fam(fam, options.samples, None)
        with job.outputs.open("bed") as bed, job.outputs.open("bim") as bim:
            bed.write(MAGIC)
            shares = own_windows(panel, job.workers)
            for copier, windows in zip(
                copiers(panel, options.ne, options.seed, job.workers), shares, strict=True
            ):
                morgans = copier.chromosome.morgans()
                for sites, calls in copier.pieces(people, windows, options.missing_rate):
                    bed.write(np.ascontiguousarray(calls).data)
                    write_bim(bim, copier.chromosome.variants(sites), morgans[sites])
                    done += len(calls)
                    journal.progress("Simulating variants", done, options.variants)
        journal.note(f"Simulated {options.samples:,} samples and {options.variants:,} variants.")
    return job.record


def phenotype(options: PhenotypeOptions, journal: Journal) -> dict[str, Any]:
    with running("simulate phenotype", options, journal) as job:
        source = open_genotypes(GenotypeOptions(bfile=options.bfile), job.workers, journal)
        if len(source.samples) < 3:
            raise InputError(f"{source.samples.path} has too few samples for a trait. It takes 3.")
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
        job.write_table(
            "truth.tsv", truth.append_column("EFFECT", pa.array(trait.effects)), digits=10
        )
        if trait.covariates:
            job.write_table("covar", pa.table(ids | trait.covariates))
        cases = int(trait.is_case.sum())
        journal.note(
            f"Simulated a trait with {len(trait.causal):,} causal variants and h2 "
            f"{trait.genetic.var():.3f}: {cases:,} cases and {len(trait.is_case) - cases:,} "
            "controls."
        )
    return job.record
