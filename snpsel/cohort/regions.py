"""Variants chosen by their place: chromosomes, ranges of positions, and runs of the file."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.io.formats.plink1 import whole_positions
from snpsel.io.text.table import open_table
from snpsel.io.variant_ids import look_up
from snpsel.io.variants import Species, chromosomes, lie_on, named_chromosomes
from snpsel.journal import Journal
from snpsel.options.common import Names, expand_names, split_names

CHROMOSOME_NAMES = frozenset(("chr", "chrom", "chromosome"))


def on_chromosomes(variants: pa.Table, wanted: list[str]) -> NDArray:
    """Mark the variants on these chromosomes, given by name or as ranges such as 1-4 and 20-X."""
    species = Species.of(variants)
    listed = []
    for item in wanted:
        ends = [str(species.numbers.get(end, end)) for end in species.named(item.split("-"))]
        if len(ends) == 2 and all(re.fullmatch(r"\d{1,4}", end) for end in ends):
            listed += [str(k) for k in range(int(ends[0]), int(ends[1]) + 1)]
        else:
            listed.append(item)
    return lie_on(variants, species.named(listed))


def on_some_chromosomes(variants: pa.Table, wanted: list[str], flag: str) -> NDArray:
    """The same, where to mark none is an error."""
    if not (mask := on_chromosomes(variants, wanted)).any():
        names = some(chromosomes(variants)[1], 30)
        raise InputError(f"{flag} {','.join(wanted)} matches no variant. There are {names}.")
    return mask


def between(variants: pa.Table, left: NDArray, first: int | None, last: int | None) -> NDArray:
    """For --from-bp and --to-bp. `left` marks the variants that the other flags leave."""
    codes, names = named_chromosomes(variants)
    if len(present := np.unique(np.array(names)[codes[left]])) > 1:
        raise InputError(
            f"--from-bp and --to-bp need one chromosome, and there are {some(present)}. Name it "
            "with --chr."
        )
    position = _positions(variants, "--from-bp and --to-bp")
    return (position >= (first or 0)) & (position <= (np.inf if last is None else last))


def _positions(variants: pa.Table, needed_by: str) -> NDArray:
    if variants["BP"].null_count:
        raise InputError(f"The features of --matrix have no positions for {needed_by}.")
    return variants["BP"].to_numpy()


def read_ranges(path: Path, journal: Journal) -> tuple[list[str], NDArray, NDArray]:
    """Each line's chromosome, and its first and last position, both included."""
    table = open_table(journal.read(path), CHROMOSOME_NAMES, pa.array([], pa.string()))
    if not table.names:
        return [], np.empty(0, int), np.empty(0, int)
    if len(table.names) < 3:
        raise InputError(f"{path} needs a chromosome, a first and a last position on each line.")
    chromosome, *ends = table.read([0, 1, 2], ragged=True)
    first, last = (whole_positions(column).to_numpy() for column in ends)
    if (is_reversed := last < first).any():
        raise ends[1].error(int(is_reversed.argmax()), "lies before the start of its range.")
    return chromosome.cells.to_pylist(), first, last


def in_ranges(path: Path, variants: pa.Table, journal: Journal) -> NDArray:
    """Mark the variants in a file's ranges."""
    position = _positions(variants, str(path))
    given, first, last = read_ranges(path, journal)
    if not given:
        return np.zeros(len(variants), bool)
    codes, names = named_chromosomes(variants)
    own = np.array(names)
    listed = np.array(Species.of(variants).named(given))
    inside = np.zeros(len(variants), bool)
    for name in np.intersect1d(own, listed):
        rows = np.flatnonzero((own == name)[codes])
        begun = np.searchsorted(np.sort(first[listed == name]), position[rows], "right")
        ended = np.searchsorted(np.sort(last[listed == name]), position[rows], "left")
        inside[rows] = begun > ended
    if not inside.any():
        journal.warn(f"No variant lies in the ranges of {path}. Check its chromosomes and build.")
    return inside


def named_variants(variants: pa.Table, wanted: Names) -> NDArray:
    """For --snps: IDs, and runs such as rs1-rs9, which go by the order of the file."""
    given = split_names(wanted)
    counted_out = expand_names(given, [])
    ends = [end for name in given for pair in _as_runs(name) for end in pair]
    found = look_up(variants, pa.array([*given, *counted_out, *ends], pa.string())).by_name()
    named = np.zeros(len(variants), bool)
    absent = []
    for name in (each for n in given for each in ([n] if n in found else expand_names(n, []))):
        runs = [pair for pair in _as_runs(name) if pair[0] in found and pair[1] in found]
        if name in found:
            named[found[name]] = True
        elif runs:
            rows = [row for end in runs[0] for row in found[end]]
            named[min(rows) : max(rows) + 1] = True
        else:
            absent.append(name)
    if absent:
        raise InputError(f"--snps: no variant is called {some(sorted(absent))}.")
    return named


def _as_runs(name: str) -> list[tuple[str, str]]:
    """Each way to read it, also in lower case, as a first and a last ID. Those may hold dashes."""
    cuts = [k for k, character in enumerate(name) if character == "-"]
    return [(text[:k], text[k + 1 :]) for text in (name, name.lower()) for k in cuts]
