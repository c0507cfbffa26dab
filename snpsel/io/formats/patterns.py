"""One name for every chromosome's file: chr# or chr{1:22}."""

import glob
import re
from pathlib import Path

from snpsel.errors import InputError
from snpsel.journal import Journal
from snpsel.words import counted

RANGE = re.compile(r"\{(\d{1,4})(?::|\.\.)(\d{1,4})\}")
LETTERED = ("X", "Y", "XY", "PAR1", "PAR2", "Z", "W", "M", "MT")  # In order, after the numbers.
CHROMOSOME = rf"(\d+|{'|'.join(LETTERED)})"


def expand(name: str, suffix: str, journal: Journal) -> list[str]:
    """The names that it stands for. A file that really has the name, or it and the suffix, wins."""
    endings = ("", suffix)
    is_pattern = "#" in name or "*" in name or RANGE.search(name)
    if not is_pattern or any(Path(name + ending).exists() for ending in endings):
        return [name]
    if "*" in name:
        raise InputError(f"{name}: no such file. For one a chromosome, write # in place of the *.")
    if span := RANGE.search(name):
        numbers = range(int(span[1]), int(span[2]) + 1)
        if not numbers:
            raise InputError(f"{name}: the range {span[0]} is empty. Put the lower number first.")
        return [name.replace(span[0], str(k).zfill(len(span[1]))) for k in numbers]
    first, *rest = (re.escape(str(part)) for part in str(Path(name)).split("#"))
    pattern = first + CHROMOSOME + r"\1".join(f"(?:{part})" for part in rest)
    found = {}
    for ending in endings:
        wildcard = "*".join(map(glob.escape, f"{Path(name)}{ending}".split("#")))
        for path in glob.glob(wildcard):  # noqa: PTH207 (the folder may be part of the pattern)
            if match := re.fullmatch(pattern + re.escape(ending), path, re.IGNORECASE):
                found[match[1]] = name.replace("#", match[1])
    if not found:
        raise InputError(f"{name}: no file has that name with a chromosome in place of the #.")
    order = sorted(found, key=_place)
    journal.note(f"{name} stands for {counted(len(order), 'file')}: {', '.join(order)}.")
    present = {int(each) for each in order if each.isdecimal()}
    if gaps := sorted(set(range(min(present, default=1), max(present, default=0))) - present)[:30]:
        journal.warn(f"{name} has no file for chromosome {', '.join(map(str, gaps))}.")
    return [found[each] for each in order]


def _place(chromosome: str) -> tuple[int, int]:
    return (
        (0, int(chromosome)) if chromosome.isdecimal() else (1, LETTERED.index(chromosome.upper()))
    )
