"""VCF and BCF. Each is decoded once, into a scratch file: whole, or in part through its index."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.io.formats import bgzf, tabix
from snpsel.io.formats.decoders.fields import Seen
from snpsel.io.formats.fileset import Fileset, Opening
from snpsel.io.formats.foreign import require
from snpsel.io.formats.vcf_batches import FIXED_COLUMNS, Batches, Piece
from snpsel.io.formats.vcf_records import (
    Header,
    Record,
    all_records,
    indexed_records,
    read_header,
)
from snpsel.io.formats.wanted import StaleIndex, weights
from snpsel.io.samples import Samples
from snpsel.io.variants import bare_chromosome, chromosomes
from snpsel.parallel.workers import Workers, read_ahead

SUFFIX = ".vcf"

# What each count is of, and its warning.
WARNINGS = {
    Seen.NO_READS: (
        "call",
        "{files}: {count} made without reads (DP is 0, or else AD or GQ) taken as missing. Give "
        "--vcf-min-dp 0 to keep such calls, if they were imputed.",
    ),
    Seen.FAILED_FT: (
        "call",
        "{files}: {count} that failed the sample's own filter (FT) taken as missing. To keep such "
        "calls, remove the field with bcftools annotate -x FORMAT/FT.",
    ),
    Seen.NO_GENOTYPES: ("record", "{files}: {count} without genotypes, taken as all missing."),
    Seen.DS_OF_REF: (
        "record",
        "{files}: DS counts REF in {count}, as the genotypes beside it show. It was turned round "
        "there, to count ALT.",
    ),
    Seen.DS_AGAINST_CALLS: (
        "record",
        "{files}: DS contradicts the genotypes beside it in {count}. DS is used, as copies of ALT. "
        "If it is something else, give --hard-calls.",
    ),
}


def open_fileset(name: str | Path, opening: Opening) -> Fileset:
    path = opening.journal.read(require(name, "--vcf", SUFFIX, ".vcf.gz", ".bcf"))
    if is_blocked := bgzf.is_bgzf(path):
        bgzf.check_ending(path)
    header = read_header(path)
    if is_blocked and opening.wanted and (index := tabix.index_of(path)):
        try:
            if fileset := _through_index(path, header, index, opening):
                return fileset
        except StaleIndex as sign:
            opening.warn_of_index(index, path, sign, "bcftools index -f")
    return _decoded(path, header, all_records(path, header, opening), opening)


def _through_index(path: Path, header: Header, file: Path, opening: Opening) -> Fileset | None:
    """None if that would save little."""
    assert opening.wanted
    index = tabix.read_index(file, path)
    names = header.contigs if header.binary else dict(enumerate(index.names or []))
    if not index.contigs.keys() <= names.keys():
        raise StaleIndex("it has other chromosomes")
    ranges = opening.wanted.ranges([names[number] for number in index.contigs])
    if not (parts := index.parts(ranges, opening.wanted.sample)):
        return None
    opening.journal.read(file)
    records = indexed_records(path, header, index, parts, ranges, opening)
    return _decoded(path, header, records, opening, index.records)


def _decoded(
    path: Path, header: Header, records: Iterator[Record], opening: Opening, total: int = 0
) -> Fileset:
    """`total` counts the file's records, if these are only some."""
    samples = _samples(path, header.text)
    kept: list[Piece] = []

    def dosages() -> Iterator[NDArray]:
        done = 0
        for piece in _pieces(Batches(path, header, samples, opening), records, opening.workers):
            kept.append(piece._replace(dosages=np.empty(0)))
            yield piece.dosages
            done += len(piece.variants)
            opening.journal.progress(f"Reading {path.name}", done)
        if not done:
            raise InputError(f"{path} has a header but no variants.")

    storage, kind = opening.spool.keep(dosages(), len(samples))
    variants = pa.concat_tables(piece.variants for piece in kept)
    seen = sum((piece.seen for piece in kept), Counter[Seen]())
    _report(path, seen, sum(piece.records for piece in kept), opening)
    _warn_of_fields(path, header.text, variants, opening)
    is_sample = np.concatenate([piece.is_sample for piece in kept])
    return Fileset(
        path,
        samples,
        None,
        variants,
        storage,
        kind,
        ploidy=np.concatenate([piece.ploidy for piece in kept]),
        failed=np.concatenate([piece.failed for piece in kept]),
        stands_for=weights(is_sample, total) if total else None,
    )


def _pieces(batches: Batches, records: Iterator[Record], workers: Workers) -> Iterator[Piece]:
    """Every rank cuts all records into batches. The threads of all ranks divide those."""
    comm = workers.comm
    threads = comm.gather(workers.threads)
    first = sum(threads[: comm.rank])
    coming = batches.of(records)

    def own_batches() -> list | None:
        """This rank's part of the next round, in which each thread of all ranks has one."""
        own = []
        seen = 0
        for seen, batch in enumerate(islice(coming, sum(threads)), 1):
            own += [batch] * (first < seen <= first + workers.threads)
        return own if seen else None

    for own in read_ahead(iter(own_batches, None)):
        yield from chain.from_iterable(comm.gather(workers.map(batches.decode, own)))


def _report(path: Path, seen: Counter[Seen], records: int, opening: Opening) -> None:
    options = opening.options
    if seen[Seen.NO_GENOTYPES] == records:
        raise InputError(
            f"{path} has no GT for --hard-calls, so leave that out."
            if options.hard_calls
            else f"{path} has no genotypes: no record has GT, DS, HDS or GP. If it has PL or GL, "
            "call genotypes from them first."
        )
    for what, (noun, warning) in WARNINGS.items():
        opening.tally(path, seen[what], noun, warning)
    for field, least in ((Seen.DP, options.vcf_min_dp), (Seen.GQ, options.vcf_min_gq)):
        if least and not seen[field]:
            flag = f"--vcf-min-{field.name.lower()}"
            warning = f"{{files}}: no {field.name} in {{count}}, so {flag} does nothing there."
            opening.tally(path, records, "record", warning)


def _warn_of_fields(path: Path, header: str, variants: pa.Table, opening: Opening) -> None:
    fields = set(re.findall(r"^##FORMAT=<ID=(\w+)", header, re.MULTILINE))
    has_chances = bool(fields & {"GP", "HDS"})
    if has_chances and "GT" in fields and "DS" not in fields and not opening.options.hard_calls:
        opening.journal.warn(
            f"{path} has probabilities but no DS, so its hard calls are used. For dosages, convert "
            "it with plink2 --vcf FILE dosage=GP (or HDS) --make-pgen --out NEW."
        )
    is_on_sex_chromosomes = {"X", "Y", "23"} & set(map(bare_chromosome, chromosomes(variants)[1]))
    if "DS" in fields and "GT" not in fields and not has_chances and is_on_sex_chromosomes:
        opening.journal.warn(
            f"{path} has no GT to show who is haploid, so DS on X and Y is taken as it stands, "
            "even if men count 0 to 1."
        )


def _samples(path: Path, header: str) -> Samples:
    ids = header[header.rindex("#CHROM") :].rstrip().split("\t")[FIXED_COLUMNS:]
    if not ids:
        raise InputError(f"{path} lists sites only, and has no samples' genotypes.")
    return Samples.of(path, None, pa.array(ids, pa.string()))
