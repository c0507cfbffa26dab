"""The command line. Commands import their jobs late, so that --help needs no numerical library."""

import sys
from typing import Annotated

import typer

from snpsel.cli import (
    demo,
    export,
    pca,
    polygenic,
    predict,
    qc,
    report,
    scan,
    screen,
    select,
    simulate,
)
from snpsel.cli.commands import group
from snpsel.cli.failures import one_voice
from snpsel.cli.startup import tune_process
from snpsel.errors import NOT_ON_WINDOWS
from snpsel.version import VERSION

app = group(
    "snpsel",
    "Scan SNPs, find the independent signals, and predict a trait.",
    [
        qc.qc,
        pca.pca,
        scan.scan,
        screen.screen,
        select.select,
        polygenic.polygenic,
        predict.predict,
        report.report,
        demo.demo,
        export.app,
        simulate.app,
    ],
    example="snpsel demo",
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"snpsel {VERSION}")
        raise typer.Exit


@app.callback()
def _own_flags(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    if sys.platform == "win32":
        sys.exit(NOT_ON_WINDOWS)
    tune_process()
    with one_voice():
        app(prog_name="snpsel")
