"""snpsel polygenic."""

import shlex

from snpsel.cli.commands import command
from snpsel.cli.summary import summarise
from snpsel.cli.terminal import Terminal
from snpsel.options.analysis import PolygenicOptions


@command
def polygenic(options: PolygenicOptions, terminal: Terminal) -> None:
    r"""Fit a predictive model from all variants at once.

    Example:
        snpsel polygenic --bfile cohort --pheno traits.csv --pheno-name LDL \
            --covar traits.csv --covar-name AGE,SEX --holdout 0.1 --out ldl_score
    """
    from snpsel.jobs.polygenic import run

    record = run(options, terminal.journal).record
    summarise(terminal, record, "", f"To see it all: snpsel report {shlex.quote(str(options.out))}")
