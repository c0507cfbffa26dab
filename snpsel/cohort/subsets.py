"""The variants and samples that the options choose, and why the rest are left out."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.cohort.quality import ROUNDING, missing_shares
from snpsel.cohort.regions import (
    between,
    in_ranges,
    named_variants,
    on_chromosomes,
    on_some_chromosomes,
)
from snpsel.cohort.sex import Sexes
from snpsel.errors import InputError, some
from snpsel.io.samples import Samples, SampleTable
from snpsel.io.text.lines import to_mask
from snpsel.io.text.table import key, open_table
from snpsel.io.variant_ids import look_up, place_names
from snpsel.io.variants import NO_ID, SCHEMA, on_autosomes
from snpsel.journal import Journal
from snpsel.options.analysis import PredictOptions
from snpsel.options.common import File, SubsetOptions, paths, split_names

ID_NAMES = ("snp", "rsid", "variantid", "snpid", "id", "marker", "markername")
FREQUENCY_ROUNDING = 1e-12  # By which a frequency may fall short of --maf.


def read_ids(path: Path, variants: pa.Table, journal: Journal) -> pa.Array:
    """A list of variant IDs: a column of a table, or words in any arrangement."""
    known = variants["SNP"].combine_chunks()
    table = open_table(journal.read(path), frozenset(ID_NAMES), known)
    keys = [key(name) for name in table.names]
    named = [keys.index(name) for name in ID_NAMES if name in keys]
    if set(SCHEMA.names) <= set(table.names):  # As in snpsel's results, where places can stand in.
        columns = table.read([table.names.index(name) for name in SCHEMA.names], ragged=True)
        listed = pa.table([column.cells for column in columns], SCHEMA.names)
        ids = listed["SNP"].combine_chunks()
        return pc.unique(pc.if_else(pc.equal(ids, NO_ID), place_names(listed), ids))
    if named:
        return pc.unique(table.read(named[:1], ragged=True)[0].cells)
    return pc.unique(table.all_cells())


def listed_variants(path: File, variants: pa.Table, journal: Journal, needed: bool) -> NDArray:
    """Mark the variants that an ID list names. If no ID is known, that is an error if `needed`."""
    ids = read_ids(Path(path), variants, journal)
    found = look_up(variants, ids)
    listed = np.zeros(len(variants), bool)
    listed[found.rows] = True
    if (unnamed := pc.equal(found.names, NO_ID).true_count) > 1:
        journal.warn(
            f"{path} lists '{NO_ID}', which stands for all {unnamed:,} variants without an ID. To "
            f"name one, write its place and alleles, as in {_example(variants, found.rows)}."
        )
    if needed and not len(ids):
        raise InputError(f"{path} lists no variant.")
    strangers = ids.filter(pc.invert(pc.is_in(ids, found.names)))
    if 0 < len(strangers) < len(ids):
        journal.note(
            f"{path}: {len(strangers):,} of its {len(ids):,} IDs are not in the genotypes: "
            f"{some(strangers)}."
        )
    if len(ids) and not listed.any():
        given = some(ids[:3].to_pylist())
        known = some(variants["SNP"][:3].to_pylist())
        problem = f"{path} names none of the variants: it has {given}, and they are like {known}."
        if needed:
            raise InputError(problem)
        journal.warn(problem)
    return listed


def choose_variants(variants: pa.Table, options: SubsetOptions, journal: Journal) -> NDArray:
    """The rows that the subset options leave."""
    reasons = _by_place(variants, options, journal)
    if options.snps:
        reasons["--snps"] = ~named_variants(variants, options.snps)
    if lists := paths(options.extract):
        needed = len(lists) == 1
        reasons["--extract"] = ~_any(listed_variants(p, variants, journal, needed) for p in lists)
    if lists := paths(options.exclude):
        reasons["--exclude"] = _any(listed_variants(p, variants, journal, False) for p in lists)
    kept, left_out = apply_reasons(len(variants), reasons)
    journal.facts["variants"] = {"read": len(variants), "kept": len(kept), "left_out": left_out}
    journal.note(f"Variants: {len(kept):,} of {len(variants):,} kept{describe(left_out)}.")
    if not len(kept):
        raise InputError(f"No variant is left{describe(left_out)}. Widen the subset.")
    return kept


def _by_place(variants: pa.Table, options: SubsetOptions, journal: Journal) -> dict[str, NDArray]:
    """The variants that each flag leaves out for where they lie."""
    negative = to_mask(pc.less(variants["BP"].fill_null(0), 0).combine_chunks())
    reasons = {"negative position": negative & (not options.keep_unmapped)}
    if wanted := split_names(options.chr):  # type: ignore[arg-type]
        reasons["--chr"] = ~on_some_chromosomes(variants, wanted, "--chr")
    if unwanted := split_names(options.not_chr):  # type: ignore[arg-type]
        reasons["--not-chr"] = on_chromosomes(variants, unwanted)
    if options.autosome:
        reasons["--autosome"] = ~on_autosomes(variants)
    if options.from_bp is not None or options.to_bp is not None:
        inside = between(variants, ~_any(reasons.values()), options.from_bp, options.to_bp)
        reasons["--from-bp and --to-bp"] = ~inside
    if files := paths(options.extract_range):
        reasons["--extract-range"] = ~_any(in_ranges(path, variants, journal) for path in files)
    if files := paths(options.exclude_range):
        reasons["--exclude-range"] = _any(in_ranges(path, variants, journal) for path in files)
    return reasons


def _any(masks: Iterable[NDArray]) -> NDArray:
    return np.any(list(masks), axis=0)


def sample_subsets(
    samples: Samples, sexes: Sexes, rows: NDArray, options: SubsetOptions, journal: Journal
) -> dict[str, NDArray]:
    """The samples that --keep, --remove and --mind each leave out. The last goes by these rows."""

    def listed(files: list[Path], needed: bool) -> NDArray:
        return _any(SampleTable(path, samples, journal).listed(needed) for path in files)

    reasons = {}
    if lists := paths(options.keep):
        reasons["--keep"] = ~listed(lists, needed=len(lists) == 1)
    if lists := paths(options.remove):
        reasons["--remove"] = listed(lists, needed=False)
    if isinstance(options, PredictOptions) and (lists := paths(options.held_out)):
        reasons["--held-out"] = ~listed(lists, needed=True)
    if options.mind < 1:
        reasons["--mind"] = missing_shares(sexes, rows) > options.mind + ROUNDING
    return reasons


def apply_reasons(count: int, reasons: dict[str, NDArray]) -> tuple[NDArray, dict[str, int]]:
    """The items that no reason marks, and how many each reason was the first to mark."""
    kept = np.ones(count, bool)
    left_out = {}
    for reason, marked in reasons.items():
        if lost := int(np.count_nonzero(kept & marked)):
            left_out[reason] = lost
        kept &= ~marked
    return np.flatnonzero(kept), left_out


def describe(left_out: dict[str, int]) -> str:
    parts = ", ".join(f"{count:,} by {reason}" for reason, count in left_out.items())
    return f"; left out: {parts}" if parts else ""


def condition_ids(name: Path, variants: pa.Table, journal: Journal) -> pa.Array:
    """Those in a file of --condition; or, where no file has that name, the name's own."""
    if os.access(name, os.F_OK):  # Unlike Path.exists, it takes a list that is too long for a name.
        return read_ids(name, variants, journal)
    return pa.array(split_names(str(name)), pa.string())


def find_conditions(path: Path, variants: pa.Table, journal: Journal) -> NDArray:
    """The rows of the variants that --condition names. Each must be there exactly once."""
    ids = condition_ids(path, variants, journal)
    found = look_up(variants, ids).by_name()
    if absent := [name for name in ids.to_pylist() if name not in found]:
        if path not in journal.inputs:
            raise InputError(
                f"{path}: no such file, and no variant is called {some(absent)}. Check --condition."
            )
        raise InputError(f"{path}: no variant is called {some(absent)}. Correct or remove it.")
    for name, rows in found.items():  # A whole ID goes before one among several.
        found[name] = [row for row in rows if variants["SNP"][row].as_py() == name] or rows
    if repeated := [name for name, rows in found.items() if len(rows) > 1]:
        raise InputError(
            f"{path}: several variants are called {some(repeated)}. Give them distinct IDs, or "
            f"name one by its place and alleles, as in {_example(variants, found[repeated[0]])}."
        )
    return np.unique(np.array([rows[0] for rows in found.values()], np.intp))


def _example(variants: pa.Table, rows: NDArray | list[int]) -> str:
    return str(place_names(variants.take(rows[:1]))[0])
