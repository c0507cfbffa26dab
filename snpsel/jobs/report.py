"""snpsel report."""

from typing import Any

from snpsel.io.formats.results import Results
from snpsel.jobs.job import running
from snpsel.journal import Journal
from snpsel.options.results import ReportOptions
from snpsel.output.report.page import report


def run(options: ReportOptions, journal: Journal) -> dict[str, Any]:
    results = Results(options.prefix, journal)
    with running("report", options, journal, label="report.") as job, results.unchanged():
        job.write_text("report.html", report(results, options))
    return job.record
