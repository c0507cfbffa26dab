"""Batches of a VCF's or BCF's records, decoded: the usual lines by a kernel, the rest by cyvcf2."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.io.formats.decoded import quantise
from snpsel.io.formats.decoders.fields import PASSING, Reading, Seen
from snpsel.io.formats.fileset import Opening, failed_rows
from snpsel.io.formats.vcf_records import BCF_RECORD, CONTIG, ERRORS, Header, Record, place_of
from snpsel.io.samples import Samples
from snpsel.io.variants import variant_table
from snpsel.kernels import vcf_text

FIXED_COLUMNS = 9  # From CHROM to FORMAT.
BATCH = 2**22  # Bytes that one thread decodes at a time,
HEADERS_A_BATCH = 4  # or this many times the header, which cyvcf2 must parse again for each.
BYTES_A_CALL = 4  # What each further ALT of a record counts as, for each sample.
LEAST_CALLS = 2**21  # For which there is memory in any case.
BYTES_DECODED = 16  # That a dosage takes on its way through a child and a thread,
BYTES_GATHERED = 6  # and in each rank that it is handed to.
FIRST_COLUMNS = re.compile(rb"(?:[^\t]*\t){4}([^\t]*)")  # Up to ALT, which is its group.
# The columns before the samples, in plain ASCII and with one ALT. QUAL and INFO are not used.
USUAL = re.compile(
    rb"(?P<chr>[!-\"$-~][!-~]*)\t(?P<bp>\d{1,18})\t(?P<id>[!-~]+)\t(?P<ref>[!-+\--~]+)\t"
    rb"(?P<alt>(?!\.\t)[!-+\--~]+)\t[^\t]+\t(?P<filter>[!-~]+)\t[^\t]+\t(?P<format>[\w:]+)(?=\t)"
)
DOUBTS = frozenset(("DP", "AD", "GQ", "FT"))  # Fields that can make a call missing.


class Piece(NamedTuple):
    """A decoded batch, with a row for each ALT."""

    variants: pa.Table
    dosages: NDArray  # `Dosages` rows.
    ploidy: NDArray  # This and the next are as in a `Fileset`.
    failed: NDArray
    is_sample: NDArray
    records: int
    seen: Counter[Seen]


class _Rows(NamedTuple):
    """What some records of a batch gave."""

    rows: list[tuple]  # The columns of a variant, and then its record's place in the batch.
    dosages: NDArray
    ploidy: NDArray
    failed: NDArray
    seen: Counter[Seen]


@lru_cache(64)
def _layout(format_: bytes, takes_ds: bool, hard_calls: bool) -> tuple[bool, int] | None:
    """Whether there is GT, and DS's place among the fields. None if more than those may matter."""
    fields = format_.decode().split(":")
    has_ds = "DS" in fields and not hard_calls
    if DOUBTS.intersection(fields) or len(set(fields) - {""}) < len(fields) or has_ds > takes_ds:
        return None
    if fields[0] == "GT" or (has_ds and not {"GT", "HDS", "GP"}.intersection(fields)):
        return fields[0] == "GT", fields.index("DS") if has_ds else vcf_text.NO_DS
    return None


class Batches:
    """Of one file."""

    def __init__(self, path: Path, header: Header, samples: Samples, opening: Opening) -> None:
        self._path = path
        self._header = header
        self._samples = samples
        self._decoders = opening.decoders
        self._reading = _reading(len(samples), opening)
        self._contigs = {match[1]: match[0] for match in CONTIG.finditer(header.text)}
        self._above, _, self._names = CONTIG.sub("", header.text).rpartition("#CHROM")
        declared = re.findall(r"^##FORMAT=<ID=DS,.*", header.text, re.MULTILINE)
        self._takes_ds = all(",Type=Float" in line for line in declared)

    def of(self, records: Iterator[Record]) -> Iterator[list[Record]]:
        """With blank lines left out."""
        header = len(self._header.binary) or len(self._above) + len(self._names)
        room = max(BATCH, HEADERS_A_BATCH * header)
        batch = []
        size = 0
        for record in records:
            data, start, stop = record[:3]
            if self._header.binary:
                further = max(BCF_RECORD.unpack_from(data, start)[-1] - 2, 0)
            elif data[start] <= ord(" ") and not record.content.strip():
                continue
            else:
                alts = FIRST_COLUMNS.match(data, start, stop)
                further = alts[1].count(b",") if alts else 0
            if record.number is None:  # Else a few scattered records would hold much data.
                record = record._replace(
                    data=record.content + vcf_text.PADDING, start=0, stop=stop - start
                )
            batch.append(record)
            size += max(stop - start, 2 * len(self._samples))
            size += BYTES_A_CALL * len(self._samples) * further
            if size >= room:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch

    def decode(self, batch: list[Record]) -> Piece:
        found = self._by_kernel(batch)
        if rest := sorted(set(range(len(batch))) - {row[-1] for row in found.rows}):
            other = self._by_library(batch, rest)
            rows = found.rows + other.rows
            order = np.argsort([row[-1] for row in rows], kind="stable")
            found = _Rows(
                [rows[k] for k in order],
                np.concatenate([found.dosages, other.dosages])[order],
                np.append(found.ploidy, other.ploidy)[order],
                np.append(found.failed, other.failed)[order],
                other.seen,
            )
        variants, records = variant_table(found.rows)
        is_sample = np.array([record.is_sample for record in batch])[records]
        return Piece(
            variants, found.dosages, found.ploidy, found.failed, is_sample, len(batch), found.seen
        )

    def _by_kernel(self, batch: list[Record]) -> _Rows:
        """Those of the records that it can read."""
        sites = []
        lines = []
        for k, (data, start, stop, *_) in enumerate([] if self._header.binary else batch):
            site = USUAL.match(data, start, stop)
            if site and (
                layout := _layout(site["format"], self._takes_ds, self._reading.hard_calls)
            ):
                sites.append((site, k))
                lines.append((site.end(), stop, *layout))
        out = np.empty((len(sites), len(self._samples)), np.uint16)
        is_read = np.zeros(len(sites), bool)
        done = 0
        for _, together in groupby(sites, lambda each: id(each[0].string)):
            at = slice(done, done := done + len(list(together)))
            text = np.frombuffer(sites[at.start][0].string, np.uint8)
            vcf_text.read_lines(text, np.array(lines[at], np.intp), out[at], is_read[at])
        rows = []
        failed = []
        for site, k in (each for each, kept in zip(sites, is_read.tolist(), strict=True) if kept):
            chromosome, position, name, ref, alt, verdict, _ = site.groups()
            rows.append((chromosome, name, int(position), alt, ref, k))
            failed.append(verdict.decode() not in PASSING)
        diploid = np.full(len(rows), 2, np.float32)
        dosages = out if is_read.all() else out[is_read]
        return _Rows(rows, dosages, diploid, np.array(failed, np.float32), Counter())

    def _by_library(self, batch: list[Record], places: list[int]) -> _Rows:
        records = [batch[k] for k in places]

        def where(k: int) -> str:
            return self._where(records[min(k, len(records) - 1)])

        arguments = self._small_file(records), len(self._samples), self._reading
        decoded = self._decoders.call("vcf", "read", *arguments, where=where)
        if (done := len(decoded.failed)) < len(records):
            raise InputError(f"{where(done)} is not a VCF record. Correct or remove it.")
        own = np.array([row[-1] for row in decoded.rows])
        out = np.empty(decoded.dosages.shape, np.uint16)
        quantise(decoded.dosages, np.nan, out, self._samples, lambda row: where(int(own[row])))
        rows = [(*row[:-1], places[row[-1]]) for row in decoded.rows]
        return _Rows(rows, out, decoded.ploidy[own], failed_rows(decoded.failed, own), decoded.seen)

    def _small_file(self, records: list[Record]) -> bytes:
        """A text has the header, but of a draft genome's many contigs only those of its records."""
        if self._header.binary:
            return b"".join([self._header.binary, *(record.content for record in records)])
        lines = [record.content.decode(errors=ERRORS).rstrip() for record in records]
        expected = FIXED_COLUMNS + len(self._samples)
        for record, line in zip(records, lines, strict=True):
            if (columns := line.count("\t") + 1) != expected:
                raise InputError(
                    f"{self._where(record)[:-1]}: {columns:,} columns, where its header has "
                    f"{expected:,}. The line is damaged or cut short."
                )
        used = dict.fromkeys(line[: line.index("\t")] for line in lines)
        contigs = "".join(self._contigs.get(name, "") for name in used)
        text = "\n".join([f"{self._above}{contigs}#CHROM{self._names[:-1]}", *lines, ""])
        # VCF 4.4 may put a phase mark first, which not every version of htslib takes.
        return text.replace("\t|", "\t").replace("\t/", "\t").encode()

    def _where(self, record: Record) -> str:
        if record.number:
            return f"{self._path}, {'record' if self._header.binary else 'line'} {record.number:,},"
        contig, position = place_of(record, self._header)
        name = self._header.contigs[contig] if isinstance(contig, int) else contig.decode()
        return f"{self._path}, at {name}:{position},"


def _reading(n: int, opening: Opening) -> Reading:
    """A record is decoded whole, into a row for each ALT, and each thread may be at such a one."""
    options, workers = opening.options, opening.workers
    threads = workers.comm.gather(workers.threads)
    each = n * (BYTES_DECODED * max(threads) + BYTES_GATHERED * sum(threads))
    most_alts = max(1, LEAST_CALLS // n, min(workers.comm.gather(workers.memory)) // each)
    return Reading(options.hard_calls, options.vcf_min_dp, options.vcf_min_gq, most_alts)
