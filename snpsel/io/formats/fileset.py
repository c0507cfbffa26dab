"""What the reader of any genotype format returns, and how that reader is found."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from itertools import combinations
from pathlib import Path

import pyarrow as pa

from snpsel.errors import InputError, some
from snpsel.genotypes.block import Block
from snpsel.genotypes.storage import Storage
from snpsel.io.formats.decoders.pool import Decoders
from snpsel.io.formats.patterns import expand
from snpsel.io.samples import Samples
from snpsel.io.text.table import TextColumn
from snpsel.io.variants import SCHEMA, chromosomes
from snpsel.journal import Journal
from snpsel.options.common import GenotypeOptions
from snpsel.parallel.workers import Workers
from snpsel.words import counted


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


@dataclass(frozen=True)
class Opening:
    """What a reader may need, besides the name."""

    options: GenotypeOptions
    workers: Workers
    journal: Journal

    @cached_property
    def decoders(self) -> Decoders:
        return Decoders(self.workers)


def open_filesets(opening: Opening) -> list[Fileset]:
    """The register is the options: a flag's `reader` is a module here, with an `open_fileset`.

    The module's `SUFFIX`, if it has one, is what a name may leave off.
    """
    source = opening.options.genotype_source
    reader = import_module(f"{__package__}.{source.reader}")
    suffix = getattr(reader, "SUFFIX", "")
    names = [each for name in source.names for each in expand(str(name), suffix, opening.journal)]
    if len(names) > 1 and (opening.options.bed or opening.options.bim):
        raise InputError("--bed and --bim replace a file of one fileset, and there are several.")
    filesets = [reader.open_fileset(name, opening) for name in names]
    paths = [fileset.path.resolve().parent / fileset.path.name for fileset in filesets]
    if repeated := [path.name for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{source.flag} names {some(repeated)} twice. Give it once.")
    _warn_of_overlap(filesets, opening.journal)
    return filesets


def _warn_of_overlap(filesets: list[Fileset], journal: Journal) -> None:
    """Only files that share a chromosome are compared."""
    names = [set(chromosomes(each.variants)[1]) for each in filesets] if filesets[1:] else []
    for (one, its), (other, theirs) in combinations(zip(filesets, names, strict=False), 2):
        if its & theirs:
            both = one.variants.join(other.variants, SCHEMA.names, join_type="left semi")
            if len(both):
                journal.warn(
                    f"{one.path} and {other.path} have {counted(len(both), 'variant')} in common. "
                    "Each is "
                    "analysed twice: give it in one file only."
                )
