"""What the reader of any genotype format returns, and how that reader is found."""

from dataclasses import dataclass
from importlib import import_module

import pyarrow as pa

from snpsel.genotypes.block import Block
from snpsel.genotypes.storage import Storage
from snpsel.io.samples import Samples
from snpsel.io.text.table import TextColumn
from snpsel.journal import Journal
from snpsel.options.common import GenotypeOptions


@dataclass(frozen=True)
class Fileset:
    samples: Samples
    trait: TextColumn | None  # Where the format has one, such as the .fam's sixth column.
    variants: pa.Table  # CHR SNP BP A1 A2, a row for each row of `storage`.
    storage: Storage
    kind: type[Block]  # What the rows of `storage` are.
    are_genotypes: bool = True  # Whether the variants have alleles and positions.
    is_slow_to_read: bool = False  # Then a small file is read only once.


def open_filesets(options: GenotypeOptions, journal: Journal) -> list[Fileset]:
    """The register is the options: a flag's `reader` is a module here, with an `open_fileset`."""
    source = options.genotype_source
    reader = import_module(f"{__package__}.{source.reader}")
    return [reader.open_fileset(name, journal) for name in source.names]
