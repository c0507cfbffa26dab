"""The variants and samples that the options choose, and why the rest are left out."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.io.samples import Samples, SampleTable
from snpsel.io.text.lines import to_mask
from snpsel.io.text.table import key, open_table
from snpsel.io.variants import canonical_chromosomes, chromosomes
from snpsel.journal import Journal
from snpsel.options.common import File, SubsetOptions, split_names

ID_NAMES = ("snp", "rsid", "variantid", "snpid", "id", "marker", "markername")
FREQUENCY_ROUNDING = 1e-12  # By which a frequency may fall short of --maf.


def on_chromosomes(variants: pa.Table, wanted: list[str], flag: str = "--chr") -> NDArray:
    """Mark the variants on the chromosomes that a flag lists, by name or as ranges."""
    codes, names = chromosomes(variants)
    listed = []
    for item in wanted:
        span = re.fullmatch(r"(?:chr)?(\d{1,4})-(?:chr)?(\d{1,4})", item, re.IGNORECASE)
        listed += [str(k) for k in range(int(span[1]), int(span[2]) + 1)] if span else [item]
    mask = np.isin(canonical_chromosomes(names, names), canonical_chromosomes(listed, names))[codes]
    if not mask.any():
        raise InputError(
            f"{flag} {','.join(wanted)} matches no variant. There are {some(names, 30)}."
        )
    return mask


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
    negative = pc.less(variants["BP"].fill_null(0), 0)
    reasons = {"negative position": to_mask(negative.combine_chunks())}
    if options.chr is not None and (wanted := split_names(options.chr)):  # type: ignore[arg-type]
        reasons["--chr"] = ~on_chromosomes(variants, wanted)
    if options.extract is not None:
        reasons["--extract"] = ~listed_variants(options.extract, variants, journal, needed=True)
    if options.exclude is not None:
        reasons["--exclude"] = listed_variants(options.exclude, variants, journal, needed=False)
    kept, left_out = apply_reasons(len(variants), reasons)
    journal.facts["variants"] = {"read": len(variants), "kept": len(kept), "left_out": left_out}
    journal.note(f"Variants: {len(kept):,} of {len(variants):,} kept{describe(left_out)}.")
    if not len(kept):
        raise InputError(f"No variant is left{describe(left_out)}. Widen the subset.")
    return kept


def sample_subsets(
    samples: Samples, options: SubsetOptions, journal: Journal
) -> dict[str, NDArray]:
    """The samples that --keep and --remove each leave out."""
    reasons = {}
    if options.keep is not None:
        reasons["--keep"] = ~SampleTable(Path(options.keep), samples, journal).listed(needed=True)
    if options.remove is not None:
        table = SampleTable(Path(options.remove), samples, journal)
        reasons["--remove"] = table.listed(needed=False)
    return reasons


def choose_samples(
    samples: Samples, options: SubsetOptions, journal: Journal
) -> tuple[NDArray, dict[str, int]]:
    """The samples that --keep and --remove leave, and how many each left out."""
    kept, left_out = apply_reasons(len(samples), sample_subsets(samples, options, journal))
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
