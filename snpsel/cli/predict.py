"""snpsel predict."""

from snpsel.cli.commands import command
from snpsel.cli.summary import summarise
from snpsel.cli.terminal import Terminal
from snpsel.options.analysis import PredictOptions


@command
def predict(options: PredictOptions, terminal: Terminal) -> None:
    """Score a cohort with a model from select or polygenic.

    Example:
        snpsel predict --model ldl.model.json --bfile cohort --covar traits.csv --out scored
    """
    from snpsel.jobs.predict import run

    summarise(terminal, run(options, terminal.journal).record)
