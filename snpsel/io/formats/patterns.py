"""One name for every chromosome's file: chr# or chr{1:22}."""

import glob
import re
from pathlib import Path

from snpsel.errors import InputError, some
from snpsel.io.variants import ROMAN, Species
from snpsel.journal import Journal
from snpsel.words import counted

RANGE = re.compile(r"\{(\d{1,4})(?::|\.\.)(\d{1,4})\}")
LETTERED = ("X", "Y", "XY", "PAR1", "PAR2", "Z", "W", "M", "MT")  # In order, after the numbers.
# Such as 7, a fly's 2L, wheat's 1A, yeast's XVI, and the rest of what has no number.
CHROMOSOME = re.compile(rf"\d+[A-Z]?|X[LR]|UN|PT|{'|'.join([*LETTERED, *ROMAN])}", re.IGNORECASE)
# Such as cotton's A01 and soybean's Gm01. Beside numbered files, these may be anything else.
PREFIXED = re.compile(r"[A-Z]{1,3}\d+", re.IGNORECASE)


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
    return [name.replace("#", each) for each in _chromosomes(name, endings, journal)]


def _fillings(name: str, ending: str) -> set[str]:
    """What stands in place of the # in the files that there are."""
    parts = f"{Path(name)}{ending}".split("#")
    first, *rest = map(re.escape, parts)
    pattern = first + "(.+)" + r"\1".join(f"(?:{part})" for part in rest)
    paths = glob.glob("*".join(map(glob.escape, parts)))  # noqa: PTH207 (it may span folders)
    return {match[1] for path in paths if (match := re.fullmatch(pattern, path))}


def _chromosomes(name: str, endings: tuple[str, ...], journal: Journal) -> list[str]:
    """Those that have a file, in order. A file that fits, but is not taken, is told of."""
    fillings = [_fillings(name, ending) for ending in endings]
    everything = set().union(*fillings)
    found = set(filter(CHROMOSOME.fullmatch, everything))
    if not any(each[0].isdecimal() for each in found):
        found |= set(filter(PREFIXED.fullmatch, everything))
    if not found:
        there = (
            f" There is {some(sorted(others))}." if (others := fillings[-1] or everything) else ""
        )
        raise InputError(
            f"{name}: no file has that name with a chromosome in place of the #.{there}"
        )
    numerals = dict(
        zip(found, Species.guess(found)._replace(autosomes=None).named(found), strict=True)
    )
    order = sorted(found, key=lambda each: (_place(each, numerals[each]), each))
    journal.note(f"{name} stands for {counted(len(order), 'file')}: {', '.join(order)}.")
    if others := {each for own in fillings if own & found for each in own - found}:
        journal.warn(
            f"{name} does not take the files with {some(sorted(others), 10)} for the #: those are "
            "no usual names of chromosomes. To read one, repeat the flag for it."
        )
    present = {int(number[0]) for each in numerals.values() if (number := re.match(r"\d+", each))}
    if gaps := sorted(set(range(min(present, default=1), max(present, default=0))) - present)[:30]:
        journal.warn(f"{name} has no file for chromosome {', '.join(map(str, gaps))}.")
    return order


def _place(given: str, named: str) -> tuple[int, str, int]:
    """Numbers by their value, after any prefix; then X and the like; then the rest."""
    if given.upper() in LETTERED and not named.isdecimal():
        return 1, "", LETTERED.index(given.upper())
    if numbered := re.match(r"(\D*)(\d+)", named):
        return 0, numbered[1], int(numbered[2])
    return 2, named, 0
