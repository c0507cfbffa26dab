"""The variants and samples that the options choose, and why the rest are left out."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.cohort.genotypes import Genotypes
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
from snpsel.io.variants import on_autosomes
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
    if named:
        return pc.unique(table.read(named[:1], ragged=True)[0].cells)
    return pc.unique(table.all_cells())


def listed_variants(path: File, variants: pa.Table, journal: Journal, needed: bool) -> NDArray:
    """Mark the variants that an ID list names. If no ID is known, that is an error if `needed`."""
    ids = read_ids(Path(path), variants, journal)
    listed = to_mask(pc.is_in(variants["SNP"].combine_chunks(), ids))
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


def choose_samples(
    genotypes: Genotypes, options: SubsetOptions, journal: Journal
) -> tuple[NDArray, dict[str, int]]:
    """For a command that tests nothing: the samples that are left, and why the others are not."""
    samples = genotypes.samples
    rows = np.empty(0, int)
    if options.mind < 1:
        rows = choose_variants(genotypes.variants, options, journal)
    sexes = Sexes.of(genotypes, rows, 2, Journal())
    reasons = sample_subsets(samples, sexes, rows, options, journal)
    kept, left_out = apply_reasons(len(samples), reasons)
    if not len(kept):
        raise InputError(f"No sample is left{describe(left_out)}.")
    journal.note(f"Samples: {len(kept):,} of {len(samples):,} kept{describe(left_out)}.")
    return kept, left_out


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


def find_conditions(path: Path, variants: pa.Table, journal: Journal) -> NDArray:
    """The rows of the variants that --condition names. Each must be there exactly once."""
    ids = read_ids(path, variants, journal)
    names = variants["SNP"].combine_chunks()
    rows = np.flatnonzero(to_mask(pc.is_in(names, ids)))
    found = names.take(rows).to_pylist()
    if absent := [name for name in ids.to_pylist() if name not in found]:
        raise InputError(f"{path}: no variant is called {some(absent)}. Correct or remove it.")
    if repeated := {name for name in found if found.count(name) > 1}:
        raise InputError(
            f"{path}: several variants are called {some(repeated)}. Give them distinct IDs."
        )
    return rows
