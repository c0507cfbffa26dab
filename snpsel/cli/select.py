"""snpsel select."""

import shlex

from snpsel.cli.commands import command
from snpsel.cli.summary import summarise, table_lines
from snpsel.cli.terminal import Terminal
from snpsel.options.analysis import SelectOptions

NOTHING = "No variant was selected: the model holds the covariates alone."


@command
def select(options: SelectOptions, terminal: Terminal) -> None:
    r"""Find the independent signals, their credible sets and a model.

    With --sumstats it selects from a study's summary statistics, and the genotypes are a panel.

    Example:
        snpsel select --bfile cohort --pheno traits.csv --pheno-name LDL \
            --covar traits.csv --covar-name AGE,SEX --mixed --holdout 0.1 --out ldl
    """
    from snpsel.jobs.select import run

    result = run(options, terminal.journal)
    nothing = "No variant was selected." if options.sumstats else NOTHING
    lines = []
    for name, own in result.traits.items():
        of = f" for {name}" * (len(result.traits) > 1)
        title = f"Selected variants{of}, in order of entry:"
        none = f"No variant was selected{of}." if of else nothing
        lines += table_lines(title, own.selected) if len(own.selected) else ["", none]
    summarise(
        terminal,
        result.record,
        *lines,
        "",
        f"To see it all: snpsel report {shlex.quote(str(options.out))}",
    )
