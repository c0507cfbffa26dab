"""snpsel export."""

from snpsel.cli.commands import command, group
from snpsel.cli.summary import summarise
from snpsel.cli.terminal import Terminal
from snpsel.options.results import ExportOptions, ScoringFileOptions


@command
def gwas_ssf(options: ExportOptions, terminal: Terminal) -> None:
    """A scan as GWAS-SSF 1.0 summary statistics, with their metadata.

    Example:
        snpsel export gwas-ssf ldl_scan --genome-build GRCh38
    """
    from snpsel.jobs import export

    summarise(terminal, export.gwas_ssf(options, terminal.journal))


@command
def pgs_catalog(options: ScoringFileOptions, terminal: Terminal) -> None:
    """A model as a PGS Catalog 2.0 scoring file.

    Example:
        snpsel export pgs-catalog ldl --genome-build GRCh38
    """
    from snpsel.jobs import export

    summarise(terminal, export.pgs_catalog(options, terminal.journal))


app = group(
    "export",
    "Write results in an exchange format.",
    [gwas_ssf, pgs_catalog],
    example="snpsel export gwas-ssf --help",
)
