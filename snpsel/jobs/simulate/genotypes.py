"""snpsel simulate genotypes."""

import io
from collections.abc import Iterator
from functools import partial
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
from snpsel.output.files import Outputs, settle
from snpsel.output.fileset import write_bim, write_fam
from snpsel.parallel.workers import Workers, read_ahead, spans
from snpsel.simulate.disease import Placed, draw_cases, place_loci
from snpsel.simulate.families import family_pieces
from snpsel.simulate.genotypes import copiers, own_windows
from snpsel.simulate.panel import Chromosome, own_panel, reference_panel
from snpsel.simulate.pedigree import Pedigree

DEFAULT_VARIANTS = 10_000  # Of the made-up panel.
BIM_LINES_A_TASK = 2**15


def run(options: CohortSimulationOptions, journal: Journal) -> dict[str, Any]:
    with running("simulate genotypes", options, journal) as job:
        panel = _panel(options, job)
        loci = place_loci(panel, options.loci)
        variants = sum(chromosome.sites for chromosome in panel)
        _write_bed(_calls(panel, loci, options, job), options.people, variants, job)
        if job.outputs:
            _write_fam(options, job.outputs)
            _write_bim(panel, job.outputs, job.workers)
        journal.note(f"Simulated {options.people:,} samples and {variants:,} variants.")
    return job.record


def _write_bed(
    pieces: Iterator[tuple[int, NDArray]], samples: int, variants: int, job: Job
) -> None:
    """Every rank writes its own pieces, at their places in the one file."""
    row_bytes = -(-samples // 4)
    ranks = job.workers.comm.size
    done = 0
    with job.shared_file("bed", MAGIC, len(MAGIC) + variants * row_bytes) as bed:
        for first, calls in read_ahead(pieces):
            bed.seek(len(MAGIC) + first * row_bytes)
            bed.write(np.ascontiguousarray(calls).data)
            settle(bed)  # While the next piece is made, rather than all at the end.
            done += len(calls)
            job.journal.progress("Simulating variants", min(done * ranks, variants), variants)


def _write_fam(options: CohortSimulationOptions, outputs: Outputs) -> None:
    has_status = options.cases is not None or options.controls is not None
    is_case = np.arange(options.people) < (options.cases or 0) if has_status else None
    pedigree = _pedigree(options)
    fids = None if pedigree.is_plain else pedigree.family_ids()
    with outputs.open("fam") as fam:
        write_fam(fam, options.people, is_case, fids)


def _pedigree(options: CohortSimulationOptions) -> Pedigree:
    return Pedigree(options.people, options.populations, options.sibs)


def _write_bim(panel: list[Chromosome], outputs: Outputs, workers: Workers) -> None:
    with outputs.open("bim") as bim:
        for chromosome in panel:
            lines = partial(_bim_lines, chromosome, chromosome.morgans())
            parts = spans(chromosome.sites, BIM_LINES_A_TASK)
            for turn in spans(len(parts), workers.threads):  # So that few wait to be written.
                bim.writelines(workers.stream(lines, parts[turn]))


def _bim_lines(chromosome: Chromosome, morgans: NDArray, sites: slice) -> bytes:
    write_bim(text := io.BytesIO(), chromosome.variants(sites), morgans[sites])
    return text.getvalue()


def _panel(options: CohortSimulationOptions, job: Job) -> list[Chromosome]:
    """The haplotypes to copy from: those of --reference or --hap, or else made-up ones."""
    journal = job.journal
    path = options.reference or options.hap
    if path is None:
        return own_panel(options.variants or DEFAULT_VARIANTS, options.seed)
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
    before = 0  # Variants on earlier chromosomes.
    windows = own_windows(panel, job.workers)
    pedigree = _pedigree(options)
    everyone = np.arange(options.people)
    for k, copier in enumerate(copiers(panel, options.ne, options.seed, job.workers)):
        people = everyone
        here = [each for each in loci if each.chromosome == k]
        if here and windows[k] and options.cases:
            cases = draw_cases(copier, here, options.cases, first=len(everyone))
            people = np.concatenate([cases, everyone[options.cases :]])
        pieces = (
            copier.pieces(people, windows[k], options.missing_rate)
            if pedigree.is_plain
            else family_pieces(copier, pedigree, options.drift, windows[k], options.missing_rate)
        )
        for sites, calls in pieces:
            yield before + sites.start, calls
        before += copier.chromosome.sites
