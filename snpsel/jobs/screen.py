"""snpsel screen."""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from snpsel.cohort.loading import load_cohort
from snpsel.io.variant_ids import distinct_names
from snpsel.jobs.job import running
from snpsel.journal import Journal
from snpsel.methods.screen import screen
from snpsel.options.analysis import ScreenOptions
from snpsel.output.tables import screen_table


@dataclass(frozen=True)
class ScreenResult:
    table: pa.Table
    kept: list[str]  # Best first.
    record: dict[str, Any]


def run(options: ScreenOptions, journal: Journal) -> ScreenResult:
    with running("screen", options, journal) as job:
        with journal.timed("read"):
            cohort = load_cohort(options, job.workers, journal)
        with journal.timed("screen"):
            screening = screen(cohort, options, journal)
        table = screen_table(cohort.variants, screening)
        kept = distinct_names(
            table.take(screening.ranking[: screening.kept]), cohort.variants, journal
        )
        job.write_table("screen.tsv", table)
        job.write_ids("kept.txt", kept)
    return ScreenResult(table, kept, job.record)
