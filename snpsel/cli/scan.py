"""snpsel scan."""

from snpsel.cli.commands import command
from snpsel.cli.summary import SHOWN, summarise, table_lines
from snpsel.cli.terminal import Terminal
from snpsel.options.analysis import ScanOptions


@command
def scan(options: ScanOptions, terminal: Terminal) -> None:
    r"""Test every variant against a trait, one at a time.

    Example:
        snpsel scan --vcf cohort.vcf.gz --pheno traits.csv --pheno-name LDL \
            --covar traits.csv --covar-name AGE,SEX --maf 0.01 --mixed --out ldl_scan
    """
    from snpsel.jobs.scan import run
    from snpsel.output.tables import top_rows

    result = run(options, terminal.journal)
    hits = [
        table_lines(f"Top hits for {trait}:", top_rows(table, "NEG_LOG10_P", SHOWN))
        for trait, table in result.tables.items()
    ]
    summarise(terminal, result.record, *(line for lines in hits for line in lines))
