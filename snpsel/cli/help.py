"""The layout of --help: flags under headings, and an example at the end."""

import textwrap
from collections import defaultdict
from typing import Any

from typer.core import TyperCommand

from snpsel.options.common import RUNNING

FLAG_WIDTH = 26  # A longer flag gets a line of its own.


class WithExample:
    """Its epilog is a command line, which is printed as it stands so that it can be pasted."""

    epilog: str | None

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Example"):
            formatter.write(textwrap.indent(textwrap.dedent(self.epilog or ""), "  ") + "\n")


class WithHeadings(WithExample, TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        """What is required comes first, and what every command has comes last."""
        sections = defaultdict(list)
        for each in sorted(self.get_params(ctx), key=lambda each: not each.required):
            if row := each.get_help_record(ctx):
                sections[getattr(each, "rich_help_panel", None) or RUNNING].append(row)
        for heading in sorted(sections, key=lambda heading: heading == RUNNING):
            with formatter.section(heading):
                formatter.write_dl(sections[heading], col_max=FLAG_WIDTH)
