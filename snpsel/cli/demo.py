"""snpsel demo."""

import click

from snpsel.cli.failures import reporting
from snpsel.cli.help import WithExample
from snpsel.cli.summary import summarise, table_lines


@click.command(cls=WithExample, epilog="snpsel demo --out first-try")
@click.option(
    "--out", default="snpsel-demo", show_default=True, metavar="DIR", help="Folder for the results."
)
def demo(out: str) -> None:
    """Run select on the packaged example, and compare it with the truth."""
    with reporting(quiet=False) as terminal:
        from snpsel.jobs.demo import run

        result = run(out, terminal.journal)
        truth = result.truth
        summarise(
            terminal,
            result.selection.record,
            *table_lines("The true causal SNPs, and what was found:", truth, truth.column_names),
            "",
            f"Found {len(truth) - truth['FOUND'].null_count} of {len(truth)} causal SNPs, and "
            f"{result.unrelated} unrelated ones. The weakest effects would need more samples.",
        )
