"""snpsel demo."""

import shlex

from snpsel.cli.commands import command
from snpsel.cli.summary import table_lines
from snpsel.cli.terminal import Terminal
from snpsel.options.results import DemoOptions


@command
def demo(options: DemoOptions, terminal: Terminal) -> None:
    """Run the packaged example, and compare it with the truth.

    Example:
        snpsel demo --out first-try
    """
    from snpsel.jobs.demo import run

    result = run(options.out, terminal.journal)
    truth, models = result.truth, result.models
    terminal.show(
        *table_lines("The true causal SNPs, and what select found:", truth, truth.column_names),
        "",
        f"Found {len(truth) - truth['FOUND'].null_count} of {len(truth)} causal SNPs, and "
        f"{result.unrelated} unrelated ones. A rare allele or a weak effect needs more samples.",
        *table_lines("Prediction of the held-out people:", models, models.column_names),
        "",
        "With so few causal SNPs the two are level. With thousands, polygenic predicts far better.",
        "",
        "To see it all:",
        *(f"  snpsel report {shlex.quote(prefix)}" for prefix in result.prefixes),
    )
