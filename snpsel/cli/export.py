"""snpsel export."""

from snpsel.cli.commands import command, new_app
from snpsel.cli.summary import summarise
from snpsel.cli.terminal import Terminal
from snpsel.options.results import ExportOptions, ScoringFileOptions

app = new_app("Write results in an exchange format.")


@app.command()
@command
def gwas_ssf(options: ExportOptions, terminal: Terminal) -> None:
    """A scan as GWAS-SSF 1.0 summary statistics, with their metadata."""
    from snpsel.jobs import export

    summarise(terminal, export.gwas_ssf(options, terminal.journal))


@app.command()
@command
def pgs_catalog(options: ScoringFileOptions, terminal: Terminal) -> None:
    """A model as a PGS Catalog 2.0 scoring file."""
    from snpsel.jobs import export

    summarise(terminal, export.pgs_catalog(options, terminal.journal))
