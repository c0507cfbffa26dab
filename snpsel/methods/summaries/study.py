"""A `Study`: summary statistics, lined up with a panel's variants.

Every test is put on one scale, its variant's correlation with the trait:

    m = sign(z) sqrt(1 - exp(-z^2 / N)),    which is about z / sqrt(N).

Here z is its normal deviate. That is exact for a linear trait's likelihood ratio, and m is
the effect of one standard deviation of the variant, in standard deviations of the trait.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.genotypes import Genotypes, open_genotypes
from snpsel.cohort.harmonising import (
    Ledger,
    Reason,
    match_rows,
    settle_duplicates,
    settle_strands,
)
from snpsel.cohort.matching import canonical_names, places_of
from snpsel.cohort.quality import Alleles
from snpsel.cohort.relatives import choose_samples
from snpsel.cohort.sex import Sexes
from snpsel.cohort.subsets import choose_variants, find_conditions
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.io.formats.sumstats import SummaryRows, read_sumstats
from snpsel.io.variants import lie_on, names_of
from snpsel.journal import Journal
from snpsel.methods.scan.scores import Skip, filter_variants
from snpsel.methods.summaries.frequencies import check_frequency_column, compare_frequencies
from snpsel.methods.summaries.losses import check_matches, require_some, warn_of_lost_hits
from snpsel.methods.summaries.statistics import leave_out_untested, sample_sizes, z_and_n
from snpsel.options.analysis import SelectOptions
from snpsel.options.common import paths
from snpsel.parallel.workers import Workers

BYTES_A_ROW = 200
CLEAR_Z = 3  # From here on beta / z is more precise than a rounded standard error, or differs.
WHOLE_STUDY = 0.9  # The share of it that a panel must hold, to count as in-sample.


@dataclass(frozen=True)
class Study:
    """A variant is an index into `columns`, which are in the order of the genome.

    Arrays are (variants,), and effects are of the panel's A1.
    """

    ledger: Ledger
    family: str
    variants: pa.Table  # All of the panel's.
    samples: NDArray  # The panel's.
    sexes: Sexes
    in_sample: bool
    conditioned: list[int]
    columns: Columns
    alleles: Alleles  # In the panel.
    source: NDArray  # The row of the ledger.
    place: NDArray  # A number for its chromosome and position.
    z: NDArray  # The normal deviate of its P,
    uncorrected: NDArray  # and that of its test before any correction of the tail.
    n: NDArray

    @cached_property
    def call_rate(self) -> NDArray:
        return self.columns.summary.called / len(self.samples)

    @cached_property
    def size(self) -> NDArray:
        """The N of m. In-sample LD has the mean for a missing call, so such samples count too."""
        if not self.in_sample:
            return self.n
        return np.clip(len(self.samples), self.n, self.n / self.call_rate)

    @cached_property
    def marginal(self) -> NDArray:
        """m"""
        z = self.uncorrected
        return np.sign(z) * np.sqrt(-np.expm1(-(z**2) / self.n) * self.n / self.size)

    @cached_property
    def caution(self) -> NDArray:
        """The factor by which its P has lowered each one's chi-squared."""
        is_corrected = self.z != self.uncorrected
        return (
            np.divide(self.z, self.uncorrected, out=np.ones(len(self.z)), where=is_corrected) ** 2
        )

    @cached_property
    def frequency(self) -> NDArray:
        """The study's, or else the panel's."""
        own = self.ledger.frequency(self.source)
        return np.where(np.isnan(own), self.alleles.frequency, own)

    @cached_property
    def unit(self) -> NDArray:
        """The effect per allele, in the file's own unit, that an m of 1 stands for.

        Without effects, it is in standard deviations of the trait; or it is a log odds ratio, with
        N taken as the effective size of a study with as many cases as controls.
        """
        beta = np.abs(self.ledger.rows.tests.beta[self.source])
        m = np.abs(self.marginal)
        by_effect = np.divide(beta, m, out=np.full(len(m), np.nan), where=(m > 0) & (beta > 0))
        by_error = self._by_error
        unit = np.where((np.abs(self.z) > CLEAR_Z) | np.isnan(by_error), by_effect, by_error)
        unit = np.where(np.isnan(unit), by_error, unit)
        sd = self.columns.summary.sd
        known = (unit * sd)[~np.isnan(unit)]
        typical = np.median(known) if len(known) else 1 + (self.family == "logistic")
        return np.where(np.isnan(unit), typical / sd, unit)

    @cached_property
    def error_unit(self) -> NDArray:
        """The same for a standard error. It differs where the file's beta / se is not its z."""
        return np.where(np.isnan(self._by_error), self.unit, self._by_error)

    @property
    def _by_error(self) -> NDArray:
        se = self.ledger.rows.tests.se[self.source]
        return se * np.sqrt(self.size / (1 - self.marginal**2 + 1e-12))

    def names(self, variants: NDArray | list[int]) -> str:
        """For messages."""
        return some(names_of(self.variants, self.columns.rows[variants]))


def load_study(options: SelectOptions, workers: Workers, journal: Journal) -> Study:
    """Read the summary statistics and the panel, and keep the rows that can be used."""
    genotypes = open_genotypes(options, workers, journal)
    variants = genotypes.variants
    source = str(options.genotype_source.names[0])
    files = (find_conditions(path, variants, journal) for path in paths(options.condition))
    held = np.unique(np.concatenate([np.empty(0, int), *files]))
    chosen = np.union1d(choose_variants(variants, options, journal), held)
    samples, _ = choose_samples(genotypes, options, journal)
    sexes = Sexes.of(genotypes, chosen, options.xchr_model, journal)
    # If men counted once on X, sex would put all of it in LD. The study has allowed for sex.
    genotypes = replace(genotypes, features=replace(sexes, halved=sexes.y).counted())

    rows = read_sumstats(options, journal)
    workers.reserve(BYTES_A_ROW * len(rows.file), f"{len(rows.file):,} rows of {rows.name}")
    journal.facts["sumstats"] = {}
    family = _family(rows, options)
    z, uncorrected, n = z_and_n(rows, family, options.n)
    ledger = Ledger.of(rows, z)
    leave_out_untested(ledger, n, journal)
    match_rows(ledger, genotypes, source, journal)
    check_matches(ledger, len(variants), source, journal)

    place = _leave_out_unchosen(ledger, genotypes, chosen)
    columns = Columns.of_all_ranks(genotypes.features, np.unique(ledger.at[ledger.kept]), samples)
    skipped, alleles = filter_variants(columns, samples, samples, sexes, variants, options)
    column_of = np.zeros(len(variants), int)
    column_of[columns.rows] = np.arange(len(columns))
    kept = ledger.kept
    skips = skipped[column_of[ledger.at[kept]]]
    ledger.leave_out(kept[skips != Skip.NONE], len(Reason) + skips[skips != Skip.NONE])
    require_some(ledger, source)

    check_frequency_column(ledger, alleles.frequency[column_of], journal)
    settle_strands(ledger, alleles.frequency[column_of], journal)
    settle_duplicates(ledger, n, journal)
    kept = ledger.kept
    own = alleles.at(column_of[ledger.at[kept]])
    compare_frequencies(ledger, kept, own.frequency, own.copies, n[kept], journal)
    require_some(ledger, source)

    kept = ledger.kept
    kept = kept[np.lexsort((ledger.at[kept], place[ledger.at[kept]]))]
    at = column_of[ledger.at[kept]]
    columns, alleles = columns[at], alleles.at(at)
    if len(lacking := np.setdiff1d(held, columns.rows)):
        raise InputError(
            f"--condition names {some(names_of(variants, lacking))}, but {rows.name} has no usable "
            "row for that. A run without --condition says why, in OUT.harmonised.tsv."
        )
    sizes = sample_sizes(ledger, kept, n[kept], alleles, journal)
    warn_of_lost_hits(ledger, variants, len(chosen) < len(variants), options, journal)
    return Study(
        ledger=ledger,
        family=family,
        variants=variants,
        samples=samples,
        sexes=sexes,
        in_sample=options.ld_in_sample and _holds_study(len(samples), sizes.max(), journal),
        conditioned=np.flatnonzero(np.isin(columns.rows, held)).tolist(),
        columns=columns,
        alleles=alleles,
        source=kept,
        place=place[columns.rows],
        z=np.where(ledger.swapped[kept], -z[kept], z[kept]),
        uncorrected=np.where(ledger.swapped[kept], -uncorrected[kept], uncorrected[kept]),
        n=sizes,
    )


def _family(rows: SummaryRows, options: SelectOptions) -> str:
    if rows.is_binary and options.family == "linear":
        raise InputError(f"{rows.name} is of cases and controls. Leave out --family linear.")
    return "logistic" if rows.is_binary or options.family == "logistic" else "linear"


def _leave_out_unchosen(ledger: Ledger, genotypes: Genotypes, chosen: NDArray) -> NDArray:
    """And those whose neighbours cannot be known. Returns the place of each of the panel's rows."""
    variants = genotypes.variants
    kept = ledger.kept
    ledger.leave_out(kept[~np.isin(ledger.at[kept], chosen, kind="table")], Reason.NOT_CHOSEN)
    is_unplaced = (variants["BP"].to_numpy() < 1) | lie_on(variants, ["0", ""])
    ledger.leave_out(kept[is_unplaced[ledger.at[kept]]], Reason.UNPLACED)
    return places_of(variants, canonical_names(variants, variants))[0]


def _holds_study(people: int, n: float, journal: Journal) -> bool:
    if people < WHOLE_STUDY * n:
        journal.warn(
            f"The panel has {people:,} people and the study {n:,.0f}, so its LD is not exact. "
            "--ld-in-sample is passed over, and the tests allow for the panel's size."
        )
    return people >= WHOLE_STUDY * n
