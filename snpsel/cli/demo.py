"""snpsel demo."""

from snpsel.cli.commands import command
from snpsel.cli.summary import summarise, table_lines
from snpsel.cli.terminal import Terminal
from snpsel.options.results import DemoOptions


@command
def demo(options: DemoOptions, terminal: Terminal) -> None:
    """Run select on the packaged example, and compare it with the truth.

    Example:
        snpsel demo --out first-try
    """
    from snpsel.jobs.demo import run

    result = run(options.out, terminal.journal)
    truth = result.truth
    summarise(
        terminal,
        result.selection.record,
        *table_lines("The true causal SNPs, and what was found:", truth, truth.column_names),
        "",
        f"Found {len(truth) - truth['FOUND'].null_count} of {len(truth)} causal SNPs, and "
        f"{result.unrelated} unrelated ones. The weakest effects would need more samples.",
    )
