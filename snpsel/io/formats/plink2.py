"""PLINK 2 filesets: .pgen, .pvar and .psam."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.genotypes.dosages import Dosages
from snpsel.genotypes.packed import Packed
from snpsel.genotypes.storage import most_open_files
from snpsel.io.formats.decoded import Decoded
from snpsel.io.formats.decoders.fields import PASSING
from snpsel.io.formats.decoders.pool import Decoder
from snpsel.io.formats.fileset import Fileset, Opening, failed_rows
from snpsel.io.formats.foreign import not_found
from snpsel.io.formats.pgen_records import find_records
from snpsel.io.formats.plink1 import given_fam, read_bim, read_fam, whole_positions
from snpsel.io.samples import Samples, sexes
from snpsel.io.text.cells import SPACES, Cells, split_line
from snpsel.io.text.lines import Lines, read_lines, reading, to_mask
from snpsel.io.text.table import TextColumn
from snpsel.io.variants import SCHEMA

SUFFIX = ".pgen"
NO_CALL = -9
NOT_TRAITS = ("FID", "IID", "SID", "PAT", "MAT", "SEX")
VARIANT_COLUMNS = ("CHROM", "ID", "POS", "ALT", "REF")  # In the order of `SCHEMA`.


def open_fileset(name: str | Path, opening: Opening) -> Fileset:
    ends = ("", ".pgen", ".pvar", ".pvar.zst", ".psam", ".")
    prefixes = [str(name).removesuffix(end) for end in ends]
    with reading(Path(name)):
        prefix = next((each for each in prefixes if Path(each + SUFFIX).exists()), None)
    if prefix is None:
        raise not_found(name, "--pfile", SUFFIX, "the prefix of a .pgen, .pvar and .psam")
    journal = opening.journal
    pgen = journal.read(prefix + SUFFIX)
    psam = journal.read(given_fam(name, opening) or _first_of(prefix, ".psam", ".fam"))
    pvar = journal.read(
        opening.options.bim or _first_of(prefix, ".pvar", ".pvar.zst", ".pvar.gz", ".bim")
    )
    samples, trait = _read_psam(psam)
    records, has_failed = _read_pvar(pvar)
    stored = find_records(pgen, psam, len(samples), pvar, len(records))
    has_dosage = stored.has_dosage & (not opening.options.hard_calls)

    alts = pc.count_substring(records["A1"], ",").to_numpy() + 1
    variants, keys = _row_for_each_alt(records, alts, unreadable=has_dosage & (alts > 1))
    kind = Dosages if has_dosage.any() else Packed
    prepare = partial(_prepare, pgen, len(samples), alts + 1)
    storage = Decoded(
        pgen, "pgen", keys, kind, samples, variants, opening.decoders, NO_CALL, prepare
    )
    if kind is Dosages and stored.places is not None:

        def directly(rows: NDArray, out: NDArray) -> NDArray:
            return stored.read(keys[rows, 0], out) & (alts[keys[rows, 0]] == 1)

        storage = replace(storage, directly=directly)
    else:
        opening.decoders.start_all()
        with opening.decoders.one() as decoder:
            prepare(decoder)
    failed = None if has_failed is None else failed_rows(has_failed, keys[:, 0])
    return Fileset(
        pgen, samples, trait, variants, storage, kind, is_slow_to_read=True, failed=failed
    )


def _prepare(path: Path, n: int, alleles: NDArray, decoder: Decoder) -> None:
    def where(_: int) -> str:
        return f"{path}, in its index,"

    if path not in decoder.files:
        if len(decoder.files) >= most_open_files():
            decoder.call("pgen", "close_file", str(decoder.files.pop(0).absolute()), where=where)
        decoder.call("pgen", "open_file", str(path.absolute()), n, alleles, where=where)
        decoder.files.append(path)


def _first_of(prefix: str, *suffixes: str) -> str:
    names = [prefix + suffix for suffix in suffixes]
    return next((name for name in names if Path(name).exists()), names[0])


def _with_header(
    path: Path, first_names: tuple[str, ...]
) -> tuple[list[str], str, Iterator[Lines]]:
    """The columns' names, or none if there is no header; the delimiter; and the lines below."""
    batches = read_lines(path)
    for lines in batches:
        is_comment = to_mask(pc.starts_with(lines.text, "#"))
        for row in range(len(is_comment)):
            line = lines.text[row].as_py()
            delimiter = "\t" if "\t" in line.strip() else SPACES
            names = split_line(line.lstrip("#").upper(), delimiter)
            if names and names[0] in first_names and not line.startswith("##"):
                rest = Lines(lines.text[row + 1 :], lines.numbers[row + 1 :])
                return names, delimiter, chain([rest], batches)
            if not is_comment[row]:
                return [], SPACES, batches
    return [], SPACES, batches


def _columns(
    path: Path, names: list[str], delimiter: str, body: Iterator[Lines], wanted: list[str]
) -> dict[str, TextColumn]:
    if absent := [name for name in wanted if name not in names]:
        raise InputError(f"{path} has no column {some(absent)}. Its header has {some(names, 10)}.")
    places = [names.index(name) for name in wanted]
    parts = []
    numbers = []
    for lines in body:
        cells = Cells(lines.text, delimiter)
        if (short := cells.widths <= max(places)).any():
            row = int(short.argmax())
            raise InputError(
                f"{path}, line {lines.numbers[row]}: {cells.widths[row]} columns "
                f"({some([lines.text[row]])}), where its header has {len(names)}."
            )
        parts.append([cells.column(place) for place in places])
        numbers.append(lines.numbers)
    at = np.concatenate(numbers)
    return {
        name: TextColumn(path, name, pa.concat_arrays(list(part)), at)
        for name, part in zip(wanted, zip(*parts, strict=True), strict=True)
    }


def _read_psam(path: Path) -> tuple[Samples, TextColumn | None]:
    """Its first column that is no ID, parent or sex is the trait."""
    names, delimiter, body = _with_header(path, ("FID", "IID"))
    if not names:
        return read_fam(path)
    trait = [name for name in names if name not in NOT_TRAITS][:1]
    ids = ["FID", "IID"] if "FID" in names else ["IID"]
    columns = _columns(path, names, delimiter, body, ids + trait + ["SEX"] * ("SEX" in names))
    fid = columns["FID"].cells if "FID" in columns else None
    sex = sexes(columns["SEX"].cells) if "SEX" in columns else None
    return Samples.of(path, fid, columns["IID"].cells, sex), columns[trait[0]] if trait else None


def _read_pvar(path: Path) -> tuple[pa.Table, NDArray | None]:
    """A row for each record, whose A1 lists its ALTs; and whether each failed its FILTER."""
    names, delimiter, body = _with_header(path, ("CHROM",))
    if not names:
        return read_bim(path), None
    wanted = [*VARIANT_COLUMNS, *["FILTER"] * ("FILTER" in names)]
    columns = _columns(path, names, delimiter, body, wanted)
    verdicts = columns.pop("FILTER", None)
    failed = None if verdicts is None else ~to_mask(pc.is_in(verdicts.cells, pa.array(PASSING)))
    if not len(columns["ID"].cells):
        raise InputError(f"{path} has no variants.")
    arrays = [whole_positions(c) if name == "POS" else c.cells for name, c in columns.items()]
    return pa.table(arrays, schema=SCHEMA), failed


def _row_for_each_alt(
    records: pa.Table, alts: NDArray, unreadable: NDArray
) -> tuple[pa.Table, NDArray]:
    """The variants, and each one's record and allele. An unreadable record stays whole, as 0."""
    counts = np.where(unreadable, 1, alts)
    record = np.arange(len(records)).repeat(counts)
    allele = np.arange(len(record)) - (counts.cumsum() - counts)[record] + 1
    keys = np.column_stack([record, allele * ~unreadable[record]]).astype(np.int32)
    if alts.max() == 1:
        return records, keys
    variants = records.take(record)
    listed = pc.split_pattern(records["A1"].combine_chunks(), ",")
    single = listed.flatten().take((alts.cumsum() - alts)[record] + allele - 1)
    a1 = pc.if_else(unreadable[record], variants["A1"], single)
    return variants.set_column(SCHEMA.get_field_index("A1"), "A1", a1), keys
