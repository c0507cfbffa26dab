"""Turns a dataclass of options into a command's flags."""

import inspect
from collections.abc import Callable
from dataclasses import Field, fields
from typing import Any, get_args

import click

from snpsel.cli.failures import reporting
from snpsel.cli.terminal import Terminal
from snpsel.options.common import RunOptions, flag


class Group(click.Group):
    """It lists its commands in the order in which they are used."""

    def __init__(self, name: str, help: str, commands: list[click.Command]) -> None:
        settings = {"help_option_names": ["-h", "--help"], "max_content_width": 100}
        super().__init__(name, commands, help=help, context_settings=settings)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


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
        [flag(field.name), field.name],
        type=kind,
        is_flag=kind is bool,
        multiple=bool(rules.get("repeats")),
        help=rules["help"],
        metavar=metavar,
        **given,
    )


def command(function: Callable[[Any, Terminal], None]) -> click.Command:
    """Make a command of a function whose first parameter is annotated with its options' class."""
    options = next(iter(inspect.signature(function).parameters.values())).annotation
    general = {field.name for field in fields(RunOptions)}

    def call(**values: Any) -> None:
        lists = {name: list(v) or None for name, v in values.items() if isinstance(v, tuple)}
        with reporting(values["quiet"]) as terminal:
            function(options(**values | lists), terminal)

    ordered = sorted(fields(options), key=lambda field: field.name in general)
    arguments = [
        f"{field.metadata['metavar']}: {field.metadata['help']}"
        for field in ordered
        if field.metadata.get("positional")
    ]
    return click.Command(
        function.__name__.replace("_", "-"),
        callback=call,
        params=[_parameter(field) for field in ordered],
        help="\n\n".join([function.__doc__ or "", *arguments]),
    )
