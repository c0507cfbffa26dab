"""The table of variants, and the names of their chromosomes."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

MOST_VARIANTS = 100_000_000
SCHEMA = pa.schema(
    {"CHR": pa.string(), "SNP": pa.string(), "BP": pa.int64(), "A1": pa.string(), "A2": pa.string()}
)
CHROMOSOME_CODES = {
    "X": "23",
    "Y": "24",
    "XY": "25",
    "PAR1": "25",
    "PAR2": "25",
    "MT": "26",
    "M": "26",
}
LAST_HUMAN_CODE = 26  # PLINK's number for MT.
MORE_AUTOSOMES = b"more_autosomes"


def variant_table(rows: list[tuple[Any, ...]]) -> tuple[pa.Table, NDArray]:
    """From rows of `SCHEMA`'s columns and then a whole number: the table, and the numbers."""
    *columns, numbers = zip(*rows, strict=True)
    return pa.table(columns, schema=SCHEMA), np.array(numbers)


def bare_chromosome(name: str) -> str:
    """chr1, 01 and 1 are all "1"."""
    return re.sub(r"^0+(?=\d)", "", re.sub(r"^CHR_?", "", name.strip().upper()))


def canonical_chromosomes(names: list[str], among: list[str]) -> list[str]:
    """Names under which equal chromosomes are equal.

    X is 23, as in humans, unless the numbers `among` which it stands show more autosomes than that.
    """
    bare = {bare_chromosome(name) for name in among}
    clash = {"23", "24", "X"} <= bare
    human = not clash and not any(name.isdecimal() and int(name) > LAST_HUMAN_CODE for name in bare)
    codes = CHROMOSOME_CODES if human else {"M": "MT"}
    return [codes.get(name, name) for name in map(bare_chromosome, names)]


def is_human(names: list[str]) -> bool:
    """Whether, among these chromosomes, 23 to 26 would be PLINK's numbers for X, Y, XY and MT."""
    return canonical_chromosomes(["X"], names) != ["X"]


def named_chromosomes(names: list[str], among: list[str]) -> list[str]:
    """As `canonical_chromosomes`, but with X, Y, XY and MT by those names in any species."""
    numbered = dict(zip(map(str, range(23, 27)), ("X", "Y", "XY", "MT"), strict=True))
    letters = {name: numbered[code] for name, code in CHROMOSOME_CODES.items()}
    letters |= numbered if is_human(among) else {}
    return [letters.get(name, name) for name in map(bare_chromosome, names)]


def is_autosome(names: list[str]) -> list[bool]:
    """For all of a cohort's chromosomes. 0 is PLINK's name for an unknown one."""
    numbers = CHROMOSOME_CODES.values() if is_human(names) else ()
    others = {"0", "", "Z", "W", *CHROMOSOME_CODES, *numbers}
    return [bare_chromosome(name) not in others for name in names]


def chromosomes(variants: pa.Table) -> tuple[NDArray, list[str]]:
    """Each variant's chromosome as an index, and the names as they were given.

    After `with_more_autosomes` there is one name more, of no variant, by which all rules know it.
    """
    encoded = variants["CHR"].combine_chunks().fill_null("").dictionary_encode()
    further = (
        [str(LAST_HUMAN_CODE + 1)] if MORE_AUTOSOMES in (variants.schema.metadata or {}) else []
    )
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist() + further


def with_more_autosomes(variants: pa.Table) -> pa.Table:
    """The table, marked as of a species in which 23 to 26 are autosomes."""
    return variants.replace_schema_metadata({MORE_AUTOSOMES: b""})


def name_of(variant: dict[str, Any]) -> str:
    """A row's ID, or its place if it has none."""
    if variant["SNP"] == "." and variant.get("BP") is not None:
        return f"{variant['CHR']}:{variant['BP']}"
    return str(variant["SNP"])
