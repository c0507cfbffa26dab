"""BGEN files, with their .sample."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.genotypes.conversions import NearestCalls, spool
from snpsel.genotypes.dosages import Dosages
from snpsel.genotypes.packed import Packed
from snpsel.io.formats.decoded import Decoded
from snpsel.io.formats.fileset import Fileset, Opening
from snpsel.io.formats.foreign import require
from snpsel.io.formats.patterns import expand
from snpsel.io.samples import Samples, positions, sexes
from snpsel.io.text.cells import SPACES, Cells, split_line
from snpsel.io.text.lines import read_lines
from snpsel.io.text.table import TextColumn, key
from snpsel.io.variants import MOST_VARIANTS, variant_table
from snpsel.parallel.workers import spans

SUFFIX = ".bgen"
NAMES_AT_ONCE = 2**16
DOSAGES_AT_ONCE = 2**24
PROBED = 32  # Variants, evenly spread. If they are all hard calls, the rest are likely to be.
COLUMN_TYPES = {"0", "D", "C", "P", "B"}  # In a .sample's second line.
TRAIT_TYPES = ("P", "B")


class _HasFractions(Exception):
    pass


def open_fileset(name: str | Path, opening: Opening) -> Fileset:
    path = opening.journal.read(require(name, "--bgen", SUFFIX))
    opening.decoders.start_all()
    call = partial(opening.decoders.call, "bgen")
    n, m, ids = call("header", str(path.absolute()), where=lambda _: f"{path}, in its header,")
    samples, trait = _samples(path, n, ids, opening)
    if not 0 < m <= MOST_VARIANTS:
        raise InputError(f"{path} has {m:,} variants. It takes from 1 to {MOST_VARIANTS:,}.")
    variants, offsets = _variants(path, m, call)
    storage = Decoded(path, "bgen", offsets, Dosages, samples, variants, opening.decoders)
    if opening.options.hard_calls:
        return Fileset(
            path, samples, trait, variants, NearestCalls(storage, n, opening.workers), Packed
        )
    try:
        calls, kind = spool(_while_whole(storage, n), n, opening.workers)
    except _HasFractions:
        return Fileset(path, samples, trait, variants, storage, Dosages, is_slow_to_read=True)
    return Fileset(path, samples, trait, variants, calls, kind)


def _while_whole(storage: Decoded, n: int) -> Iterator[NDArray]:
    """All rows, unless any dosage has a fraction. Nothing else in the file says whether one has."""

    def whole(rows: NDArray) -> NDArray:
        data, at = storage.read(rows)
        if not Dosages.of(data, at, n).nearest_calls()[1]:
            raise _HasFractions
        return data

    whole(np.unique(np.linspace(0, len(storage) - 1, PROBED).astype(int)))
    for span in spans(len(storage), max(1, DOSAGES_AT_ONCE // n)):
        yield whole(np.arange(span.start, span.stop))


def _variants(path: Path, m: int, call: Any) -> tuple[pa.Table, NDArray]:
    """With each one's offset. A .bgi index is not trusted, as it may be another file's."""
    tables = []
    offsets = []
    offset: Any = None  # The first is found by the reader.

    def place(first: int, k: int) -> str:
        return f"{path}, variant {first + k + 1:,} of {m:,},"

    for span in spans(m, NAMES_AT_ONCE):
        arguments = str(path.absolute()), offset, span.stop - span.start
        rows, offset = call("describe", *arguments, where=partial(place, span.start))
        table, own = variant_table(rows)
        tables.append(table)
        offsets.append(own)
    if offset > path.stat().st_size:
        raise InputError(f"{place(m - 1, 0)} is cut short. Copy the file again.")
    if offset < path.stat().st_size:
        raise InputError(
            f"{path} goes on at byte {offset:,}, after the last of its {m:,} variants. BGEN files "
            "cannot be joined with cat: give each with its own --bgen."
        )
    return pa.concat_tables(tables), np.concatenate(offsets)


def _samples(
    path: Path, n: int, ids: list[str] | None, opening: Opening
) -> tuple[Samples, TextColumn | None]:
    if opening.options.sample is None:
        if ids is None:
            beside = path.with_suffix(".sample")
            raise InputError(
                f"{path} holds no sample IDs. Give them with --sample "
                f"{beside if beside.exists() else 'FILE'}."
            )
        return Samples.of(path, None, pa.array(ids, pa.string())), None
    names = expand(str(opening.options.sample), "", opening.journal)
    (samples, trait), *others = (_read_sample_file(opening.journal.read(name)) for name in names)
    for other, _ in others:
        if not other.keys.equals(samples.keys):
            raise InputError(
                f"{other.path} and {samples.path} differ, and --sample serves every file. Leave it "
                "out, or write the BGEN files again with the same samples in the same order."
            )
    if len(samples) != n:
        raise InputError(
            f"{samples.path} lists {len(samples):,} samples below its two lines of header, and "
            f"{path} has {n:,}. One is cut short, or they do not belong together."
        )
    for ours in (samples.iid, samples.pasted):
        order = positions(pa.array(ids or [], pa.string()), ours)
        is_shuffled = len(np.unique(order[order >= 0])) == n and (order != np.arange(n)).any()
        if is_shuffled:
            raise InputError(
                f"{samples.path} lists the samples of {path} in another order than that file "
                "does. Leave out --sample, or give the one that was written with it."
            )
    return samples, trait


def _read_sample_file(path: Path) -> tuple[Samples, TextColumn | None]:
    """Its second line gives the columns' types. Its first P or B column is the trait."""
    batches = list(read_lines(path))
    text = pa.concat_arrays([pa.array([], pa.string()), *(lines.text for lines in batches)])
    head = [split_line(line, SPACES) for line in text[:2].to_pylist()]
    if len(head) < 2 or head[1][0] != "0" or not set(head[1]) <= COLUMN_TYPES:
        raise InputError(
            f"{path} is not a .sample file: its second line should give the columns' types, such "
            f"as '0 0 0 D'. It starts with {some(text[:2].to_pylist())}."
        )
    names, types = head
    numbers = np.concatenate([lines.numbers for lines in batches])[1:]
    cells = Cells(text[1:], SPACES)
    if (wrong := cells.widths != len(names)).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{path}, line {numbers[row]}: {cells.widths[row]} columns, where its header has "
            f"{len(names)}."
        )
    has_fid = types[1:2] == ["0"] and key(names[1]) != "missing"
    fid = cells.column(0)[1:] if has_fid else None
    keys = [key(name) for name in names]
    sex = sexes(cells.column(keys.index("sex"))[1:]) if "sex" in keys else None
    samples = Samples.of(path, fid, cells.column(int(has_fid))[1:], sex)
    for k in (k for k, kind in enumerate(types) if kind in TRAIT_TYPES and keys[k] != "sex"):
        return samples, TextColumn(path, names[k], cells.column(k)[1:], numbers[1:])
    return samples, None
