"""VCF and BCF. They have no index by variant, so each is decoded once, into a scratch file."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.genotypes.conversions import spool
from snpsel.io.formats.decoded import quantise
from snpsel.io.formats.fileset import Fileset, Opening
from snpsel.io.formats.foreign import first_bytes, require
from snpsel.io.samples import Samples
from snpsel.io.text.lines import open_text, reading
from snpsel.io.variants import bare_chromosome, chromosomes, variant_table
from snpsel.parallel.workers import read_ahead

SUFFIX = ".vcf"
FIXED_COLUMNS = 9  # From CHROM to FORMAT.
BATCH = 2**22  # Characters that one child decodes at a time,
HEADERS_A_BATCH = 4  # or this many times the header, which it must parse again for each.
BCF_CALLS = 2**21  # At a time.
BGZF_START = b"BC\x02\x00"  # At BGZF_PLACE, in a bgzipped file,
BGZF_PLACE = 12
# which ends with this empty block (SAM specification, section 4.1.2).
BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


class _Piece(NamedTuple):
    variants: pa.Table
    dosages: NDArray  # `Dosages` rows.


class _Batch(NamedTuple):
    text: str  # Whole lines, none of them blank.
    lines: list[int]  # Their numbers.


def open_fileset(name: str | Path, opening: Opening) -> Fileset:
    path = opening.journal.read(require(name, "--vcf", SUFFIX, ".vcf.gz", ".bcf"))
    _check_ending(path)
    read = _read_bcf if first_bytes(path).startswith(b"BCF") else _read_text
    tables = []
    header, samples, pieces = read(path, opening)

    def dosages() -> Iterator[NDArray]:
        done = 0
        for piece in pieces:
            tables.append(piece.variants)
            yield piece.dosages
            done += len(piece.variants)
            opening.journal.progress(f"Reading {path.name}", done)
        if not done:
            raise InputError(f"{path} has a header but no variants.")

    storage, kind = spool(dosages(), len(samples), opening.workers)
    variants = pa.concat_tables(tables)
    _warn_of_fields(path, header, variants, opening)
    return Fileset(path, samples, None, variants, storage, kind)


def _warn_of_fields(path: Path, header: str, variants: pa.Table, opening: Opening) -> None:
    fields = set(re.findall(r"^##FORMAT=<ID=(\w+)", header, re.MULTILINE))
    if fields & {"GP", "HDS"} and "DS" not in fields and not opening.options.hard_calls:
        opening.journal.warn(
            f"{path} has probabilities but no DS, so its hard calls are used. For dosages, convert "
            "it with plink2 --vcf FILE dosage=GP (or HDS) --make-pgen --out NEW."
        )
    is_on_sex_chromosomes = {"X", "Y", "23"} & set(map(bare_chromosome, chromosomes(variants)[1]))
    if "DS" in fields and "GT" not in fields and is_on_sex_chromosomes:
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


def _piece(decoded: tuple[list, NDArray], samples: Samples, where: Callable[[int], str]) -> _Piece:
    """From a child's answer. `where` names a record by its number there."""
    rows, values = decoded
    variants, records = variant_table(rows)
    out = np.empty(values.shape, np.uint16)
    quantise(values, np.nan, out, samples, lambda row: where(int(records[row])))
    return _Piece(variants, out)


def _read_bcf(path: Path, opening: Opening) -> tuple[str, Samples, Iterator[_Piece]]:
    name = str(path.absolute())
    at_start = f"{path}, in its header,"
    header = opening.decoders.call("vcf", "open_file", name, where=lambda _: at_start)
    samples = _samples(path, header)

    def place(first: int, k: int) -> str:
        return f"{path}, record {first + k + 1:,},"

    def pieces() -> Iterator[_Piece]:
        count = max(1, BCF_CALLS // len(samples))
        done = 0
        with opening.decoders.one() as decoder:
            decoder.call("vcf", "open_file", name, where=lambda _: at_start)
            while True:
                where = partial(place, done)
                hard_calls = opening.options.hard_calls
                decoded = decoder.call("vcf", "read_on", name, count, hard_calls, where=where)
                if not decoded[0]:
                    break
                yield _piece(decoded, samples, where)
                done += count

    return header, samples, pieces()


def _read_text(path: Path, opening: Opening) -> tuple[str, Samples, Iterator[_Piece]]:
    """This process only cuts the text into batches of lines. Threads and ranks divide those."""
    with open_text(path) as file:
        header, _ = _header(path, file)
    samples = _samples(path, header)
    workers = opening.workers

    def decode(batch: _Batch) -> _Piece:
        def where(k: int) -> str:
            return f"{path}, line {batch.lines[min(k, len(batch.lines) - 1)]:,},"

        arguments = header + batch.text, len(samples), opening.options.hard_calls
        decoded = opening.decoders.call("vcf", "read_text", *arguments, where=where)
        if (done := decoded[0][-1][-1] + 1 if decoded[0] else 0) < len(batch.lines):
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
    with open_text(path) as file:
        header, done = _header(path, file)
        while True:
            with reading(f"{path}, after line {done:,},"):
                if not (lines := file.readlines(max(BATCH, HEADERS_A_BATCH * len(header)))):
                    return
            if not lines[-1].endswith("\n") and not lines[-1].isspace():
                opening.journal.warn(f"{path} has no end to its last line. It may be cut short.")
            kept = {done + k: text for k, line in enumerate(lines, 1) if (text := line.rstrip())}
            done += len(lines)
            for number, text in kept.items():
                if (columns := text.count("\t") + 1) != FIXED_COLUMNS + n:
                    raise InputError(
                        f"{path}, line {number:,}: {columns:,} columns, where its header has "
                        f"{FIXED_COLUMNS + n:,}. The line is damaged or cut short."
                    )
            if kept:
                yield _Batch("\n".join([*kept.values(), ""]), list(kept))
