"""PLINK 1 filesets: .bed, .bim and .fam.

A .bed is only checked and mapped here. Its bytes stay as they are, four 2-bit calls in each, and
are decoded in genotypes/packed.py and kernels/calls.py.
"""

import errno
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.genotypes.packed import Packed
from snpsel.genotypes.storage import Mapped, OpenMaps, Remapped, Storage
from snpsel.io.formats.fileset import Fileset, Opening
from snpsel.io.formats.foreign import not_found, what_to_do
from snpsel.io.samples import MOST_SAMPLES, Samples, sexes
from snpsel.io.text.cells import SPACES, Cells, split_line
from snpsel.io.text.lines import Lines, read_lines, reading, to_mask
from snpsel.io.text.table import TextColumn, key
from snpsel.io.variants import MOST_VARIANTS, SCHEMA
from snpsel.kernels.calls import pack

MAGIC = b"\x6c\x1b\x01"
SAMPLE_MAJOR = b"\x6c\x1b\x00"
HEADER_BYTES = len(MAGIC)
CALLS_A_BYTE = 4
CALLS_AT_ONCE = 2**24  # Of a sample-major file, which is read at a byte a call.
USUAL_WIDTH = 6  # Columns of a .bim or .fam.
LEAST_WIDTH = 5  # Without a .bim's centimorgans, or a .fam's trait.
LARGEST_EXACT = 2**53  # Above it, a float64 cannot hold every whole number.
SUFFIX = ".bed"


def open_fileset(name: str | Path, opening: Opening) -> Fileset:
    options = opening.options
    prefix = str(name) if options.bed else _prefix(str(name))
    is_prefix = options.bed and not Path(options.bed).is_file()  # As REGENIE's --bed is.
    is_prefix = is_prefix and Path(f"{options.bed}{SUFFIX}").exists()
    if options.bed and not is_prefix and (advice := what_to_do(Path(options.bed), "--bfile")):
        raise InputError(advice)
    given = {
        ".bed": f"{options.bed}{SUFFIX}" if is_prefix else options.bed,
        ".bim": options.bim,
        ".fam": given_fam(name, opening),
    }
    bed, bim, fam = (opening.journal.read(own or prefix + end) for end, own in given.items())
    samples, trait = read_fam(fam)
    variants = read_bim(bim)
    storage = _open_bed(bed, len(samples), len(variants), opening.maps)
    return Fileset(bed, samples, trait, variants, storage, Packed)


def given_fam(name: str | Path, opening: Opening) -> str | None:
    """What --fam puts in place of this fileset's own."""
    files = opening.sample_files.get(str(name), [])
    if len(files) > 1:
        raise InputError(
            f"--fam stands for several files, and none is named like {name}. Give --fam once for "
            "each fileset, in the same order."
        )
    return files[0] if files else None


def _prefix(name: str) -> str:
    with reading(Path(name)):
        for prefix in (name, *(name.removesuffix(end) for end in (".bed", ".bim", ".fam", "."))):
            if Path(prefix + SUFFIX).exists():
                return prefix
        bed = name.removesuffix(SUFFIX) + SUFFIX
        if Path(bed + ".gz").exists():
            raise InputError(
                f"{bed}.gz is compressed. Unpack it, and its .bim and .fam, with gunzip."
            )
    raise not_found(name, "--bfile", SUFFIX, "the prefix of a .bed, .bim and .fam")


def _delimiter(line: str) -> str:
    if line.strip().count("\t") == USUAL_WIDTH - 1:
        return "\t"
    fits = (d for d in (SPACES, ";", ",") if len(split_line(line, d)) >= LEAST_WIDTH)
    return next(fits, SPACES)


def _read_columns(
    path: Path, indices: list[int], headers: tuple[str, ...], most: int
) -> tuple[list[pa.Array], NDArray, int]:
    """Columns of a .bim or .fam, counted from the right if negative; line numbers; the width."""
    parts = []
    numbers = []
    width = 0
    delimiter = SPACES
    for lines in read_lines(path):
        if not width:
            first = lines.text[0].as_py()
            delimiter = _delimiter(first)
            width = len(split_line(first.strip(), delimiter))
            if key(split_line(first, delimiter)[0]) in headers:
                lines = Lines(lines.text[1:], lines.numbers[1:])
        cells = Cells(pc.ascii_trim_whitespace(lines.text), delimiter)
        if delimiter == "\t" and (cells.widths != width).any():
            cells = Cells(lines.text, SPACES)
        if (wrong := (cells.widths != width) | (width < LEAST_WIDTH)).any():
            row = int(wrong.argmax())
            expected = width if width >= LEAST_WIDTH else USUAL_WIDTH
            raise InputError(
                f"{path}, line {lines.numbers[row]}: {cells.widths[row]} columns "
                f"({some([lines.text[row]])}), where {expected} were expected."
            )
        parts.append([cells.column(i if i >= 0 else min(width, USUAL_WIDTH) + i) for i in indices])
        numbers.append(lines.numbers)
        if sum(map(len, numbers)) > most:
            raise InputError(f"{path} has more lines than the limit of {most:,}.")
    if not sum(map(len, numbers)):
        raise InputError(f"{path} is empty.")
    columns = [pa.concat_arrays(list(part)) for part in zip(*parts, strict=True)]
    return columns, np.concatenate(numbers), width


def read_fam(path: Path) -> tuple[Samples, TextColumn | None]:
    (fid, iid, sex, trait), lines, width = _read_columns(path, [0, 1, 4, 5], ("fid",), MOST_SAMPLES)
    samples = Samples(path, fid, iid, sexes(sex)).check()
    return samples, TextColumn(path, "PHENO1", trait, lines) if width >= USUAL_WIDTH else None


def read_bim(path: Path) -> pa.Table:
    headers = ("chrom", "chromosome", "chr")
    columns, lines, _ = _read_columns(path, [0, 1, -3, -2, -1], headers, MOST_VARIANTS)
    columns[2] = whole_positions(TextColumn(path, "position", columns[2], lines))
    return pa.table(columns, schema=SCHEMA)


def whole_positions(column: TextColumn) -> pa.Array:
    try:
        return column.cells.cast(pa.int64())
    except pa.ArrowInvalid:  # R writes 100000 as 1e+05.
        numeric = pc.match_substring_regex(column.cells, r"^-?\d+\.?\d*([eE]\+?\d+)?$")
        values = pc.if_else(numeric, column.cells, "nan").cast(pa.float64()).to_numpy()
        wrong = ~to_mask(numeric) | (values != np.rint(values)) | (np.abs(values) > LARGEST_EXACT)
        if wrong.any():
            raise column.error(int(wrong.argmax()), "is not a whole number.") from None
        return pa.array(values.astype(np.int64))


def _open_bed(path: Path, n: int, m: int, maps: OpenMaps) -> Storage:
    with reading(path), path.open("rb") as file:
        magic = file.read(HEADER_BYTES)
        status = os.fstat(file.fileno())
        size = status.st_size
        if magic not in (MAGIC, SAMPLE_MAJOR):
            raise InputError(
                f"{path} is not a PLINK 1 .bed: it starts with bytes {magic.hex(' ') or '(none)'}, "
                f"where {MAGIC.hex(' ')} were expected. "
                f"{what_to_do(path, '--bfile') or 'Write it with plink2 --make-bed.'}"
            )
        rows, calls = (m, n) if magic == MAGIC else (n, m)
        row_bytes = -(-calls // CALLS_A_BYTE)
        expected = HEADER_BYTES + rows * row_bytes
        if size != expected:
            raise InputError(
                f"{path} has {size:,} bytes, where {expected:,} were expected for "
                f"the {n:,} samples of its .fam and {m:,} variants of its .bim. "
                "It is cut short, or the three files do not belong together."
            )
    if magic == SAMPLE_MAJOR:
        return SampleMajor(path, n, m)
    return Remapped(partial(_map_bed, path.absolute(), status, (rows, row_bytes)), maps)


def _map_bed(path: Path, checked: os.stat_result, shape: tuple[int, int]) -> Mapped:
    with path.open("rb") as file:
        now = os.fstat(file.fileno())
        if (now.st_size, now.st_mtime_ns) != (checked.st_size, checked.st_mtime_ns):
            raise OSError(errno.EIO, "it changed while it was read", str(path))
        return Mapped(file, HEADER_BYTES, shape, np.uint8)


@dataclass(frozen=True)
class SampleMajor:
    """The old layout, one row a sample. Blocks are turned round as they are read, which is slow."""

    path: Path
    n: int
    m: int

    def __len__(self) -> int:
        return self.m

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        from bed_reader import open_bed

        codes = np.ones(256, np.uint8)  # By A1 count as a byte; anything else is missing.
        codes[:3] = 3, 2, 0
        options = {"iid_count": self.n, "sid_count": self.m, "num_threads": 1}
        with open_bed(self.path, skip_format_check=True, **options) as bed:
            pieces = np.array_split(rows, -(-len(rows) * self.n // CALLS_AT_ONCE))
            counts = (bed.read(np.s_[:, piece], dtype="int8").T for piece in pieces)
            packed = np.concatenate([pack(codes[c.view(np.uint8)]) for c in counts])
            return packed, np.arange(len(rows))

    def release(self) -> None:
        pass
