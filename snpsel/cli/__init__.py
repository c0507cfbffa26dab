"""The command line. Commands import their jobs late, so that --help needs no numerical library."""

import sys

import click

from snpsel.cli import demo, export, pca, predict, report, scan, screen, select, simulate
from snpsel.cli.commands import Group
from snpsel.cli.failures import one_voice
from snpsel.cli.startup import tune_process
from snpsel.errors import NOT_ON_WINDOWS
from snpsel.version import VERSION

app = Group(
    "snpsel",
    "Scan SNPs, select the few that matter jointly, and predict.",
    [
        pca.pca,
        scan.scan,
        screen.screen,
        select.select,
        predict.predict,
        report.report,
        demo.demo,
        export.app,
        simulate.app,
    ],
    example="snpsel demo",
)
click.version_option(VERSION, message="snpsel %(version)s", help="Print the version.")(app)


def main() -> None:
    if sys.platform == "win32":
        sys.exit(NOT_ON_WINDOWS)
    tune_process()
    with one_voice():
        app(prog_name="snpsel")
