"""Turns a dataclass of options into a Typer command."""

import inspect
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import Field, fields
from typing import Annotated, Any, NamedTuple, get_args

import typer
from typer.core import TyperGroup

from snpsel.cli.failures import reporting
from snpsel.cli.habits import ADVICE, advice_on_several
from snpsel.cli.help import WithExample, WithHeadings
from snpsel.cli.terminal import Terminal
from snpsel.options.common import flag, headings
from snpsel.options.keywords import WORDS

OVERRULED = "snpsel.overruled"  # The key, in Typer's context, of the options given twice.


class Command(NamedTuple):
    name: str
    call: Callable[..., None]  # Typer reads the flags from its signature.
    help: str
    example: str


class _Group(WithExample, TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if args and args[0].startswith("--") and args[0] not in ("--help", "--version"):
            _refuse_habits(args, ctx)
            ctx.fail(f"Name a command before {args[0]}, as in: {ctx.command_path} scan --bfile X")
        return super().parse_args(ctx, args)


class _Command(WithHeadings):
    """It knows the habits of other programs' users, and notes a flag that was given twice."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        known: dict[str, Any] = {name: each for each in self.get_params(ctx) for name in each.opts}
        takes_words = not all(name.startswith("-") for name in known)
        given: Counter[str] = Counter()
        strays = []
        last = ""
        words = iter(args)
        for word in words:
            if word == "--":  # What follows is no flag, whatever it looks like.
                break
            if not word.startswith("-") or word == "-":
                strays.append(f"No flag takes {word!r}. {advice_on_several(last)}")
                continue
            last, has_value, _ = word.partition("=")
            if last not in known:
                _refuse_habits([last], ctx)
                return super().parse_args(ctx, args)  # It suggests the nearest flags.
            if not known[last].is_flag:
                given[known[last].name] += not known[last].multiple
                if not has_value:
                    next(words, None)
        if strays and not takes_words:
            ctx.fail(strays[0])
        ctx.meta[OVERRULED] = [name for name, count in given.items() if count > 1]
        return super().parse_args(ctx, args)


def _refuse_habits(words: list[str], ctx: typer.Context) -> None:
    for word in words:
        if advice := ADVICE.get(word.lower()):
            ctx.fail(f"{word} is another program's flag. Here, {advice}.")


def _parsed_type(field: Field) -> Any:
    """The type that the parser gives one value: text, unless only a number or a switch will do."""
    kinds = get_args(field.type) or (field.type,)
    if str in kinds:
        return str
    return next((kind for kind in kinds if kind in (bool, int, float)), str)


def _number_parser(kind: type) -> Callable[[str], Any]:
    """Typer's own differ between its versions, and the later ones do not quote the value."""

    def parse(text: str) -> Any:
        try:
            return kind(text)
        except ValueError:
            raise typer.BadParameter(f"{text!r} is not {WORDS[kind]}.") from None

    return parse


def _parameter(field: Field, heading: str) -> inspect.Parameter:
    rules = field.metadata
    kind = _parsed_type(field)
    choices = "|".join(rules.get("choices", ()))
    metavar = rules["metavar"] or choices or {int: "N", float: "X"}.get(kind)
    if rules.get("positional"):
        declared = typer.Argument(metavar=metavar, hidden=True)  # The help's text describes it.
    else:
        names = map(flag, [field.name, *rules.get("also", ())])
        declared = typer.Option(
            *names,
            help=rules["help"],
            metavar=metavar,
            parser=_number_parser(kind) if kind in (int, float) else None,
            rich_help_panel=heading,
        )
    if rules.get("repeats") or rules.get("adds_up"):
        kind = list[kind]  # type: ignore[valid-type]
    default = rules.get("cli_default", field.default)
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if rules.get("required") else default,
        annotation=Annotated[kind, declared],
    )


def command(function: Callable[[Any, Terminal], None]) -> Command:
    """Make a command of a function whose first parameter is annotated with its options' class.

    The function's docstring is the help, and ends with an example.
    """
    options = next(iter(inspect.signature(function).parameters.values())).annotation
    summary, example = inspect.cleandoc(function.__doc__ or "").split("\n\nExample:\n")

    def call(context: typer.Context, **values: Any) -> None:
        for field in fields(options):
            if field.metadata.get("adds_up") and len(values[field.name] or ()) == 1:
                (values[field.name],) = values[field.name]
        with reporting(values.get("quiet", False)) as terminal:
            for name in context.meta[OVERRULED]:
                last = values[name]
                terminal.journal.warn(f"{flag(name)} was given twice. The last one won: {last}.")
            function(options(**values), terminal)

    heading = headings(options)
    context = inspect.signature(call).parameters["context"]
    flags = [_parameter(field, heading[field.name]) for field in fields(options)]
    call.__signature__ = inspect.Signature([context, *flags])  # type: ignore[attr-defined]
    arguments = [
        f"{field.metadata['metavar']}: {field.metadata['help']}"
        for field in fields(options)
        if field.metadata.get("positional")
    ]
    name = function.__name__.replace("_", "-")
    return Command(name, call, "\n\n".join([summary, *arguments]), example)


def group(
    name: str, help: str, members: Sequence[Command | typer.Typer], example: str
) -> typer.Typer:
    """The help lists its members in this order. It is plain text, so names stay as they are."""
    app = typer.Typer(
        name=name,
        cls=_Group,
        help=help,
        epilog=example,
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
    )
    for each in members:
        if isinstance(each, Command):
            app.command(each.name, cls=_Command, help=each.help, epilog=each.example)(each.call)
        else:
            app.add_typer(each)
    return app
