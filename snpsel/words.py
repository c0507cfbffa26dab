"""Numbers and lists as a reader wants them in a sentence."""

from collections.abc import Sequence
from typing import SupportsInt

SCIENTIFIC_FROM = 3  # As -log10 P.


def counted(count: SupportsInt, noun: str) -> str:
    """Such as "1 variant" or "1,200 variants"."""
    return f"1 {noun}" if int(count) == 1 else f"{int(count):,} {noun}s"


def in_prose(names: Sequence[str], limit: int = 30) -> str:
    """Such as "AGE, SEX and SITE"."""
    if len(names) > limit:
        names = [*names[:limit], f"{len(names) - limit:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def short_p(neg_log10: float) -> str:
    """A p-value to two digits, however small."""
    if neg_log10 < SCIENTIFIC_FROM:
        return f"{10**-neg_log10:.2g}"
    exponent = int(-neg_log10 // 1)
    mantissa = round(10 ** (-neg_log10 - exponent), 1)
    return f"1.0e{exponent + 1}" if mantissa == 10 else f"{mantissa:.1f}e{exponent}"


def roughly(count: float) -> str:
    """To two digits, such as 2,300."""
    return f"{float(f'{count:.2g}'):,.0f}"


def with_error(se: float | None, form: str = ".3f") -> str:
    """To follow an estimate, unless its standard error is not known."""
    return f", SE {se:{form}}" if se is not None and se > 0 else ""
