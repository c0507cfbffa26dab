"""What the reader of any genotype format returns, and how that reader is found."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.genotypes.block import Block
from snpsel.genotypes.conversions import Spool
from snpsel.genotypes.storage import OpenMaps, Storage
from snpsel.io.formats.companions import sample_files
from snpsel.io.formats.decoders.pool import Decoders
from snpsel.io.formats.patterns import expand
from snpsel.io.formats.wanted import LEAST_SAMPLE, StaleIndex, Wanted
from snpsel.io.samples import Samples
from snpsel.io.text.table import TextColumn
from snpsel.io.variants import SCHEMA, chromosomes
from snpsel.journal import Journal
from snpsel.options.common import GenotypeOptions
from snpsel.parallel.workers import Workers
from snpsel.words import counted

MOST_OVERLAPS = 10  # Pairs of files that get a warning.


@dataclass(frozen=True)
class Fileset:
    path: Path  # Of the genotypes themselves.
    samples: Samples
    trait: TextColumn | None  # Where the format has one, such as the .fam's sixth column.
    variants: pa.Table  # CHR SNP BP A1 A2, a row for each row of `storage`.
    storage: Storage
    kind: type[Block]  # What the rows of `storage` are.
    are_genotypes: bool = True  # Whether the variants have alleles and positions.
    is_slow_to_read: bool = False  # Then a small file is read only once.
    ploidy: NDArray | None = None  # (rows,), as in `Features`.
    # (rows,), where the format has a FILTER column: 0 if it is PASS or a dot. The rows of a record
    # that failed add up to 1.
    failed: NDArray | None = None
    # (rows,), if only a part was read: 1 for a row that was wanted, and for one of the sample the
    # number of the file's records that it stands for.
    stands_for: NDArray | None = None


@dataclass
class Opening:
    """What a reader may need, besides the name."""

    options: GenotypeOptions
    workers: Workers
    journal: Journal
    wanted: Wanted | None = None  # None for all variants.
    # By the name of a fileset: what --sample or --fam gives it. Several must agree.
    sample_files: dict[str, list[str]] = field(default_factory=dict)
    maps: OpenMaps = field(default_factory=OpenMaps)
    _tallies: dict[tuple[str, str], Counter[Path]] = field(default_factory=dict)

    def tally(self, path: Path, count: int, noun: str, warning: str) -> None:
        """Add to a warning that all files share. It has {files} and {count} in it."""
        if count:
            self._tallies.setdefault((noun, warning), Counter())[path] += count

    def warn_of_tallies(self) -> None:
        for (noun, warning), counts in self._tallies.items():
            files = some_files(list(counts))
            self.journal.warn(warning.format(files=files, count=counted(counts.total(), noun)))

    def warn_of_index(self, index: Path, path: Path, sign: StaleIndex, command: str) -> None:
        self.journal.warn(
            f"{index} is not used, as {sign}. So all of {path} is read. If that has changed, "
            f"index it again with {command}."
        )

    @cached_property
    def spool(self) -> Spool:
        return Spool(self.workers.scratch, self.maps)

    @cached_property
    def decoders(self) -> Decoders:
        return Decoders(self.workers)


def some_files(paths: list[Path]) -> str:
    return f"{paths[0]} and {counted(len(paths) - 1, 'other file')}" if paths[1:] else str(paths[0])


def failed_rows(has_failed: NDArray, records: NDArray) -> NDArray:
    """`Fileset.failed`, from whether each record has, and each row's record."""
    return (has_failed[records] / np.bincount(records)[records]).astype(np.float32)


def open_filesets(opening: Opening) -> list[Fileset]:
    """The register is the options: a flag's `reader` is a module here, with an `open_fileset`.

    The module's `SUFFIX`, if it has one, is what a name may leave off.
    """
    source = opening.options.genotype_source
    reader = import_module(f"{__package__}.{source.reader}")
    suffix = getattr(reader, "SUFFIX", "")
    given = [(str(name), expand(str(name), suffix, opening.journal)) for name in source.names]
    names = [name for _, expanded in given for name in expanded]
    if len(names) > 1 and (opening.options.bed or opening.options.bim):
        raise InputError("--bed and --bim replace a file of one fileset, and there are several.")
    opening.sample_files.update(sample_files(given, suffix, opening.options, opening.journal))
    if (wanted := opening.wanted) and wanted.sample:
        sample = max(wanted.sample // len(names), LEAST_SAMPLE)
        opening.wanted = wanted._replace(sample=sample)
    filesets = [reader.open_fileset(name, opening) for name in names]
    if wanted and (in_part := [each.path for each in filesets if each.stands_for is not None]):
        variants = pa.concat_tables(each.variants for each in filesets)
        if wanted.suffice(variants):
            rest = ", and a sample of the rest," if wanted.sample else ""
            opening.journal.note(
                f"{some_files(in_part)}: only the places that are asked for{rest} were read, "
                "through the index."
            )
        else:
            opening.wanted = None
            opening._tallies.clear()
            filesets = [reader.open_fileset(name, opening) for name in names]
    opening.warn_of_tallies()
    paths = [fileset.path.resolve().parent / fileset.path.name for fileset in filesets]
    if repeated := [path.name for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{source.flag} names {some(repeated)} twice. Give it once.")
    _warn_of_overlap(filesets, opening.journal)
    return filesets


def _warn_of_overlap(filesets: list[Fileset], journal: Journal) -> None:
    """Only files that share a chromosome are compared."""
    names = [chromosomes(each.variants)[1] for each in filesets] if filesets[1:] else []
    holders = Counter(name for own in names for name in own)
    tables = [
        filesets[k].variants.append_column("file", pa.repeat(k, len(filesets[k].variants)))
        for k, own in enumerate(names)
        if any(holders[name] > 1 for name in own)
    ]
    if not tables:
        return
    ends = pa.concat_tables(tables).group_by(SCHEMA.names, use_threads=False)
    found = ends.aggregate([("file", "min"), ("file", "max")])
    first, last = found["file_min"].to_numpy(), found["file_max"].to_numpy()
    pairs, counts = np.unique(np.c_[first, last][first < last], axis=0, return_counts=True)
    for (one, other), count in zip(pairs[:MOST_OVERLAPS], counts, strict=False):
        journal.warn(
            f"{filesets[one].path} and {filesets[other].path} have {counted(count, 'variant')} in "
            "common. Each is analysed twice: give it in one file only."
        )
