"""snpsel report."""

from typing import Any

from snpsel.io.formats.results import Results
from snpsel.jobs.job import running
from snpsel.journal import Journal
from snpsel.options.results import ResultsOptions
from snpsel.output.report.page import report


def run(options: ResultsOptions, journal: Journal) -> dict[str, Any]:
    with running("report", options, journal, label="report.") as job:
        job.write_text("report.html", report(Results(options.prefix, journal)))
    return job.record
