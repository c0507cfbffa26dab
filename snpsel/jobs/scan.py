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
from snpsel.cohort.loading import load_cohort
from snpsel.errors import InputError
from snpsel.io.variant_ids import distinct_names
from snpsel.io.variants import chromosomes
from snpsel.jobs.job import Job, running
from snpsel.jobs.pca import add_components
from snpsel.jobs.structure import check_structure
from snpsel.journal import Journal
from snpsel.methods.scan.associations import Associations
from snpsel.methods.scan.follow_up import run_test
from snpsel.methods.scan.other_tests import check_welch
from snpsel.methods.scan.scores import check_separation
from snpsel.methods.scan.untested import why_untested
from snpsel.options.analysis import ScanOptions
from snpsel.output.tables import count_skips, scan_table, strongest, top_rows
from snpsel.parallel.workers import spans
from snpsel.stats.tails import inflation
from snpsel.words import counted

MOST_TRAITS = 64  # In a batch. More would share the pass to little gain.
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
        tables = {}
        if options.null_only:
            _fit_only(cohort, options, job)
        else:
            tables = _scan(_on_one_chromosome(cohort, options.chr_index), options, job, top)
    lambdas = {name: journal.facts["scan"][name]["lambda_gc"] for name in tables}
    return ScanResult(tables, lambdas, job.record)


def _scan(cohort: Cohort, options: ScanOptions, job: Job, top: int | None) -> dict[str, pa.Table]:
    """Test the variants, and write each trait's table."""
    journal = job.journal
    if top is None:
        size = BYTES_A_ROW * (len(cohort.traits) - 1) * len(cohort.rows)
        job.workers.reserve(size, "the tables of these traits")
    results = _mixed(cohort, options, job) if options.mixed else _in_batches(cohort, options, job)
    tables = {}
    labels = labels_of(cohort.asked)
    for result in results:
        name = result.scan.trait.name
        label = labels.pop(name)
        table = scan_table(cohort.variants, result)
        log_scan(result, cohort.variants, journal)
        job.write_table(f"{label}scan.{options.format}", table)
        if options.top:
            kept = top_rows(table, "NEG_LOG10_P", options.top)
            job.write_ids(f"{label}kept.txt", distinct_names(kept, cohort.variants, journal))
        journal.facts["scan"][name]["strongest"] = strongest(table)
        tables[name] = table if top is None else top_rows(table, "NEG_LOG10_P", top)
    if job.outputs:
        for label in labels.values():  # Of traits that were left out.
            job.outputs.outdate(f"{label}scan.{options.format}")
    check_structure(cohort, options, journal)
    return tables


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
        if options.test == "welch":
            check_welch(trait)
        if options.test != "pearson":
            check_separation(trait)
        return trait

    if len(cohort.traits) == 1:
        return cohort
    by_name = {trait.name: trait for trait in cohort.traits}
    return replace(cohort, traits=each_usable(checked, by_name, journal))


def _in_batches(cohort: Cohort, options: ScanOptions, job: Job) -> Iterator[Associations]:
    """As many traits at a time as half of the memory holds the results of."""
    each = BYTES_A_RESULT * len(cohort.rows)
    at_once = min(1 + job.workers.memory // 2 // each, MOST_TRAITS)
    for span in spans(len(cohort.traits), at_once):
        batch = replace(cohort, traits=cohort.traits[span])
        further = each * (len(batch.traits) - 1)
        with job.workers.borrowing(further, "these traits"), job.journal.timed("scan"):
            results = run_test(batch, options, job.journal)
        while results:
            yield results.pop(0)


def _mixed(cohort: Cohort, options: ScanOptions, job: Job) -> Iterator[Associations]:
    # Imported late, as a plain scan spends much of its time starting.
    from snpsel.jobs.mixed import each_model
    from snpsel.methods.mixed.scan import mixed_scan

    models = each_model(cohort, options, job)
    while True:
        with job.journal.timed("scan"):
            if (model := next(models, None)) is None:
                return
            result = mixed_scan(cohort, model, options, not options.no_spa, job.journal).results
        yield result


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
