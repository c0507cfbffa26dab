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
from snpsel.cohort.sex import Sexes
from snpsel.cohort.subsets import choose_samples, choose_variants, find_conditions
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.io.formats.sumstats import SummaryRows, read_sumstats
from snpsel.io.variants import lie_on, names_of
from snpsel.journal import Journal
from snpsel.methods.scan.scores import Skip, filter_variants
from snpsel.methods.summaries.frequencies import check_frequency_column, compare_frequencies
from snpsel.options.analysis import SelectOptions
from snpsel.options.common import paths
from snpsel.parallel.workers import Workers
from snpsel.stats.tails import chi2_critical
from snpsel.words import counted

BYTES_A_ROW = 200
FEWEST_SAMPLES = 10  # In a variant's test.
NEARLY_ALL = 0.8  # Of the samples. Without a column of N, a variant with more counts as in all.
AGREEMENT = 1e-3  # Of two z, as a fraction.
CLEARLY_STRONGER = 10  # In chi-squared.
CLEAR_Z = 3  # From here on beta / z is more precise than a rounded standard error, or differs.
FEW_MATCHED = 0.2  # Of the rows or of the panel's variants, whichever are fewer.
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
    z, uncorrected, n = _tests(rows, family, options.n)
    ledger = Ledger.of(rows, z)
    _leave_out_untested(ledger, n, journal)
    match_rows(ledger, genotypes, source, journal)
    _check_matches(ledger, len(variants), source, journal)

    place = _leave_out_unchosen(ledger, genotypes, chosen)
    columns = Columns.of_all_ranks(genotypes.features, np.unique(ledger.at[ledger.kept]), samples)
    skipped, alleles = filter_variants(columns, samples, samples, sexes, variants, options)
    column_of = np.zeros(len(variants), int)
    column_of[columns.rows] = np.arange(len(columns))
    kept = ledger.kept
    skips = skipped[column_of[ledger.at[kept]]]
    ledger.leave_out(kept[skips != Skip.NONE], len(Reason) + skips[skips != Skip.NONE])
    _require_some(ledger, source)

    check_frequency_column(ledger, alleles.frequency[column_of], journal)
    settle_strands(ledger, alleles.frequency[column_of], journal)
    settle_duplicates(ledger, n, journal)
    kept = ledger.kept
    own = alleles.at(column_of[ledger.at[kept]])
    compare_frequencies(ledger, kept, own.frequency, own.copies, n[kept], journal)
    _require_some(ledger, source)

    kept = ledger.kept
    kept = kept[np.lexsort((ledger.at[kept], place[ledger.at[kept]]))]
    at = column_of[ledger.at[kept]]
    columns, alleles = columns[at], alleles.at(at)
    if len(lacking := np.setdiff1d(held, columns.rows)):
        raise InputError(
            f"--condition names {some(names_of(variants, lacking))}, but {rows.name} has no usable "
            "row for that. A run without --condition says why, in OUT.harmonised.tsv."
        )
    sizes = _sample_sizes(ledger, kept, n[kept], alleles, journal)
    _warn_of_lost_hits(ledger, variants, len(chosen) < len(variants), options, journal)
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


def _tests(
    rows: SummaryRows, family: str, given_n: float | None
) -> tuple[NDArray, NDArray, NDArray]:
    """Each row's z, its z before any correction of the tail, and its N.

    P comes first. But if a file's P mostly agree with its statistics to the last digits, one that
    is weaker has been corrected, as by a saddlepoint. Only uncorrected z follow each other by r.
    """
    tests = rows.tests
    n = np.where(np.isnan(tests.n), given_n or np.nan, tests.n.astype(float))
    n[n < FEWEST_SAMPLES] = np.nan
    plain = t = tests.statistic
    if family == "linear":
        plain = np.sign(t) * np.sqrt(n * np.log1p(t**2 / n))
    z = np.where(np.isnan(tests.z_of_p), plain, tests.z_of_p)
    middling = np.flatnonzero((np.abs(plain) > 1) & (np.abs(plain) < 2))
    gaps, files = np.abs(z[middling] / plain[middling] - 1), rows.file[middling]
    precise = [file for file in np.unique(files) if np.median(gaps[files == file]) < AGREEMENT]
    is_corrected = np.isin(rows.file, precise) & (np.abs(plain) > np.abs(z) * (1 + AGREEMENT))
    return z, np.where(is_corrected, np.copysign(plain, z), z), n


def _leave_out_untested(ledger: Ledger, n: NDArray, journal: Journal) -> None:
    name = ledger.rows.name
    ledger.leave_out(~ledger.rows.tests.is_additive, Reason.OTHER_TEST)
    ledger.leave_out(np.isnan(ledger.z + n), Reason.NO_TEST)
    if not len(ledger.kept):
        raise InputError(f"{name} has no row with both a test and a sample size.")
    if len(huge := np.flatnonzero((ledger.z**2 > n) & (ledger.reason == Reason.NONE))):
        journal.warn(
            f"By its P and N in {name}, one variant explains most of the trait: "
            f"{some(names_of(ledger.rows.variants, huge))}. If none does, N is too small."
        )


def _check_matches(ledger: Ledger, in_panel: int, source: str, journal: Journal) -> None:
    matched = len(ledger.kept)
    counts = np.bincount(ledger.reason, minlength=len(Reason)).tolist()
    others = counts[Reason.OTHER_ALLELES]
    tested = matched + others + counts[Reason.ABSENT]
    if matched >= max(FEW_MATCHED * min(tested, in_panel), others):
        return
    found = (
        f"Of the {tested:,} variants in {ledger.rows.name}, {source} has {matched:,}, and "
        f"{others:,} more with other alleles. The genome builds may differ, or the kinds of ID."
    )
    if not matched:
        raise InputError(f"{found} Give files that share their positions or their IDs.")
    journal.warn(found)


def _leave_out_unchosen(ledger: Ledger, genotypes: Genotypes, chosen: NDArray) -> NDArray:
    """And those whose neighbours cannot be known. Returns the place of each of the panel's rows."""
    variants = genotypes.variants
    kept = ledger.kept
    ledger.leave_out(kept[~np.isin(ledger.at[kept], chosen, kind="table")], Reason.NOT_CHOSEN)
    is_unplaced = (variants["BP"].to_numpy() < 1) | lie_on(variants, ["0", ""])
    ledger.leave_out(kept[is_unplaced[ledger.at[kept]]], Reason.UNPLACED)
    return places_of(variants, canonical_names(variants, variants))[0]


def _require_some(ledger: Ledger, source: str) -> None:
    if not len(ledger.kept):
        words = [*(each.name.lower() for each in Reason), "left out by the panel's filters"]
        counts = zip(np.bincount(np.minimum(ledger.reason, len(Reason))), words, strict=False)
        reasons = ", ".join(f"{count:,} {word}" for count, word in counts if count)
        raise InputError(f"No row of {ledger.rows.name} can be used with {source}: {reasons}.")


def _warn_of_lost_hits(
    ledger: Ledger, panel: pa.Table, is_subset: bool, options: SelectOptions, journal: Journal
) -> None:
    """Of rows that pass alpha and are left out, where no row that stays is as strong nearby."""
    hits = np.flatnonzero(ledger.z**2 > chi2_critical(options.alpha or 0))
    hits = hits[~np.isin(ledger.reason[hits], [Reason.OTHER_TEST, Reason.NOT_CHOSEN])]
    own = ledger.rows.variants.take(hits)
    canonical = canonical_names(own, panel)
    is_found = ledger.at[hits] >= 0
    place = places_of(own, canonical)[0]
    place[is_found] = places_of(panel.take(ledger.at[hits[is_found]]), canonical)[0]
    is_placed = own["BP"].is_valid().to_numpy() & (not journal.facts["sumstats"]["builds_differ"])
    strength = np.abs(ledger.z[hits])
    kept = np.flatnonzero(ledger.reason[hits] == Reason.NONE)
    kept = kept[np.argsort(place[kept])]
    out = np.flatnonzero((ledger.reason[hits] != Reason.NONE) & (is_found | is_placed))
    reach = 1000 * options.ld_window_kb
    first, last = (np.searchsorted(place[kept], place[out] + side) for side in (-reach, reach))
    best = [strength[kept[a:b]].max(initial=0) for a, b in zip(first, last, strict=True)]
    is_lost = (strength[out] ** 2 > np.square(best) + CLEARLY_STRONGER) & (
        is_found[out] | (last > first) | (not is_subset)  # An absent one may be outside the subset.
    )
    if len(lost := out[is_lost]):
        names = some(names_of(own, lost[np.argsort(-strength[lost], kind="stable")]))
        journal.warn(
            f"Left out, though significant and clearly stronger than any variant that is used "
            f"nearby: {counted(len(lost), 'row')} of {ledger.rows.name}, such as {names}. Those "
            "signals are missed, or led by a tag. OUT.harmonised.tsv says why."
        )


def _sample_sizes(
    ledger: Ledger, rows: NDArray, n: NDArray, panel: Alleles, journal: Journal
) -> NDArray:
    """Where --n stands for all rows, a large standard error shows a variant that many lacked.

    se^2 p (1 - p) N is about the same for every variant. The panel's p is known only roughly.
    """
    tests = ledger.rows.tests
    own = tests.frequency[rows].astype(float)
    is_own = (own > 0) & (own < 1)
    p = np.where(is_own, own, panel.frequency)
    information = 1 / (tests.se[rows] ** 2 * p * (1 - p))
    is_unknown = np.isnan(tests.n[rows]) & ~np.isnan(information)
    if not is_unknown.any():
        return n
    share = information / np.quantile(information[is_unknown], 0.75)
    doubt = np.where(is_own, 0, 3 / np.sqrt(panel.minor))
    is_fewer = is_unknown & (share * (1 + doubt) < NEARLY_ALL)
    if is_fewer.any():
        journal.note(
            f"By their standard errors, {is_fewer.sum():,} variants have fewer samples than --n, "
            "or are poorly imputed. Their N is lowered to match."
        )
    return np.where(is_fewer, np.maximum(n * share, FEWEST_SAMPLES), n)


def _holds_study(people: int, n: float, journal: Journal) -> bool:
    if people < WHOLE_STUDY * n:
        journal.warn(
            f"The panel has {people:,} people and the study {n:,.0f}, so its LD is not exact. "
            "--ld-in-sample is passed over, and the tests allow for the panel's size."
        )
    return people >= WHOLE_STUDY * n
