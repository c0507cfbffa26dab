"""snpsel screen."""

from snpsel.cli.commands import command
from snpsel.cli.summary import SHOWN, summarise, table_lines
from snpsel.cli.terminal import Terminal
from snpsel.options.analysis import ScreenOptions


@command
def screen(options: ScreenOptions, terminal: Terminal) -> None:
    """Rank variants by a model-free measure, and keep the best.

    Example:
        snpsel screen --bfile cohort --pheno traits.csv --pheno-name LDL --top 1000 --out ranked
    """
    from snpsel.jobs.screen import run
    from snpsel.output.tables import top_rows

    result = run(options, terminal.journal)
    best = top_rows(result.table, "OMEGA", SHOWN)
    lines = table_lines("Top variants:", best, ["CHR", "SNP", "BP", "OMEGA"])
    summarise(terminal, result.record, *lines)
