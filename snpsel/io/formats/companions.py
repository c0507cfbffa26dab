"""Which of the files that --sample or --fam names goes with which file of genotypes."""

import filecmp
import re
from pathlib import Path

from snpsel.errors import InputError
from snpsel.io.formats.patterns import expand
from snpsel.io.text.lines import open_text
from snpsel.journal import Journal
from snpsel.options.common import GenotypeOptions, as_list
from snpsel.words import counted

OWN_SAMPLES = {".bed": ".fam", ".pgen": ".psam", ".bgen": ".sample"}  # By the genotypes' suffix.
ENDING = re.compile(r"\.(bed|bim|fam|pgen|pvar|psam|bgen|sample)$")


def sample_files(
    given: list[tuple[str, list[str]]], suffix: str, options: GenotypeOptions, journal: Journal
) -> dict[str, list[str]]:
    """For each fileset, by its name: one file, or all of a pattern's if none is evidently its own.

    `given` has each value of the genotypes' flag, with the names that it stands for.
    """
    flag = "--sample" if as_list(options.sample) else "--fam"
    values = [str(each) for each in as_list(options.sample) or as_list(options.fam)]
    if not values:
        return {}
    filesets = [(pattern, name) for pattern, names in given for name in names]
    if len(set(values)) == 1:
        paired = values[:1] * len(filesets)
    elif len(values) == len(given):
        paired = [value for value, (_, names) in zip(values, given, strict=True) for _ in names]
    elif len(values) == len(filesets):
        paired = values
    else:
        raise InputError(
            f"{flag} is given {len(values)} times, and {options.genotype_source.flag} names "
            f"{counted(len(filesets), 'file')}. Give it once for each, or once for all."
        )
    expanded = {value: expand(value, "", journal) for value in dict.fromkeys(values)}
    by_chromosome = {
        value: {_chromosome(value, file): file for file in files}
        for value, files in expanded.items()
    }
    found = {}
    for (pattern, name), value in zip(filesets, paired, strict=True):
        own = by_chromosome[value].get(_chromosome(pattern, name)) if pattern != name else None
        own = own or next((file for file in expanded[value] if _stem(file) == _stem(name)), None)
        found[name] = [own] if own else expanded[value]
    _warn_of_mismatch(found, flag, OWN_SAMPLES[suffix], journal)
    return found


def _stem(name: str) -> str:
    return ENDING.sub("", name)


def _chromosome(pattern: str, name: str) -> str:
    """What stands in the name where the pattern has its first # or range."""
    fixed = re.split(r"#|\{[^}]*\}", pattern)
    match = re.fullmatch("(.+?)".join(map(re.escape, fixed)), name)
    return match[1].lstrip("0").upper() if match and fixed[1:] else name


def _warn_of_mismatch(found: dict[str, list[str]], flag: str, end: str, journal: Journal) -> None:
    """Filesets whose own lists of samples differ cannot share one, nor exchange theirs."""
    own = {_stem(name): Path(_stem(name) + end) for name in found}
    first_served: dict[str, Path] = {}
    for name, (file, *_) in found.items():
        if not (its := own[_stem(name)]).is_file():
            continue
        other = own.get(_stem(file), its)
        other = first_served.setdefault(file, other if other.is_file() else its)
        if _list_differently(its, other):
            journal.warn(
                f"{flag} {file} is taken for {name}, though {its} and {other} do not list the same "
                f"samples in the same order. If each has its own, give {flag} for each, in order."
            )
            return


def _list_differently(one: Path, other: Path) -> bool:
    if one == other or filecmp.cmp(one, other, shallow=False):
        return False
    with open_text(one) as first, open_text(other) as second:
        return any(a.split()[:2] != b.split()[:2] for a, b in zip(first, second, strict=False))
