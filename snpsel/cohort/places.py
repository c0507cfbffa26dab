"""What a job can ask an index for, so that a large file need not be read whole.

The result may have too much, never too little: the subsets and the matching still choose from it.
"""

import re
from collections.abc import Callable
from functools import cache
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.regions import on_chromosomes, read_ranges
from snpsel.cohort.subsets import condition_ids, read_ids
from snpsel.io.formats.wanted import EVERYWHERE, LAST_POSITION, NOWHERE, SAMPLE, Wanted
from snpsel.io.variant_ids import BETWEEN_IDS, PLACE, look_up
from snpsel.io.variants import SCHEMA, Species, bare_chromosome, cells
from snpsel.journal import Journal
from snpsel.options.analysis import AssociationOptions, ComponentOptions
from snpsel.options.common import CohortOptions, SubsetOptions, paths, split_names

SHIFT = 50  # Base pairs by which padding or alignment may move the record of a model's variant.
IN_DOUBT = ("24", "26")  # Their calls tell whether a species has more autosomes than people do.


class _Places:
    """Ranges of positions, on chromosomes whose names may be spelt in any way."""

    def __init__(self, names: list[str], first: NDArray, last: NDArray) -> None:
        self.names, self.codes = np.unique(np.array(names, str), return_inverse=True)
        self.ranges = np.column_stack([first, last]).astype(np.int64)

    def on(self, contigs: list[str], species: list[Species]) -> list[NDArray]:
        def named(each: Species, names: list[str]) -> NDArray:  # XY is a part of X in some files.
            return np.array(["X" if name == "XY" else name for name in each.named(names)], str)

        is_same = np.any(
            [named(each, contigs)[:, None] == named(each, list(self.names)) for each in species], 0
        )
        return [self.ranges[own[self.codes]] if own.any() else NOWHERE for own in is_same]


def for_cohort(options: CohortOptions) -> Wanted | None:
    """The subsets' variants. None if there is no subset, or if the whole genome has a use."""
    has_components = isinstance(options, ComponentOptions) and options.needs_background
    has_components |= options.king_cutoff is not None
    is_mixed = isinstance(options, AssociationOptions) and options.mixed
    has_own = isinstance(options, ComponentOptions) and bool(paths(options.grm_bfile))
    if not has_own and (has_components or is_mixed or getattr(options, "grm_extract", None)):
        return None
    subsets = options.chr, options.extract, options.extract_range, options.snps, options.to_bp
    if not any((*subsets, options.not_chr, options.from_bp)):
        return None

    @cache
    def listed() -> list[str]:
        return _ids(paths(options.extract)) or split_names(options.snps)

    @cache
    def places() -> _Places | None:
        if files := paths(options.extract_range):
            names, first, last = zip(*(read_ranges(path, Journal()) for path in files), strict=True)
            return _Places([*chain(*names)], np.concatenate(first), np.concatenate(last))
        found = [re.match(PLACE, name) for name in listed()]
        if not (at := [each for each in found if each]) or len(at) < len(found):
            return None
        positions = np.array([int(each["position"]) for each in at])
        return _Places([each["chromosome"] for each in at], positions, positions)

    def plain_ids() -> list[str]:
        """None where one may stand for a place, or for several."""
        return [] if re.search(f"[:{BETWEEN_IDS}]", "".join(listed())) else listed()

    def suffice(variants: pa.Table) -> bool:
        """A name that is not found may be elsewhere, even if it looks like a place."""
        held = (condition_ids(each, variants, Journal()) for each in paths(options.condition))
        needed = [*chain(*(ids.to_pylist() for ids in held)), *split_names(options.snps)]
        if not options.extract_range and places():
            needed += listed()
        return set(needed) <= set(look_up(variants, pa.array(needed, pa.string())).by_name())

    return Wanted(_ranges(options, places), plain_ids, suffice, 0 if has_own else SAMPLE)


def for_model(variants: pa.Table, options: SubsetOptions) -> Wanted | None:
    """A model's variants, by place. If many are not there, their IDs must serve."""
    if variants["BP"].null_count or options.mind < 1 or options.snps or options.extract:
        return None
    positions = variants["BP"].to_numpy()
    if (positions < 1).any() or options.king_cutoff is not None:
        return None

    @cache
    def places() -> _Places:
        return _Places(cells(variants["CHR"]), positions - SHIFT, positions + SHIFT)

    def suffice(found: pa.Table) -> bool:
        return bool(np.isin(positions, found["BP"].to_numpy()).sum() >= 0.9 * len(positions))

    return Wanted(_ranges(options, places), list, suffice, sample=0)


def _ids(files: list[Path]) -> list[str]:
    nothing = SCHEMA.empty_table()
    return [name for path in files for name in read_ids(path, nothing, Journal()).to_pylist()]


def _ranges(
    options: SubsetOptions, places: Callable[[], _Places | None]
) -> Callable[[list[str]], list[NDArray]]:
    """One file's names may not show the species, so they are read as those of any."""
    species = [Species(), Species(None), Species(None, x_is_tenth=True), Species(options.chr_set)]
    window = options.from_bp or 0, LAST_POSITION if options.to_bp is None else options.to_bp

    def ranges(contigs: list[str]) -> list[NDArray]:
        def named_by(flag: object, unless_given: bool) -> NDArray:
            """(species, contigs)"""
            table, names = pa.table({"CHR": contigs}), split_names(flag)  # type: ignore[arg-type]
            if not names:
                return np.full((1, len(contigs)), unless_given)
            return np.array([on_chromosomes(each.mark(table), names) for each in species])

        is_kept = named_by(options.chr, True).any(0) & ~named_by(options.not_chr, False).all(0)
        given = places()
        found = given.on(contigs, species) if given else [EVERYWHERE] * len(contigs)
        return [
            EVERYWHERE
            if options.chr_set is None and bare_chromosome(contig) in IN_DOUBT
            else own[(own[:, 1] >= window[0]) & (own[:, 0] <= window[1]) & kept].clip(*window)
            for contig, own, kept in zip(contigs, found, np.array(is_kept), strict=True)
        ]

    return ranges
