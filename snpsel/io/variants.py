"""Variants' names and places, and choosing among them."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.io.text.lines import to_mask
from snpsel.io.text.table import key, open_table
from snpsel.journal import Journal
from snpsel.options.common import CohortOptions, split_names

MOST_VARIANTS = 100_000_000
SCHEMA = pa.schema(
    {"CHR": pa.string(), "SNP": pa.string(), "BP": pa.int64(), "A1": pa.string(), "A2": pa.string()}
)
ID_NAMES = ("snp", "rsid", "variantid", "snpid", "id", "marker", "markername")
CHROMOSOME_CODES = {
    "X": "23",
    "Y": "24",
    "XY": "25",
    "PAR1": "25",
    "PAR2": "25",
    "MT": "26",
    "M": "26",
}


def bare_chromosome(name: str) -> str:
    """chr1, 01 and 1 are all "1"."""
    return re.sub(r"^0+(?=\d)", "", re.sub(r"^CHR_?", "", name.strip().upper()))


def canonical_chromosomes(names: list[str], among: list[str]) -> list[str]:
    """Names under which equal chromosomes are equal.

    X is 23, as in humans, unless the numbers `among` which it stands show more autosomes than that.
    """
    bare = {bare_chromosome(name) for name in among}
    clash = {"23", "24", "X"} <= bare
    human = not clash and not any(name.isdecimal() and int(name) > 26 for name in bare)
    codes = CHROMOSOME_CODES if human else {"M": "MT"}
    return [codes.get(name, name) for name in map(bare_chromosome, names)]


def chromosomes(variants: pa.Table) -> tuple[NDArray, list[str]]:
    """Each variant's chromosome as an index, and the names as they were given."""
    encoded = variants["CHR"].combine_chunks().fill_null("").dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def _on_chromosomes(variants: pa.Table, wanted: list[str]) -> NDArray:
    codes, names = chromosomes(variants)
    listed = []
    for item in wanted:
        span = re.fullmatch(r"(?:chr)?(\d{1,4})-(?:chr)?(\d{1,4})", item, re.IGNORECASE)
        listed += [str(k) for k in range(int(span[1]), int(span[2]) + 1)] if span else [item]
    mask = np.isin(canonical_chromosomes(names, names), canonical_chromosomes(listed, names))[codes]
    if not mask.any():
        raise InputError(
            f"--chr {','.join(wanted)} matches no variant. There are {some(names, 30)}."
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


def choose_variants(variants: pa.Table, options: CohortOptions, journal: Journal) -> NDArray:
    """The rows that the subset options leave."""
    reasons = {
        "negative position": to_mask(pc.less(variants["BP"].fill_null(0), 0).combine_chunks())
    }
    if options.chr is not None and (wanted := split_names(options.chr)):  # type: ignore[arg-type]
        reasons["--chr"] = ~_on_chromosomes(variants, wanted)
    for flag, path in (("--extract", options.extract), ("--exclude", options.exclude)):
        if path is not None:
            ids = read_ids(Path(path), variants, journal)
            listed = to_mask(pc.is_in(variants["SNP"].combine_chunks(), ids))
            if len(ids) and not listed.any():
                ours, theirs = some(ids[:3].to_pylist()), some(variants["SNP"][:3].to_pylist())
                problem = (
                    f"{path} names none of the variants: it has {ours}, and they are like {theirs}."
                )
                if flag == "--extract":
                    raise InputError(problem)
                journal.warn(problem)
            reasons[flag] = listed if flag == "--exclude" else ~listed
    kept, left_out = apply_reasons(len(variants), reasons)
    journal.facts["variants"] = {"read": len(variants), "kept": len(kept), "left_out": left_out}
    journal.note(f"Variants: {len(kept):,} of {len(variants):,} kept{describe(left_out)}.")
    if not len(kept):
        raise InputError(f"No variant is left{describe(left_out)}. Widen the subset.")
    return kept


def apply_reasons(count: int, reasons: dict[str, NDArray]) -> tuple[NDArray, dict[str, int]]:
    """The items that no reason marks, and how many each reason was the first to mark."""
    kept, left_out = np.ones(count, bool), {}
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
    ids, names = read_ids(path, variants, journal), variants["SNP"].combine_chunks()
    rows = np.flatnonzero(to_mask(pc.is_in(names, ids)))
    found = names.take(rows).to_pylist()
    if absent := [name for name in ids.to_pylist() if name not in found]:
        raise InputError(f"{path}: no variant is called {some(absent)}. Correct or remove it.")
    if repeated := {name for name in found if found.count(name) > 1}:
        raise InputError(
            f"{path}: several variants are called {some(repeated)}. Give them distinct IDs."
        )
    return rows
