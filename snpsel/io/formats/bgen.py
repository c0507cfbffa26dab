"""BGEN files, with their .sample."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.genotypes.conversions import NearestCalls
from snpsel.genotypes.dosages import Dosages
from snpsel.genotypes.packed import Packed
from snpsel.io.formats.bgen_blocks import Blocks
from snpsel.io.formats.decoded import Decoded, variant_place
from snpsel.io.formats.fileset import Fileset, Opening
from snpsel.io.formats.foreign import require
from snpsel.io.formats.wanted import StaleIndex, weights
from snpsel.io.samples import Samples, positions, sexes
from snpsel.io.text.cells import SPACES, Cells, split_line
from snpsel.io.text.lines import read_lines
from snpsel.io.text.table import TextColumn, key
from snpsel.io.variants import MOST_VARIANTS, chromosomes, variant_table
from snpsel.options.common import SubsetOptions
from snpsel.parallel.workers import spans

SUFFIX = ".bgen"
NAMES_AT_ONCE = 2**16
DOSAGES_AT_ONCE = 2**24
PROBED = 32  # Variants, evenly spread. If they are all hard calls, the rest are likely to be.
COLUMN_TYPES = {"0", "D", "C", "P", "B"}  # In a .sample's second line.
TRAIT_TYPES = ("P", "B")


class _HasFractions(Exception):
    pass


class _Listing(NamedTuple):
    variants: pa.Table
    starts: NDArray  # Offsets in the file.
    ends: NDArray
    stands_for: NDArray | None = None


def open_fileset(name: str | Path, opening: Opening) -> Fileset:
    path = opening.journal.read(require(name, "--bgen", SUFFIX))
    call = partial(opening.decoders.call, "bgen")
    n, m, ids = call("header", str(path.absolute()), where=lambda _: f"{path}, in its header,")
    samples, trait = _samples(path, n, ids, opening.sample_files.get(str(name), []), opening)
    if not 0 < m <= MOST_VARIANTS:
        raise InputError(f"{path} has {m:,} variants. It takes from 1 to {MOST_VARIANTS:,}.")
    variants, offsets, ends, stands_for = _indexed(path, m, call, opening) or _listed(path, m, call)
    storage = Decoded(
        path, "bgen", offsets, Dosages, samples, variants, opening.decoders, settings=(False,)
    )
    ploidy = _ploidy(storage, opening)
    whole_copies = replace(storage, settings=(True,))
    storage = replace(storage, directly=Blocks.of(path, offsets, ends).read)
    fileset = Fileset(
        path, samples, trait, variants, storage, Dosages, ploidy=ploidy, stands_for=stands_for
    )
    spool = opening.spool
    if opening.options.hard_calls and (ploidy > 2).any():  # Two bits cannot hold their calls.
        return replace(fileset, storage=whole_copies, is_slow_to_read=True)
    if opening.options.hard_calls:
        return replace(fileset, storage=NearestCalls(storage, n, spool.calls), kind=Packed)
    start = spool.calls.size
    try:
        calls, kind = spool.keep(_while_whole(storage, n), n)
    except _HasFractions:
        spool.calls.cut(start)
        return replace(fileset, is_slow_to_read=True)
    return replace(fileset, storage=calls, kind=kind)


def _probes(storage: Decoded) -> NDArray:
    return np.unique(np.linspace(0, len(storage) - 1, PROBED).astype(int))


def _ploidy(storage: Decoded, opening: Opening) -> NDArray:
    """Each variant's mean. It takes a pass over the file, so only probes are read if they show 2.

    Haploid calls matter to --hwe alone, and are sought on the chromosomes where a probe has them.
    """

    def of(rows: NDArray) -> NDArray:
        def where(k: int) -> str:
            return variant_place(storage.path, storage.variants, int(rows[k]))

        arguments = str(storage.path.absolute()), storage.keys[rows]
        return opening.decoders.call("bgen", "mean_ploidy", *arguments, where=where)

    def of_many(rows: NDArray) -> NDArray:
        pieces = np.array_split(rows, min(len(rows), opening.workers.threads))
        return np.concatenate(opening.workers.map(of, pieces))

    probes = _probes(storage)
    probed = of(probes)
    if (probed > 2).any():
        return of_many(np.arange(len(storage)))
    ploidy = np.full(len(storage), 2, np.float32)
    if (probed < 2).any() and isinstance(opening.options, SubsetOptions) and opening.options.hwe:
        codes = chromosomes(storage.variants)[0]
        rows = np.flatnonzero(np.isin(codes, codes[probes[probed < 2]]))
        ploidy[rows] = of_many(rows)
    return ploidy


def _while_whole(storage: Decoded, n: int) -> Iterator[NDArray]:
    """All rows, unless any dosage has a fraction. Nothing else in the file says whether one has."""

    def whole(rows: NDArray) -> NDArray:
        data, at = storage.read(rows)
        if not Dosages.of(data, at, n).nearest_calls()[1]:
            raise _HasFractions
        return data

    whole(_probes(storage))
    for span in spans(len(storage), max(1, DOSAGES_AT_ONCE // n)):
        yield whole(np.arange(span.start, span.stop))


def _indexed(path: Path, m: int, call: Any, opening: Opening) -> _Listing | None:
    """The wanted variants, if an index finds them. Each is checked against the file."""
    if not opening.wanted or not (index := Path(f"{path}.bgi")).is_file():
        return None
    from snpsel.io.formats import bgi  # Some builds of Python lack SQLite.

    try:
        if not (found := bgi.look_up(index, path, m, opening.wanted)):
            return None
        try:
            described = call("describe_each", str(path.absolute()), found.starts, where=str)
        except (InputError, MemoryError):
            raise StaleIndex("it leads to something other than a variant") from None
        variants, _ = variant_table([row for row, _ in described])
        is_at_place = variants["BP"].to_numpy() == found.positions
        if not is_at_place.all() or [end for _, end in described] != found.ends.tolist():
            raise StaleIndex("a variant is not where it says")
    except StaleIndex as sign:
        opening.warn_of_index(index, path, sign, "bgenix -index -clobber")
        return None
    opening.journal.read(index)
    return _Listing(variants, found.starts, found.ends, weights(found.is_sample, m))


def _listed(path: Path, m: int, call: Any) -> _Listing:
    """All variants."""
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
    starts = np.concatenate(offsets)
    return _Listing(pa.concat_tables(tables), starts, np.append(starts[1:], offset))


def _samples(
    path: Path, n: int, ids: list[str] | None, names: list[str], opening: Opening
) -> tuple[Samples, TextColumn | None]:
    if not names:
        if ids is None:
            beside = path.with_suffix(".sample")
            raise InputError(
                f"{path} holds no sample IDs. Give them with --sample "
                f"{beside if beside.exists() else 'FILE'}."
            )
        return Samples.of(path, None, pa.array(ids, pa.string())), None
    (samples, trait), *others = (_read_sample_file(opening.journal.read(name)) for name in names)
    for other, _ in others:
        if not other.keys.equals(samples.keys):
            raise InputError(
                f"{other.path} and {samples.path} differ, and neither is named like {path}. Give "
                "--sample once for each --bgen, in the same order."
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
