"""snpsel simulate genotypes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.io.formats.genetic_map import read_maps
from snpsel.io.formats.haplotypes import hap_sites, read_reference, vcf_sites
from snpsel.io.formats.plink1 import MAGIC
from snpsel.jobs.job import Job, running
from snpsel.journal import Journal
from snpsel.options.common import as_list
from snpsel.options.simulate import CohortSimulationOptions
from snpsel.output.files import settle
from snpsel.output.fileset import write_bim, write_fam
from snpsel.parallel.workers import read_ahead, spans
from snpsel.simulate.disease import Placed, draw_cases, place_loci
from snpsel.simulate.genotypes import copiers, own_windows
from snpsel.simulate.panel import Chromosome, own_panel, reference_panel


def run(options: CohortSimulationOptions, journal: Journal) -> dict[str, Any]:
    with running("simulate genotypes", options, journal) as job:
        panel = _panel(options, job)
        loci = place_loci(panel, options.loci)
        n, m = options.people, sum(chromosome.sites for chromosome in panel)
        row_bytes, comm, done = -(-n // 4), job.workers.comm, 0
        with job.shared_file("bed", MAGIC, len(MAGIC) + m * row_bytes) as bed:
            for first, calls in read_ahead(_calls(panel, loci, options, job)):
                bed.seek(len(MAGIC) + first * row_bytes)
                bed.write(np.ascontiguousarray(calls).data)
                settle(bed)  # While the next piece is made, rather than all at the end.
                done += len(calls)
                journal.progress("Simulating variants", min(done * comm.size, m), m)
        if job.outputs:
            with job.outputs.open("fam") as fam:
                has_status = options.cases is not None or options.controls is not None
                write_fam(fam, n, np.arange(n) < (options.cases or 0) if has_status else None)
            with job.outputs.open("bim") as bim:
                for chromosome in panel:
                    morgans = chromosome.morgans()
                    for sites in spans(chromosome.sites, 2**17):
                        write_bim(bim, chromosome.variants(sites), morgans[sites])
        journal.note(f"Simulated {n:,} samples and {m:,} variants.")
    return job.record


def _panel(options: CohortSimulationOptions, job: Job) -> list[Chromosome]:
    journal, path = job.journal, options.reference or options.hap
    if path is None:
        return own_panel(options.variants or 10_000, options.seed)
    genetic_map = read_maps([Path(name) for name in as_list(options.map)], journal)
    if options.legend:
        named = next(iter(genetic_map.chromosomes)) if len(genetic_map.chromosomes) == 1 else ""
        sites = hap_sites(Path(path), Path(options.legend), options.chr or named or "1", journal)
    else:
        sites = vcf_sites(Path(path), journal)
    reference = read_reference(sites, Path(path), job.workers.scratch)
    journal.note(
        f"{path}: {reference.haplotypes:,} haplotypes at {len(reference.variants):,} sites."
    )
    if not genetic_map.paths:
        journal.note("There is no --map, so 1 Mb counts as 1 cM.")
    return reference_panel(
        reference, genetic_map, options.variants, [locus.id for locus in options.loci]
    )


def _calls(
    panel: list[Chromosome], loci: list[Placed], options: CohortSimulationOptions, job: Job
) -> Iterator[tuple[int, NDArray]]:
    """This rank's rows of the .bed, in pieces, each with the number of its first variant."""
    before, shares = 0, own_windows(panel, job.workers)
    for k, copier in enumerate(copiers(panel, options.ne, options.seed, job.workers)):
        people, here = np.arange(options.people), [each for each in loci if each.chromosome == k]
        if here and shares[k] and options.cases:
            people[: options.cases] = draw_cases(copier, here, options.cases, first=len(people))
        for sites, calls in copier.pieces(people, shares[k], options.missing_rate):
            yield before + sites.start, calls
        before += copier.chromosome.sites
