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

    result = run(options, terminal.journal, top=SHOWN)

    def best(trait: str) -> float:
        return result.record["scan"][trait]["strongest"].get("NEG_LOG10_P", 0)

    shown = sorted(result.tables, key=best, reverse=True)[:SHOWN]
    lines = [
        line
        for trait, table in result.tables.items()
        if trait in shown
        for line in table_lines(f"Top hits for {trait}:", table)
    ]
    if len(result.tables) > SHOWN:
        lines += ["", f"Those are the strongest of {len(result.tables):,} traits."]
    summarise(terminal, result.record, *lines)
