"""snpsel pca."""

from snpsel.cli.commands import command
from snpsel.cli.summary import SHOWN, summarise
from snpsel.cli.terminal import Terminal
from snpsel.options.analysis import PcaOptions


@command
def pca(options: PcaOptions, terminal: Terminal) -> None:
    """Find a cohort's principal components, or place it on another's.

    Example:
        snpsel pca --bfile cohort --pcs 10 --out ancestry
    """
    from snpsel.jobs.pca import run

    result = run(options, terminal.journal)
    values = [f"{value:.4g}" for value in result.eigenval[:SHOWN]]
    values += ["..."] * (len(result.eigenval) > SHOWN)
    lines = ["", f"Eigenvalues: {', '.join(values)}"] if values else []
    summarise(terminal, result.record, *lines)
