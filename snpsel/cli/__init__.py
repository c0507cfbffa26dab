"""The command line. Commands import their jobs late, so that --help needs no numerical library."""

from typing import Annotated

import typer

from snpsel.cli import demo, export, pca, predict, report, scan, screen, select, simulate
from snpsel.cli.commands import new_app
from snpsel.cli.failures import one_voice
from snpsel.cli.startup import tune_process
from snpsel.version import VERSION

app = new_app("Scan SNPs, select the few that matter jointly, and predict. Start with: snpsel demo")
for command in (
    pca.pca,
    scan.scan,
    screen.screen,
    select.select,
    predict.predict,
    report.report,
    demo.demo,
):
    app.command()(command)
app.add_typer(export.app, name="export")
app.add_typer(simulate.app, name="simulate")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"snpsel {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    tune_process()
    with one_voice():
        app(prog_name="snpsel")
