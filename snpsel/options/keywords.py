"""Keyword values from Python, checked against the options' annotations and made plain.

The command line needs none of this, as its parser gives every flag the right type.
"""

import contextlib
import math
import os
import reprlib
from collections.abc import Iterable, Mapping, Sequence, Set
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any, get_args, get_origin

from snpsel.errors import InputError
from snpsel.options.common import File, flag

WORDS: dict[Any, str] = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "a string",
    Path: "a path",
    Sequence[str]: "a list of names",
    Sequence[float]: "a list of numbers",
    Sequence[File]: "a list of paths",
}


class _WrongKindError(Exception):
    pass


def checked(keywords: Mapping[str, Any], annotations: Mapping[str, Any]) -> dict[str, Any]:
    """None stands for the default. An unknown name is passed on, for Python to refuse."""
    values = dict(keywords)
    for name, value in keywords.items():
        if name not in annotations:
            continue
        if value is None:
            del values[name]
            continue
        try:
            values[name] = _as_one_of(annotations[name], value)
        except _WrongKindError:
            wanted = _in_words(annotations[name])
            shown = " ".join(reprlib.repr(value).split())
            raise InputError(f"{flag(name)} must be {wanted}, not {shown}.") from None
    return values


def _kinds(annotation: Any) -> list[Any]:
    is_union = get_origin(annotation) not in (None, Sequence)
    kinds = get_args(annotation) if is_union else [annotation]
    return [kind for kind in kinds if kind is not type(None)]


def _in_words(annotation: Any) -> str:
    kinds = _kinds(annotation)
    implied = {str: Path, int: float}
    return " or ".join(
        WORDS.get(kind) or f"a {getattr(kind, '__name__', 'value').lower()}"
        for kind in kinds
        if implied.get(kind) not in kinds
    )


def _plain(value: Any) -> Any:
    """Python's own number, string or list for one of NumPy, pandas or Arrow."""
    for method in ("tolist", "as_py"):
        if hasattr(type(value), method):
            return getattr(value, method)()
    return value


def _as_one_of(annotation: Any, value: Any) -> Any:
    value = _plain(value)
    kinds = _kinds(annotation)
    for kind in kinds:
        with contextlib.suppress(_WrongKindError, OverflowError):
            return _as(kind, value)
    if Sequence[str] in kinds:
        return _name(value)
    raise _WrongKindError


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def _as(kind: Any, value: Any) -> Any:
    if get_origin(kind) is Sequence:
        return _as_list(get_args(kind)[0], value)
    if value is False and kind in (int, float):  # As in holdout=False.
        return kind(0)
    if kind is bool:
        if (isinstance(value, bool) or _is_number(value)) and value in (0, 1):
            return bool(value)
    elif kind is int:
        if _is_number(value) and math.isfinite(value) and value == int(value):
            return int(value)
    elif kind is float:
        if _is_number(value) and not math.isnan(value):
            return float(value)
    elif kind is Path:
        if isinstance(value, os.PathLike):
            return os.fsdecode(value)
    elif isinstance(value, kind):
        return value
    raise _WrongKindError


def _as_list(kind: Any, value: Any) -> list[Any]:
    if not isinstance(value, Iterable) or isinstance(value, str | bytes | bytearray | Mapping):
        raise _WrongKindError
    if isinstance(value, Set) and kind is float:  # Their order matters.
        raise _WrongKindError
    items = [_plain(item) for item in value]
    if kind is str:
        return [_name(item) for item in items]
    # Numbers in a list may be written out, as on the command line.
    return [_as_one_of(kind | str, item) for item in items]


def _name(value: Any) -> str:
    """A column, a chromosome or a missing value may well be called by a number."""
    if isinstance(value, str) or _is_number(value):
        return str(value)
    raise _WrongKindError
