"""Turns a dataclass of options into a command's flags."""

import inspect
from collections import Counter
from collections.abc import Callable
from dataclasses import Field, fields
from typing import Any, get_args

import click

from snpsel.cli.failures import reporting
from snpsel.cli.habits import ADVICE, advice_on_several
from snpsel.cli.help import WithExample, WithHeadings
from snpsel.cli.terminal import Terminal
from snpsel.options.common import flag, headings

OVERRULED = "snpsel.overruled"  # The key, in Click's context, of the flags given twice.


class Group(WithExample, click.Group):
    """It lists its commands in the order in which they are used."""

    def __init__(self, name: str, help: str, commands: list[click.Command], example: str) -> None:
        settings = {"help_option_names": ["-h", "--help"], "max_content_width": 100}
        super().__init__(name, commands, help=help, epilog=example, context_settings=settings)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args and args[0].startswith("--") and args[0] not in ("--help", "--version"):
            _refuse_habits(args, ctx)
            ctx.fail(f"Name a command before {args[0]}, as in: {ctx.command_path} scan --bfile X")
        return super().parse_args(ctx, args)


class _Command(WithHeadings):
    """It knows the habits of other programs' users, and notes a flag that was given twice."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            _, words, given = self.make_parser(ctx).parse_args(list(args))
        except click.NoSuchOption as error:
            _refuse_habits([error.option_name], ctx)
            raise
        if words and not any(isinstance(each, click.Argument) for each in self.params):
            before = [word for word in args[: args.index(words[0])] if word.startswith("--")]
            ctx.fail(f"No flag takes {words[0]!r}. {advice_on_several(''.join(before[-1:]))}")
        ctx.meta[OVERRULED] = [
            each
            for each, count in Counter(given).items()
            if count > 1 and isinstance(each, click.Option) and not (each.multiple or each.is_flag)
        ]
        return super().parse_args(ctx, args)


def _refuse_habits(words: list[str], ctx: click.Context) -> None:
    for word in words:
        if advice := ADVICE.get(word.lower()):
            ctx.fail(f"{word} is another program's flag. Here, {advice}.")


def _parsed_type(field: Field) -> Any:
    """The type that the parser gives one value: text, unless only a number or a switch will do."""
    kinds = get_args(field.type) or (field.type,)
    if str in kinds:
        return str
    return next((kind for kind in kinds if kind in (bool, int, float)), str)


def _parameter(field: Field) -> click.Parameter:
    rules = field.metadata
    kind = _parsed_type(field)
    choices = "|".join(rules.get("choices", ()))
    metavar = rules["metavar"] or choices or {int: "N", float: "X"}.get(kind)
    if rules.get("positional"):
        return click.Argument([field.name], metavar=metavar)
    given: dict[str, Any] = {"required": True}
    if not rules.get("required"):
        given = {"default": rules.get("cli_default", field.default), "show_default": True}
    return click.Option(
        [*map(flag, [field.name, *rules.get("also", ())]), field.name],
        type=kind,
        is_flag=kind is bool,
        multiple=bool(rules.get("repeats") or rules.get("adds_up")),
        help=rules["help"],
        metavar=metavar,
        **given,
    )


def command(function: Callable[[Any, Terminal], None]) -> click.Command:
    """Make a command of a function whose first parameter is annotated with its options' class.

    The function's docstring is the help, and ends with an example.
    """
    options = next(iter(inspect.signature(function).parameters.values())).annotation
    summary, example = inspect.cleandoc(function.__doc__ or "").split("\n\nExample:\n")

    def call(**values: Any) -> None:
        for field in fields(options):
            if isinstance(given := values[field.name], tuple):
                is_single = len(given) == 1 and field.metadata.get("adds_up")
                values[field.name] = given[0] if is_single else list(given) or None
        with reporting(values["quiet"]) as terminal:
            for each in click.get_current_context().meta[OVERRULED]:
                last = values[each.name]
                terminal.journal.warn(f"{each.opts[0]} was given twice. The last one won: {last}.")
            function(options(**values), terminal)

    arguments = [
        f"{field.metadata['metavar']}: {field.metadata['help']}"
        for field in fields(options)
        if field.metadata.get("positional")
    ]
    return _Command(
        function.__name__.replace("_", "-"),
        callback=call,
        params=[_parameter(field) for field in fields(options)],
        help="\n\n".join([summary, *arguments]),
        epilog=example,
        headings=headings(options),
    )
