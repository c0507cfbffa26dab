"""A VCF or BCF file's header, and its bytes cut into records: all, or those an index leads to."""

import re
import struct
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.io.formats import bgzf
from snpsel.io.formats.fileset import Opening
from snpsel.io.formats.foreign import first_bytes
from snpsel.io.formats.tabix import Index, Part
from snpsel.io.formats.wanted import StaleIndex, merged
from snpsel.io.text.lines import open_bytes, open_text, reading
from snpsel.kernels.vcf_text import PADDING

PIECE = 2**22  # Bytes.
CONTIG = re.compile(r"^##contig=<ID=([^,>\n]+).*\n", re.MULTILINE)
PLACE = re.compile(rb"([^\t\n]+)\t(\d{1,18})\t")
BCF_HEADER = struct.Struct("<5sI")  # The magic, and the length of the text.
# A record starts with the lengths of its two parts, its contig and position, and its alleles.
BCF_RECORD = struct.Struct("<IIii10xH")
ERRORS = "snpsel-windows-1252"


class Header(NamedTuple):
    text: str
    lines: int
    binary: bytes = b""  # A BCF file's, as it stands.

    @property
    def contigs(self) -> dict[int, str]:
        """By the numbers that a BCF file's records have."""
        found = [
            (re.search(r",IDX=(\d+)>", each[0]), each[1]) for each in CONTIG.finditer(self.text)
        ]
        return {int(own[1]) if own else k: name for k, (own, name) in enumerate(found)}


class Record(NamedTuple):
    data: bytes  # That it lies in, and that ends with `PADDING`.
    start: int
    stop: int  # Before the end of its line.
    number: int | None  # Of its line, or of a BCF record. An index does not tell.
    is_sample: bool = False

    @property
    def content(self) -> bytes:
        return self.data[self.start : self.stop]


def read_header(path: Path) -> Header:
    if first_bytes(path).startswith(b"BCF"):
        with open_bytes(path) as binary:
            start = binary.read(BCF_HEADER.size)
            size = BCF_HEADER.unpack(start.ljust(BCF_HEADER.size))[1]
            text = binary.read(size)
        if len(text) < size or b"#CHROM" not in text:
            raise InputError(f"{path} is damaged or cut short, in its header. Copy it again.")
        return Header(text.rstrip(b"\0").decode(errors=ERRORS), 0, start + text)
    lines: list[str] = []
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            if line.startswith("#CHROM"):
                return Header("".join([*lines, line.rstrip(), "\n"]), number)
            if line.strip() and not line.startswith("##"):
                raise InputError(f"{path}, line {number}: {some([line])}, before the line #CHROM.")
            lines += [line] * bool(line.strip())
    raise InputError(f"{path} is cut short: its header does not reach the line #CHROM.")


def place_of(record: Record, header: Header) -> tuple[int | bytes, int]:
    """Its contig, by number in BCF and else by name, and its position."""
    if header.binary:
        _, _, contig, start, _ = BCF_RECORD.unpack_from(record.data, record.start)
        return contig, start + 1
    if not (place := PLACE.match(record.data, record.start, record.stop)):
        raise StaleIndex("it leads to something other than a record")
    return place[1], int(place[2])


def all_records(path: Path, header: Header, opening: Opening) -> Iterator[Record]:
    """With BCF's header, or the lines of VCF's, passed over."""
    number = 0

    def pieces() -> Iterator[list]:
        try:
            yield from _pieces(path, header, opening)
        except InputError as error:
            place = f"{path}, after {'record' if header.binary else 'line'} {number:,},"
            raise InputError(str(error).replace(str(path), place, 1)) from None

    records = _cut(pieces(), header, len(header.binary))
    for number, (data, start, stop, is_whole) in enumerate(records, 1):
        if number <= header.lines:
            continue
        if not is_whole and header.binary:
            raise InputError(f"{path}, record {number:,}, is damaged or cut short. Copy it again.")
        if not is_whole and data[start:stop].strip():
            opening.journal.warn(f"{path} has no end to its last line. It may be cut short.")
        yield Record(data, start, stop, number)


def indexed_records(
    path: Path,
    header: Header,
    index: Index,
    parts: list[Part],
    ranges: list[NDArray],
    opening: Opening,
) -> Iterator[Record]:
    """Those of the parts that lie in the ranges on each of the index's contigs, and the samples.

    A part's first record is checked against the index. It is always given, to show its contig.
    """
    names = index.names or []
    keys = [k if header.binary else names[k].encode() for k in index.contigs]
    contigs = dict(zip(keys, index.contigs.values(), strict=True))
    edges = {
        k: np.add(merged(own), [0, 1]).ravel().tolist() for k, own in zip(keys, ranges, strict=True)
    }
    seen = set()
    pieces = bgzf.inflate(path, (part.stretch for part in parts), opening.workers)
    try:
        for number, own in groupby(pieces, itemgetter(0)):
            stretch, most = parts[number]
            records = islice(_cut(map(itemgetter(1), own), header), most)
            for k, (data, start, stop, is_whole) in enumerate(records):
                if not is_whole and most:
                    break
                if not is_whole and (header.binary or stretch.stop < index.stop):
                    raise StaleIndex("it ends a stretch within a record")
                record = Record(data, start, stop, None, is_sample=bool(most))
                key, position = place_of(record, header)
                if key not in contigs or not (k or contigs[key].admits(stretch.start, position)):
                    raise StaleIndex("a record is not where it says")
                if most or key not in seen or bisect_right(edges[key], position) % 2:
                    seen.add(key)
                    yield record
    except bgzf.Unblocked:
        raise StaleIndex("it leads to something other than a block") from None


def _pieces(path: Path, header: Header, opening: Opening) -> Iterator[list]:
    """The file's bytes. Text is first made UTF-8 with plain newlines, unless it starts so."""
    start = first_bytes(path)
    if not header.binary and (not start.startswith(b"##") or b"\r" in start):
        with open_text(path) as text:
            while characters := text.read(PIECE):
                yield [characters.encode()]
        return
    done = 0
    if bgzf.is_bgzf(path):
        try:
            for _, pieces in bgzf.inflate(path, [bgzf.whole(path)], opening.workers):
                done += sum(map(len, pieces))
                yield pieces
            return
        except bgzf.Unblocked:  # As when cat has joined it with a plain .gz.
            pass
    with open_bytes(path) as file, reading(path):
        if done:
            file.seek(done)
        while piece := file.read(PIECE):
            yield [piece]


def _cut(
    pieces: Iterable[list], header: Header, start: int = 0
) -> Iterator[tuple[bytes, int, int, bool]]:
    """From byte `start` on: each record's data, start and stop, and whether it has its end."""
    data = PADDING
    for own in pieces:
        done = min(start, len(data) - len(PADDING))
        data = b"".join([memoryview(data)[done : -len(PADDING)], *own, PADDING])
        start -= done
        end = len(data) - len(PADDING)
        if header.binary:
            while start + BCF_RECORD.size <= end:
                shared, calls, *_ = BCF_RECORD.unpack_from(data, start)
                if (stop := start + max(8 + shared + calls, BCF_RECORD.size)) > end:
                    break
                yield data, start, stop, True
                start = stop
        else:
            while (stop := data.find(b"\n", start, end)) >= 0:
                yield data, start, stop - (stop > start and data[stop - 1] == ord("\r")), True
                start = stop + 1
    if start < len(data) - len(PADDING):
        yield data, start, len(data) - len(PADDING), False
