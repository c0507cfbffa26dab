"""Turns a dataclass of options into a command's flags."""

import inspect
from collections.abc import Callable
from dataclasses import Field, fields
from typing import Annotated, Any, get_args

import typer

from snpsel.cli.failures import reporting
from snpsel.cli.terminal import Terminal
from snpsel.options.common import RunOptions, flag


def new_app(help: str) -> typer.Typer:
    return typer.Typer(
        help=help,
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def _parsed_type(field: Field) -> Any:
    """The type that the parser gives one value: text, unless only a number or a switch will do."""
    kinds = get_args(field.type) or (field.type,)
    if str in kinds:
        return str
    return next((kind for kind in kinds if kind in (bool, int, float)), str)


def _parameter(field: Field) -> inspect.Parameter:
    rules = field.metadata
    kind = _parsed_type(field)
    choices = "|".join(rules.get("choices", ()))
    metavar = rules["metavar"] or choices or {int: "N", float: "X"}.get(kind)
    shown = {"help": rules["help"], "metavar": metavar}
    if rules.get("positional"):
        option = typer.Argument(**shown)
    else:
        option = typer.Option(flag(field.name), **shown)
    if rules.get("required"):
        default = inspect.Parameter.empty
    else:
        default = rules.get("cli_default", field.default)
    kind = list[str] if rules.get("repeats") else kind
    kind = kind | None if default is None else kind
    annotation: Any = Annotated[kind, option]
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def command(function: Callable[[Any, Terminal], None]) -> Callable[..., None]:
    """Make a command of a function whose first parameter is annotated with its options' class."""
    options = next(iter(inspect.signature(function).parameters.values())).annotation
    general = {field.name for field in fields(RunOptions)}

    def call(**values: Any) -> None:
        with reporting(values["quiet"]) as terminal:
            function(options(**values), terminal)

    ordered = sorted(fields(options), key=lambda field: field.name in general)
    call.__signature__ = inspect.Signature([_parameter(field) for field in ordered])  # type: ignore[attr-defined]
    call.__annotations__ = {}
    call.__name__ = function.__name__
    call.__doc__ = function.__doc__
    return call
