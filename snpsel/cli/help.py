"""The layout of --help: flags under headings, and an example at the end."""

import textwrap
from collections import defaultdict
from typing import Any

import click

from snpsel.options.common import RUNNING

FLAG_WIDTH = 26  # A longer flag gets a line of its own.


class WithExample(click.Command):
    """Its epilog is a command line, which is printed as it stands so that it can be pasted."""

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            formatter.write(textwrap.indent(textwrap.dedent(self.epilog or ""), "  ") + "\n")


class WithHeadings(WithExample):
    def __init__(self, name: str, headings: dict[str, str], **settings: Any) -> None:
        super().__init__(name, **settings)
        self.headings = headings

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """What is required comes first, and what every command has comes last."""
        sections = defaultdict(list)
        for each in sorted(self.get_params(ctx), key=lambda each: not each.required):
            if row := each.get_help_record(ctx):
                sections[self.headings.get(str(each.name), RUNNING)].append(row)
        for heading in sorted(sections, key=lambda heading: heading == RUNNING):
            with formatter.section(heading):
                formatter.write_dl(sections[heading], col_max=FLAG_WIDTH)
