"""One or more filesets, or a matrix, as one set of samples, variants and features."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.species import with_species
from snpsel.errors import InputError, some
from snpsel.genotypes.block import Block
from snpsel.genotypes.conversions import AsDosages
from snpsel.genotypes.features import Features
from snpsel.genotypes.storage import InMemory, SomeRows, Storage
from snpsel.io.formats.fileset import Fileset, Opening, open_filesets, some_files
from snpsel.io.formats.wanted import Wanted
from snpsel.io.samples import Samples, positions
from snpsel.io.text.table import TextColumn
from snpsel.io.variants import MOST_VARIANTS, lie_on
from snpsel.journal import Journal
from snpsel.options.common import GenotypeOptions, SubsetOptions
from snpsel.parallel.workers import Workers
from snpsel.words import counted

SMALL_FILE = 2**26  # Bytes. It is read once, where a larger one is read again for each pass.
SMALL_FILES_IN_MEMORY = 8  # A file is small only if this many would fit in the memory.
BYTES_A_SAMPLE = 500  # IDs, a trait, residuals and sample vectors.
BYTES_A_VARIANT = 400  # Names, sums and results.


@dataclass(frozen=True)
class Genotypes:
    samples: Samples
    variants: pa.Table  # CHR SNP BP A1 A2, a row for each row of `features`.
    features: Features
    fam_trait: TextColumn | None
    stands_for: NDArray | None = None  # As in a `Fileset`.


def open_genotypes(
    options: GenotypeOptions, workers: Workers, journal: Journal, wanted: Wanted | None = None
) -> Genotypes:
    """With `wanted`, a file that has an index may be read in part."""
    filesets = _of_one_kind(open_filesets(Opening(options, workers, journal, wanted)))
    first = filesets[0]
    filesets = _passing(filesets, options.var_filter, journal)
    storages = [_aligned(fileset, first.samples, workers, journal) for fileset in filesets]
    variants = pa.concat_tables(fileset.variants for fileset in filesets).combine_chunks()
    if len(variants) > MOST_VARIANTS:
        raise InputError(f"The filesets have more variants than the limit of {MOST_VARIANTS:,}.")
    n = len(first.samples)
    m = len(variants)
    workers.reserve(BYTES_A_SAMPLE * n + BYTES_A_VARIANT * m, f"{n:,} samples and {m:,} variants")
    length, dtype = first.kind.layout(n)
    size = m * length * np.dtype(dtype).itemsize
    is_small = size <= min(workers.memory // SMALL_FILES_IN_MEMORY, SMALL_FILE)
    for k, (fileset, storage) in enumerate(zip(filesets, storages, strict=True)):
        if fileset.is_slow_to_read and is_small:
            storages[k] = InMemory(storage.read(np.arange(len(storage)))[0])
    features = Features(first.kind, storages, n, workers, first.are_genotypes, _ploidy(filesets))
    variants = with_species(variants, features, options.chr_set, journal)
    genotypes = Genotypes(first.samples, variants, features, first.trait, _stands_for(filesets))
    if genotypes.stands_for is not None:
        journal.facts["variants_in_files"] = round(genotypes.stands_for.sum())
    _tell_of_ploidy(genotypes, isinstance(options, SubsetOptions) and options.hwe > 0, journal)
    return genotypes


def _passing(filesets: list[Fileset], var_filter: bool, journal: Journal) -> list[Fileset]:
    """Less the records that failed their FILTER, with --var-filter. Else they are counted."""
    marks = {each.path: each.failed for each in filesets if each.failed is not None}
    marked = [path for path, failed in marks.items() if failed.any()]
    if var_filter and not marks:
        journal.warn("The genotypes have no FILTER column, so --var-filter leaves nothing out.")
    if not marked:
        return filesets
    count = round(sum(marks[path].sum(dtype=float) for path in marked))
    found = f"{some_files(marked)}: FILTER is neither PASS nor '.' in {counted(count, 'record')}"
    if not var_filter:
        journal.warn(f"{found}. Such records are used all the same: --var-filter leaves them out.")
        return filesets
    journal.note(f"{found}, left out by --var-filter.")
    journal.facts["records_failing_filter"] = count
    kept = [each for each in map(_without_failed, filesets) if len(each.variants)]
    if not kept:
        raise InputError(f"{found}, so --var-filter leaves no variant. Leave it out.")
    return kept


def _without_failed(fileset: Fileset) -> Fileset:
    if fileset.failed is None or not fileset.failed.any():
        return fileset
    rows = np.flatnonzero(fileset.failed == 0)
    return replace(
        fileset,
        variants=fileset.variants.take(rows),
        storage=SomeRows(fileset.storage, rows),
        ploidy=None if fileset.ploidy is None else fileset.ploidy[rows],
        failed=None,
        stands_for=None if fileset.stands_for is None else fileset.stands_for[rows],
    )


def _stands_for(filesets: list[Fileset]) -> NDArray | None:
    if all(each.stands_for is None for each in filesets):
        return None
    return np.concatenate(
        [np.ones(len(f.variants)) if f.stands_for is None else f.stands_for for f in filesets]
    )


def _ploidy(filesets: list[Fileset]) -> NDArray | None:
    if all(each.ploidy is None or (each.ploidy == 2).all() for each in filesets):
        return None
    return np.concatenate(
        [
            np.full(len(f.variants), 2, np.float32) if f.ploidy is None else f.ploidy
            for f in filesets
        ]
    )


def _tell_of_ploidy(genotypes: Genotypes, has_hwe: bool, journal: Journal) -> None:
    if (ploidy := genotypes.features.ploidy) is None:
        return
    if polyploid := np.count_nonzero(ploidy > 2):
        journal.note(f"Polyploid calls, at {counted(polyploid, 'variant')}, are scaled to 0 to 2.")
    sex = genotypes.samples.sex
    have_own_rule = ["Y", "MT", *["X"] * bool(sex is not None and sex.any())]
    is_other = ~lie_on(genotypes.variants, have_own_rule)
    if has_hwe and (untested := np.count_nonzero((ploidy != 2) & is_other)):
        journal.warn(
            f"--hwe is a test of diploids, so it passes the {counted(untested, 'variant')} with "
            "calls of another ploidy."
        )


def _of_one_kind(filesets: list[Fileset]) -> list[Fileset]:
    """Hard calls become dosages, if another file has those."""
    kind = next((each.kind for each in filesets if not each.kind.is_discrete), filesets[0].kind)
    return [
        each
        if each.kind is kind
        else replace(each, kind=kind, storage=AsDosages(each.storage, len(each.samples)))
        for each in filesets
    ]


def _aligned(fileset: Fileset, samples: Samples, workers: Workers, journal: Journal) -> Storage:
    own = fileset.samples
    if own.iid.equals(samples.iid) and own.fid.equals(samples.fid):
        return fileset.storage
    order = positions(samples.keys, own.keys)
    if len(own) != len(samples) or (order < 0).any():
        odd = set(own.keys.to_pylist()) ^ set(samples.keys.to_pylist())
        raise InputError(
            f"{own.path} and {samples.path} hold different samples, such as "
            f"{some(name.split()[-1] for name in sorted(odd))}. Cut the filesets down to the same "
            "ones with plink2 --keep."
        )
    journal.note(
        f"{own.path} lists the samples in another order than {samples.path}: aligned by ID."
    )
    return Reordered(fileset.storage, fileset.kind, order, workers)


@dataclass(frozen=True)
class Reordered:
    storage: Storage
    kind: type[Block]
    order: NDArray
    workers: Workers

    def __len__(self) -> int:
        return len(self.storage)

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        block = self.kind.of(*self.storage.read(rows), len(self.order))
        return block.take(self.order, self.workers), np.arange(len(rows))

    def release(self) -> None:
        self.storage.release()
