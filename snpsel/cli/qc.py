"""snpsel qc."""

import shlex

from snpsel.cli.commands import command
from snpsel.cli.summary import summarise
from snpsel.cli.terminal import Terminal
from snpsel.options.analysis import QcOptions


@command
def qc(options: QcOptions, terminal: Terminal) -> None:
    """Check samples for calls, sex, relatives and ancestry.

    It leaves none out itself. --mind and --king-cutoff only shape its list for --remove.

    Example:
        snpsel qc --bfile cohort --out checked
    """
    from snpsel.jobs.qc import run

    result = run(options, terminal.journal)
    advice = f"To leave them out, give --remove {shlex.quote(f'{options.out}.remove.txt')}"
    summarise(terminal, result.record, *["", advice] * bool(len(result.remove)))
