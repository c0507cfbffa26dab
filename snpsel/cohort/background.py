"""The genotypes that ancestry and relatedness are measured from: the input's, or --grm-bfile's."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.genotypes import Genotypes, open_genotypes
from snpsel.cohort.quality import hardy_weinberg_p
from snpsel.cohort.subsets import (
    FREQUENCY_ROUNDING,
    apply_reasons,
    choose_variants,
    describe,
    listed_variants,
)
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.conversions import as_hard_calls
from snpsel.io.formats.foreign import what_to_do
from snpsel.io.samples import Samples
from snpsel.io.variants import bare_chromosome, chromosomes, on_autosomes
from snpsel.journal import Journal
from snpsel.options.common import GenotypeOptions, RelatednessOptions, SubsetOptions, as_list


@dataclass(frozen=True)
class Background:
    name: str  # For messages.
    genotypes: Genotypes
    rows: NDArray  # The variants that may serve, whatever the subsets leave to be tested.
    cohort_samples: Samples

    @cached_property
    def chromosomes(self) -> tuple[NDArray, list[str]]:
        """Each of the source's variants' chromosome as an index, and their bare names."""
        codes, given = chromosomes(self.genotypes.variants)
        bare = list(map(bare_chromosome, given))
        names = list(dict.fromkeys(bare))
        index = {name: k for k, name in enumerate(names)}
        return np.array([index[name] for name in bare])[codes], names

    def places(self, samples: NDArray) -> NDArray:
        """Where these samples of the cohort are in the background's genotypes."""
        own = self.genotypes.samples
        if own is self.cohort_samples:
            return samples
        found = self.cohort_samples.take(samples).places_in(own)
        if (found < 0).any():
            absent = self.cohort_samples.iid.take(samples[found < 0])
            raise InputError(
                f"{own.path} lacks {len(absent):,} of the analysed samples, such as "
                f"{some(absent[:3].to_pylist())}. Leave them out with --keep or --remove."
            )
        return found


def open_background(genotypes: Genotypes, options: GenotypeOptions, journal: Journal) -> Background:
    """The mapped variants of the autosomes, or those of them that --grm-extract lists."""
    source = genotypes
    name = str(options.genotype_source.names[0])
    if isinstance(options, RelatednessOptions) and (prefixes := as_list(options.grm_bfile)):
        for path in map(Path, prefixes):
            if path.is_file() and what_to_do(path, "--bfile"):
                raise InputError(
                    f"--grm-bfile takes a PLINK 1 fileset, and {path} is none. Convert it with "
                    "plink2 --make-bed; or give it as the genotypes, and choose with --chr."
                )
        other = GenotypeOptions(bfile=prefixes, chr_set=options.chr_set)
        source = open_genotypes(other, genotypes.features.workers, journal)
        name = str(prefixes[0])
    source = replace(source, features=as_hard_calls(source.features))
    variants = source.variants
    usable = np.ones(len(variants), bool)
    if source.features.are_genotypes:
        usable = on_autosomes(variants) & (variants["BP"].to_numpy() >= 0)
    if (weights := source.stands_for) is not None:  # A region is thinned to the sample's density.
        usable &= np.diff(np.cumsum(weights / weights.max()) // 1, prepend=0) > 0
    if isinstance(options, RelatednessOptions) and options.grm_extract is not None:
        usable &= listed_variants(options.grm_extract, variants, journal, needed=True)
        name = f"{name}, within {options.grm_extract},"
    return Background(name, source, np.flatnonzero(usable), genotypes.samples)


def restricted(
    background: Background, samples: NDArray, options: SubsetOptions, journal: Journal
) -> Background:
    """With the variants that the subsets leave, and that pass the filters in `samples`."""
    source = background.genotypes
    chosen = choose_variants(source.variants, options, journal)
    rows = np.intersect1d(background.rows, chosen, assume_unique=True)
    left_out: dict[str, int] = {}
    if options.maf > 0 or options.geno < 1 or options.hwe > 0:
        places = background.places(samples)
        called, mean, *_ = Columns.of_all_ranks(source.features, rows, places).summary
        reasons = {"--geno": (len(samples) - called) / len(samples) > options.geno}
        if source.features.are_genotypes:
            reasons["--maf"] = np.minimum(mean, 2 - mean) / 2 < options.maf - FREQUENCY_ROUNDING
            if options.hwe:
                p = hardy_weinberg_p(source.features, source.variants, rows, places)
                reasons["--hwe"] = p < options.hwe
        kept, left_out = apply_reasons(len(rows), reasons)
        journal.note(f"Filters: {len(kept):,} of {len(rows):,} variants pass{describe(left_out)}.")
        rows = rows[kept]
    if len(rows) == len(background.rows):
        return background
    flags = f" with {' and '.join(left_out)}," if left_out else ""
    name = f"{background.name.removesuffix(',')},{flags} after the subsets and filters,"
    return replace(background, name=name, rows=rows)
