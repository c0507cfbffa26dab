"""The one exception that users are meant to see, and parts of its messages."""

import difflib
from collections.abc import Iterable, Sequence

NOT_ON_WINDOWS = "snpsel needs Linux, macOS or WSL (the Windows Subsystem for Linux)."


class InputError(ValueError):
    """A wrong call or a bad file. The message names the cause and what to do."""


def some(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, quoted, for a message."""
    shown: list[str] = []
    for item in items:
        if len(shown) == limit:
            return ", ".join(shown) + ", ..."
        text = str(item)
        shown.append(repr(text if len(text) <= 60 else text[:60] + "..."))
    return ", ".join(shown)


def suggest(name: str, names: Sequence[str]) -> str:
    """A sentence that lists the names nearest to a wrong one, or else the first few."""
    folded = {other.lower(): other for other in names}
    near = difflib.get_close_matches(name.lower(), folded, n=5)
    near = near or [other for other in folded if name and other.startswith(name.lower())]
    if near:
        return f"Did you mean {some(folded[match] for match in near)}?"
    return f"It has {some(names, 30) or 'none'}."
