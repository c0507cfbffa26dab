"""VCF and BCF. They have no index by variant, so each is decoded once, into a scratch file."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.io.formats.decoded import quantise
from snpsel.io.formats.decoders.fields import Reading, Records, Seen
from snpsel.io.formats.fileset import Fileset, Opening, failed_rows
from snpsel.io.formats.foreign import first_bytes, require
from snpsel.io.samples import Samples
from snpsel.io.text.lines import open_text, reading
from snpsel.io.variants import bare_chromosome, chromosomes, variant_table
from snpsel.parallel.workers import read_ahead

SUFFIX = ".vcf"
FIXED_COLUMNS = 9  # From CHROM to FORMAT.
BATCH = 2**22  # Characters that one child decodes at a time,
HEADERS_A_BATCH = 4  # or this many times the header, which it must parse again for each.
CHARACTERS_A_CALL = 4  # What each further ALT of a record counts as, for each sample.
BCF_CALLS = 2**21  # At a time.
BYTES_DECODED = 16  # That a dosage takes on its way through a child and a thread,
BYTES_GATHERED = 6  # and in each rank that it is handed to.
CONTIG = re.compile(r"^##contig=<ID=([^,>\n]+).*\n", re.MULTILINE)
FIRST_COLUMNS = re.compile(r"(?:[^\t]*\t){4}([^\t]*)")  # Up to ALT, which is its group.
BGZF_START = b"BC\x02\x00"  # At BGZF_PLACE, in a bgzipped file,
BGZF_PLACE = 12
# which ends with this empty block (SAM specification, section 4.1.2).
BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")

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


class _Piece(NamedTuple):
    variants: pa.Table
    dosages: NDArray  # `Dosages` rows.
    ploidy: NDArray  # This and the next are as in a `Fileset`.
    failed: NDArray
    records: int
    seen: Counter[Seen]


class _Batch(NamedTuple):
    text: str  # A header, and whole lines, none of them blank.
    lines: list[int]  # Their numbers.


def open_fileset(name: str | Path, opening: Opening) -> Fileset:
    path = opening.journal.read(require(name, "--vcf", SUFFIX, ".vcf.gz", ".bcf"))
    _check_ending(path)
    read = _read_bcf if first_bytes(path).startswith(b"BCF") else _read_text
    kept: list[_Piece] = []
    header, samples, pieces = read(path, opening)

    def dosages() -> Iterator[NDArray]:
        done = 0
        for piece in pieces:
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
    _warn_of_fields(path, header, variants, opening)
    ploidy = np.concatenate([piece.ploidy for piece in kept])
    failed = np.concatenate([piece.failed for piece in kept])
    return Fileset(path, samples, None, variants, storage, kind, ploidy=ploidy, failed=failed)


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


def _check_ending(path: Path) -> None:
    """Cut between two blocks, a bgzipped file would read as a whole, shorter one."""
    with reading(path), path.open("rb") as file:
        if file.read(BGZF_PLACE + len(BGZF_START))[BGZF_PLACE:] == BGZF_START:
            size = path.stat().st_size
            file.seek(max(size - len(BGZF_END), 0))
            if file.read() != BGZF_END:
                raise InputError(
                    f"{path} is cut short: it stops at byte {size:,}, without the block that ends "
                    "a bgzipped file. Copy it again."
                )


def _samples(path: Path, header: str) -> Samples:
    ids = header[header.rindex("#CHROM") :].rstrip().split("\t")[FIXED_COLUMNS:]
    if not ids:
        raise InputError(f"{path} lists sites only, and has no samples' genotypes.")
    return Samples.of(path, None, pa.array(ids, pa.string()))


def _reading(n: int, opening: Opening) -> Reading:
    """A record is decoded whole, into a row for each ALT, and each thread may be at such a one."""
    options, workers = opening.options, opening.workers
    threads = workers.comm.gather(workers.threads)
    each = n * (BYTES_DECODED * max(threads) + BYTES_GATHERED * sum(threads))
    most_alts = max(1, BCF_CALLS // n, min(workers.comm.gather(workers.memory)) // each)
    return Reading(options.hard_calls, options.vcf_min_dp, options.vcf_min_gq, most_alts)


def _piece(decoded: Records, samples: Samples, where: Callable[[int], str]) -> _Piece:
    """`where` names a record by its number in the child's answer."""
    variants, records = variant_table(decoded.rows)
    out = np.empty(decoded.dosages.shape, np.uint16)
    quantise(decoded.dosages, np.nan, out, samples, lambda row: where(int(records[row])))
    failed = failed_rows(decoded.failed, records)
    return _Piece(variants, out, decoded.ploidy[records], failed, len(decoded.failed), decoded.seen)


def _read_bcf(path: Path, opening: Opening) -> tuple[str, Samples, Iterator[_Piece]]:
    name = str(path.absolute())
    at_start = f"{path}, in its header,"
    header = opening.decoders.call("vcf", "open_file", name, where=lambda _: at_start)
    samples = _samples(path, header)
    n = len(samples)

    def place(first: int, k: int) -> str:
        return f"{path}, record {first + k + 1:,},"

    def pieces() -> Iterator[_Piece]:
        arguments = n, _reading(n, opening), max(1, BCF_CALLS // n)
        done = 0
        with opening.decoders.one() as decoder:
            decoder.call("vcf", "open_file", name, where=lambda _: at_start)
            while True:
                where = partial(place, done)
                decoded = decoder.call("vcf", "read_on", *arguments, where=where)
                if not decoded.rows:
                    break
                yield _piece(decoded, samples, where)
                done += len(decoded.failed)

    return header, samples, pieces()


def _read_text(path: Path, opening: Opening) -> tuple[str, Samples, Iterator[_Piece]]:
    """This process only cuts the text into batches of lines. Threads and ranks divide those."""
    with open_text(path) as file:
        header, _ = _header(path, file)
    samples = _samples(path, header)
    workers = opening.workers
    arguments = len(samples), _reading(len(samples), opening)

    def decode(batch: _Batch) -> _Piece:
        def where(k: int) -> str:
            return f"{path}, line {batch.lines[min(k, len(batch.lines) - 1)]:,},"

        decoded = opening.decoders.call("vcf", "read_text", batch.text, *arguments, where=where)
        if (done := len(decoded.failed)) < len(batch.lines):
            raise InputError(f"{where(done)} is not a VCF record. Correct or remove it.")
        return _piece(decoded, samples, where)

    def pieces() -> Iterator[_Piece]:
        batches = _batches(path, len(samples), opening)
        comm = workers.comm

        def own_batches() -> list[_Batch] | None:
            """This rank's part of the next round, in which each thread of all ranks has one."""
            first = sum(threads[: comm.rank])
            own = []
            seen = 0
            for seen, batch in enumerate(islice(batches, sum(threads)), 1):
                own += [batch] * (first < seen <= first + workers.threads)
            return own if seen else None

        threads = comm.gather(workers.threads)
        for own in read_ahead(iter(own_batches, None)):
            yield from chain.from_iterable(comm.gather(workers.map(decode, own)))

    return header, samples, pieces()


def _header(path: Path, file: IO[str]) -> tuple[str, int]:
    """Its text, and its number of lines."""
    lines: list[str] = []
    for number, line in enumerate(file, 1):
        if line.startswith("#CHROM"):
            return "".join([*lines, line.rstrip(), "\n"]), number
        if line.strip() and not line.startswith("##"):
            raise InputError(f"{path}, line {number}: {some([line])}, before the line #CHROM.")
        lines += [line] * bool(line.strip())
    raise InputError(f"{path} is cut short: its header does not reach the line #CHROM.")


def _batches(path: Path, n: int, opening: Opening) -> Iterator[_Batch]:
    """Each has the header, but of a draft genome's many contigs only those of its own records."""
    with open_text(path) as file:
        header, done = _header(path, file)
        contigs = {match[1]: match[0] for match in CONTIG.finditer(header)}
        above, mark, names = CONTIG.sub("", header).rpartition("#CHROM")
        room = max(BATCH, HEADERS_A_BATCH * (len(above) + len(names)))

        def batch(lines: dict[int, str]) -> _Batch:
            used = dict.fromkeys(text[: text.index("\t")] for text in lines.values())
            own = "".join(contigs.get(name, "") for name in used)
            return _Batch(
                "\n".join([above + own + mark + names[:-1], *lines.values(), ""]), [*lines]
            )

        kept: dict[int, str] = {}
        size = 0
        for number, text in _records(path, file, done, n, opening):
            kept[number] = text
            alts = FIRST_COLUMNS.match(text)
            size += len(text) + CHARACTERS_A_CALL * n * (alts[1].count(",") if alts else 0)
            if size >= room:
                yield batch(kept)
                kept, size = {}, 0
        if kept:
            yield batch(kept)


def _records(
    path: Path, file: IO[str], done: int, n: int, opening: Opening
) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers, after the `done` that were read."""
    while True:
        with reading(f"{path}, after line {done:,},"):
            if not (lines := file.readlines(BATCH)):
                return
        if not lines[-1].endswith("\n") and not lines[-1].isspace():
            opening.journal.warn(f"{path} has no end to its last line. It may be cut short.")
        for number, line in enumerate(lines, done + 1):
            if not (text := line.rstrip()):
                continue
            if (columns := text.count("\t") + 1) != FIXED_COLUMNS + n:
                raise InputError(
                    f"{path}, line {number:,}: {columns:,} columns, where its header has "
                    f"{FIXED_COLUMNS + n:,}. The line is damaged or cut short."
                )
            yield number, text
        done += len(lines)
