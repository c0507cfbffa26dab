"""snpsel report."""

from snpsel.cli.commands import command
from snpsel.cli.summary import summarise
from snpsel.cli.terminal import Terminal
from snpsel.options.results import ReportOptions


@command
def report(options: ReportOptions, terminal: Terminal) -> None:
    """Write one HTML page of the results that stand under a prefix.

    Example:
        snpsel report ldl
    """
    from snpsel.jobs.report import run

    summarise(terminal, run(options, terminal.journal))
