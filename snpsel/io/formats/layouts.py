"""Which column of a file of summary statistics is which, from its header.

Names are compared as `key`s, without case and punctuation.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from snpsel.errors import InputError, some, suggest
from snpsel.io.text.table import key

# The names that each column goes by. Of several in one file, the first counts.
NAMES = {
    "snp": "rsid snp id markername markerid snpid variantid marker",
    "chr": "chr chrom chromosome",
    "bp": "bp pos basepairlocation position genpos",  # BOLT-LMM's GENPOS is in morgans, beside BP.
    "freq": "a1freq effectallelefrequency afallele2 freq1 freq eaf af1 frq",
    "beta": "beta b effect",
    "or": "or oddsratio hazardratio",
    "se": "se standarderror stderr logorse",
    "z": "z zscore zstat",
    "p": "p pvalue pval pboltlmm pboltlmminf plinreg",
    "log10p": "log10p neglog10p neglog10pvalue mlog10p",
    "n": "n obsct totalsamplesize samplesize weight",
    "cases": "ncase",
    "controls": "nctrl",
    "test": "test",
    "ref": "ref",
    "alt": "alt",
}


class Writer(NamedTuple):
    """A program, or a convention, that says which allele an effect is of."""

    name: str
    a1: str  # The effect allele's column.
    a2: str | None  # None for whichever of REF and ALT is not A1.
    marks: str = ""  # Further columns, without which those two could mean something else.
    own: Mapping[str, str] = {}  # Names that mean this only in its files.


WRITERS = (
    Writer("GWAS-SSF", "effectallele", "otherallele"),
    Writer("PLINK 2", "a1", None, "ref alt", {"logistic": "zstat"}),
    Writer("PLINK 2", "a1", "ax", "", {"logistic": "zstat"}),
    Writer("REGENIE", "allele1", "allele0", "log10p"),
    Writer("BOLT-LMM", "allele1", "allele0"),
    Writer("SAIGE", "allele2", "allele1", "afallele2", {"score": "tstat", "variance": "var"}),
    Writer("METAL", "allele1", "allele2", "markername direction"),
    Writer("METAL", "allele1", "allele2", "markername effect stderr"),
    Writer("METAL", "allele1", "allele2", "markername zscore weight"),
    Writer("snpsel", "a1", "a2", "a1freq neglog10p", {"z": "stat"}),
    Writer("GCTA", "a1", "a2", "freq b"),
    Writer("", "a1", "a2"),
    Writer("", "effectallele", "noneffectallele"),
    Writer("", "ea", "nea"),
    Writer("", "ea", "oa"),
)
IN_A_HEADER = frozenset([*NAMES["snp"].split(), *(writer.a1 for writer in WRITERS)])
EITHER_WAY = (("allele1", "allele2"), ("ref", "alt"))
SAME_THING = (("beta", "or"), ("p", "log10p"))  # To name one is to pass over the other.


class Layout(NamedTuple):
    writer: str  # Empty if it is not known.
    places: dict[str, int]  # Of the columns that there are, by their keys here.


def find_layout(path: Path, header: list[str], named: dict[str, str]) -> Layout:
    """`named` has the names that --sumstats-cols gives."""
    keys = list(map(key, header))
    given = {column: _place(path, header, name) for column, name in named.items()}
    passed_over = {each for pair in SAME_THING if given.keys() & pair for each in pair}
    places = {}
    for column, names in NAMES.items():
        name = next((name for name in names.split() if name in keys), None)
        if name and column not in passed_over and keys.index(name) not in given.values():
            places[column] = _place(path, header, header[keys.index(name)])
    writer = _writer(keys, given)
    if writer:
        places["a1"] = keys.index(writer.a1)
        places |= {"a2": keys.index(writer.a2)} if writer.a2 else {}
        places |= {column: keys.index(name) for column, name in writer.own.items() if name in keys}
    places |= given
    _check(path, header, places)
    return Layout(writer.name if writer else "", places)


def _place(path: Path, header: list[str], name: str) -> int:
    exact = [k for k, each in enumerate(header) if each == name]
    found = exact or [k for k, each in enumerate(header) if key(each) == key(name)]
    if not found:
        raise InputError(f"{path} has no column {name!r}. {suggest(name, header)}")
    if len(found) > 1:
        raise InputError(f"{path} has several columns called {name!r}. Keep one of them.")
    return found[0]


def _writer(keys: list[str], given: dict[str, int]) -> Writer | None:
    """The first whose columns are all there, unless the user names another effect allele."""
    for writer in WRITERS:
        needed = {writer.a1, writer.a2 or writer.a1, *writer.marks.split()}
        if needed <= set(keys) and keys[given.get("a1", keys.index(writer.a1))] == writer.a1:
            return writer
    return None


def _check(path: Path, header: list[str], places: dict[str, int]) -> None:
    has = places.keys()
    by_key = {key(name): name for name in header}
    pair = next(
        ([by_key[k] for k in pair] for pair in EITHER_WAY if by_key.keys() >= {*pair}), None
    )
    if "a1" not in has and pair:
        first, second = pair
        raise InputError(
            f"{path} does not say whether an effect is of {first} or of {second}, and programs "
            f"differ in that. Give --sumstats-cols a1={first},a2={second} or "
            f"a1={second},a2={first}, with a1 for the effect allele."
        )
    has_effect = bool(has & {"beta", "or"})
    needs = {
        "an effect allele and another allele": (
            "a1" in has and ("a2" in has or has >= {"ref", "alt"}),
            "a1=NAME,a2=NAME. PLINK 1.9 leaves the second out, so add it from the .bim",
        ),
        "an ID, or a chromosome and a position": (
            "snp" in has or has >= {"chr", "bp"},
            "snp=NAME or chr=NAME,bp=NAME",
        ),
        "z, or an effect with its standard error or P": (
            "z" in has or (has_effect and bool(has & {"se", "p", "log10p"})),
            "z=NAME or beta=NAME,se=NAME",
        ),
    }
    for what, (is_there, example) in needs.items():
        if not is_there:
            raise InputError(
                f"{path} has no columns known to hold {what}. Name them, as in --sumstats-cols "
                f"{example}. It has {some(header, 30)}."
            )
    if places["a1"] == places.get("a2"):
        raise InputError(f"{path}: --sumstats-cols must name both a1 and a2, and not alike.")
