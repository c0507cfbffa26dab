"""snpsel scan."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.cohort import BYTES_A_RESULT, Cohort, Trait, each_usable
from snpsel.cohort.genes import Genes, load_genes
from snpsel.cohort.loading import load_cohort
from snpsel.errors import InputError
from snpsel.io.variant_ids import distinct_names
from snpsel.io.variants import chromosomes, name_of
from snpsel.jobs.job import Job, running
from snpsel.jobs.pca import add_components
from snpsel.jobs.structure import check_structure
from snpsel.journal import Journal
from snpsel.methods.scan.associations import Associations
from snpsel.methods.scan.clumps import clumps
from snpsel.methods.scan.follow_up import run_test
from snpsel.methods.scan.other_tests import check_welch
from snpsel.methods.scan.scores import check_separation
from snpsel.methods.scan.untested import why_untested
from snpsel.options.analysis import GENOME_WIDE_ALPHA, ScanOptions
from snpsel.output.loci import in_samples, loci_table
from snpsel.output.tables import (
    count_skips,
    scan_table,
    strongest,
    strongest_interactions,
    top_rows,
    with_coding,
    with_interactions,
)
from snpsel.output.tsv import public
from snpsel.parallel.workers import spans
from snpsel.stats.tails import inflation
from snpsel.words import counted, short_p

MOST_TRAITS = 64  # In a batch. More would share the pass to little gain.
SCANS_A_TRAIT = 3  # At the most, with another coding.
BYTES_A_ROW = 100  # Of a table.
LONGEST_LABEL = 100  # Characters of a trait's name in a file's name.
FEWEST_FOR_LAMBDA = 100  # Variants.
REGION = 1_000_000  # Base pairs.
CHOSEN_REGION = 10_000_000  # For a part of the files, which is likely to be chosen for its signal.


@dataclass(frozen=True)
class ScanResult:
    tables: dict[str, pa.Table]  # By trait.
    lambda_gc: dict[str, float]
    record: dict[str, Any]
    loci: pa.Table | None = None  # Of all traits.

    @property
    def table(self) -> pa.Table:
        """The first trait's."""
        return next(iter(self.tables.values()))


def run(options: ScanOptions, journal: Journal, top: int | None = None) -> ScanResult:
    """With `top`, the result has so many of each table's rows, and any number of traits fit."""
    with running("scan", options, journal) as job:
        with journal.timed("read"):
            cohort = load_cohort(options, job.workers, journal)
        cohort, _ = add_components(cohort, options, job)
        cohort = _with_testable_traits(cohort, options, journal)
        tables: dict[str, pa.Table] = {}
        loci = None
        if options.null_only:
            _fit_only(cohort, options, job)
        else:
            tables, loci = _scan(_on_one_chromosome(cohort, options.chr_index), options, job, top)
    lambdas = {name: journal.facts["scan"][name]["lambda_gc"] for name in tables}
    return ScanResult(tables, lambdas, job.record, loci)


def _scan(
    cohort: Cohort, options: ScanOptions, job: Job, top: int | None
) -> tuple[dict[str, pa.Table], pa.Table]:
    """Test the variants, and write each trait's table, and that of all their loci."""
    journal = job.journal
    genes = load_genes(options.genes, cohort.variants, journal)
    if top is None:
        size = BYTES_A_ROW * (len(cohort.traits) - 1) * len(cohort.rows)
        job.workers.reserve(size, "the tables of these traits")
    tables = {}
    loci = []
    labels = labels_of(cohort.asked)
    for result, interactions, threshold in _each_scan(cohort, options, job):
        name = result.scan.trait.name
        label = labels.pop(name)
        table = scan_table(cohort.variants, result)
        table = with_interactions(table, interactions) if interactions else table
        table = table if options.coding == "additive" else with_coding(table, options.coding)
        log_scan(result, cohort.variants, journal)
        job.write_table(f"{label}scan.{options.format}", table)
        if options.top:
            kept = top_rows(table, "NEG_LOG10_P", options.top)
            job.write_ids(f"{label}kept.txt", distinct_names(kept, cohort.variants, journal))
        facts = journal.facts["scan"][name]
        facts["strongest"] = strongest(table)
        facts["alpha"] = options.alpha or threshold or GENOME_WIDE_ALPHA
        if threshold:
            facts["threshold"] = threshold
            journal.facts.setdefault("threshold", threshold)
            journal.note(
                f"Of {options.perm:,} null scans of {name} at these "
                f"{counted(facts['tested'], 'variant')}, 5% reach P = {threshold:.3g}."
            )
        if interactions:
            _log_interactions(table, name, options, journal)
        with journal.timed("loci"):
            loci.append(_loci(result, table, facts["alpha"], cohort, genes))
        tables[name] = public(table if top is None else top_rows(table, "NEG_LOG10_P", top))
    job.write_table("loci.tsv", pa.concat_tables(loci))
    if job.outputs:
        for label in labels.values():  # Of traits that were left out.
            job.outputs.outdate(f"{label}scan.{options.format}")
    check_structure(cohort, options, journal)
    return tables, public(pa.concat_tables(loci))


def _log_interactions(table: pa.Table, trait: str, options: ScanOptions, journal: Journal) -> None:
    """Hits and loci go by the variants' own effects, and would leave these unseen."""
    facts = journal.facts["scan"][trait]
    found = facts["interactions"] = strongest_interactions(table, facts["alpha"])
    text = (
        f"Interactions with {options.interaction} in {trait}: P_INT reaches "
        f"{facts['alpha']:.3g} at {counted(found['hits'], 'variant')}."
    )
    if found["best"]:
        best = found["best"][0]
        text += f" The strongest is {name_of(best)}, with {short_p(best['NEG_LOG10_P'])}."
    journal.note(text)


def _loci(
    result: Associations, table: pa.Table, alpha: float, cohort: Cohort, genes: Genes | None
) -> pa.Table:
    found = clumps(result, cohort.variants, alpha)
    places = np.array([each[0] for each in found], int)
    trait, tested, leads = result.scan.trait, result.scan.columns[places], table.take(places)
    alleles = replace(tested, features=cohort.features)
    own = in_samples(trait, alleles, leads["BETA"].to_numpy(), tested.summary.sd, cohort.sexes)
    sets = [table.select(["BP"]).take(each) for each in found]
    return loci_table(trait.name, trait.family.name, leads, sets, own, genes)


def _fit_only(cohort: Cohort, options: ScanOptions, job: Job) -> None:
    """Write the mixed models, and the chromosomes that later jobs can scan with them."""
    from snpsel.jobs.mixed import each_model

    for _ in each_model(cohort, options, job):
        pass
    job.write_text("chromosomes.txt", "".join(f"{name}\n" for name in _by_chromosome(cohort)))


def _by_chromosome(cohort: Cohort) -> dict[str, NDArray]:
    """The rows to be tested, with the chromosomes in the order of the files."""
    codes, names = chromosomes(cohort.variants)
    own = codes[cohort.rows]
    first = np.sort(np.unique(own, return_index=True)[1])
    return {names[code]: cohort.rows[own == code] for code in own[first]}


def _on_one_chromosome(cohort: Cohort, index: int | None) -> Cohort:
    """Unlike --chr, this comes after all else, so that --mind leaves every job the same samples."""
    if index is None:
        return cohort
    parts = list(_by_chromosome(cohort).values())
    if index > len(parts):
        there = counted(len(parts), "chromosome")
        raise InputError(f"--chr-index {index} is too high: the variants lie on {there}.")
    return replace(cohort, rows=parts[index - 1])


def _with_testable_traits(cohort: Cohort, options: ScanOptions, journal: Journal) -> Cohort:
    """Of several traits, one that the test would refuse must not stop the others."""

    def checked(trait: Trait) -> Trait:
        options.check_suits(trait.family.name)
        if options.interaction:
            from snpsel.methods.two_terms import covariate_of

            covariate_of(trait, options.interaction)
        if options.test == "welch":
            check_welch(trait)
        if options.test != "pearson" and len(cohort.traits) > 1:
            check_separation(trait)
        return trait

    by_name = {trait.name: trait for trait in cohort.traits}
    return replace(cohort, traits=each_usable(checked, by_name, journal))


def _each_scan(
    cohort: Cohort, options: ScanOptions, job: Job
) -> Iterator[tuple[Associations, Any, Any]]:
    """The `Scanned` of each trait: one mixed model at a time, or else as many traits as fit."""

    def scanned(batch: Cohort, model: Any = None) -> list[Any]:
        if options.is_plain:
            return [(each, None, None) for each in run_test(batch, options, job.journal)]
        # Imported late, as a plain scan spends much of its time starting.
        from snpsel.methods.scans import scan_as_asked

        return list(scan_as_asked(batch, model, options, job.journal))

    if options.mixed:
        from snpsel.jobs.mixed import each_model

        models = each_model(cohort, options, job)
        while True:
            with job.journal.timed("scan"):
                if (model := next(models, None)) is None:
                    return
                results = scanned(cohort, model)
            yield from results
    each = BYTES_A_RESULT * len(cohort.rows) * (1 if options.is_plain else SCANS_A_TRAIT)
    at_once = min(1 + job.workers.memory // 2 // each, MOST_TRAITS)
    for span in spans(len(cohort.traits), at_once):
        batch = replace(cohort, traits=cohort.traits[span])
        further = each * (len(batch.traits) - 1)
        with job.workers.borrowing(further, "these traits"), job.journal.timed("scan"):
            results = scanned(batch)
        while results:
            yield results.pop(0)


def log_scan(result: Associations, variants: pa.Table, journal: Journal) -> None:
    """Say what was and was not tested, and lambda GC."""
    name = result.scan.trait.name
    tested, untested = count_skips(result.skipped)
    lambda_gc = inflation(result.log_p)
    facts = {"tested": tested, "not_tested": untested, "lambda_gc": lambda_gc}
    in_files = journal.facts.get("variants_in_files", len(variants))
    facts["is_region"] = _is_region(
        result.scan.columns.rows[result.skipped == 0], variants, in_files
    )
    journal.facts.setdefault("scan", {})[name] = facts
    reasons = ", ".join(f"{count:,} {word}" for word, count in untested.items())
    journal.note(
        f"Scan of {name}: {counted(tested, 'variant')} tested"
        + ("" if facts["is_region"] else f", lambda GC {lambda_gc:.3f}")
        + (f"; not tested: {reasons}." if reasons else ".")
    )
    if not tested:
        journal.warn(f"No variant could be tested for {name}: {why_untested(result.skipped)}.")


def _is_region(rows: NDArray, variants: pa.Table, in_files: int) -> bool:
    """Whether one signal could reach most of these variants, so that their median says nothing."""
    if len(rows) and np.ptp(chromosomes(variants)[0][rows]):
        return False
    if len(rows) < FEWEST_FOR_LAMBDA:
        return True
    span = np.ptp(variants["BP"].fill_null(0).to_numpy()[rows])
    return bool(0 < span <= (CHOSEN_REGION if 2 * len(rows) < in_files else REGION))


def labels_of(traits: list[str]) -> dict[str, str]:
    """Each trait's part of its files' names: safe on any file system, and distinct."""
    if len(traits) == 1:
        return {traits[0]: ""}
    safe = [re.sub(r'[/\\:*?"<>|\x00-\x1f]', "_", name)[:LONGEST_LABEL] for name in traits]
    counts = Counter(name.lower() for name in safe)
    return {
        trait: f"{name}." if counts[name.lower()] == 1 else f"{name}-{k}."
        for k, (trait, name) in enumerate(zip(traits, safe, strict=True), 1)
    }
