"""The table of variants, and the names of their chromosomes."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

MOST_VARIANTS = 100_000_000
SCHEMA = pa.schema(
    {"CHR": pa.string(), "SNP": pa.string(), "BP": pa.int64(), "A1": pa.string(), "A2": pa.string()}
)
NO_ID = "."
HUMAN_AUTOSOMES = 22
LETTERS = ("X", "Y", "XY", "MT")  # PLINK numbers them on from the last autosome.
SYNONYMS = {"PAR1": "XY", "PAR2": "XY", "M": "MT"}
NO_AUTOSOMES = frozenset(("0", "", "Z", "W", *LETTERS))  # 0 is PLINK's name for an unknown one.
ROMAN = {
    "X" * tens + numeral: str(10 * tens + units)
    for tens in range(4)
    for units, numeral in enumerate(("", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX"))
    if tens + units
}
_HUMAN = [*map(str, range(1, 23)), "X", "Y"]
_MOUSE = [*map(str, range(1, 20)), "X", "Y"]
ACCESSIONS = {  # Of RefSeq and GenBank. Only the version, after a dot, differs between builds.
    **{f"NC_{k:06}": name for k, name in enumerate(_HUMAN, 1)},
    **{f"CM{k:06}": name for k, name in enumerate(_HUMAN, 663)},
    **{f"NC_{k:06}": name for k, name in enumerate(_MOUSE, 67)},
    **dict.fromkeys(("NC_012920", "J01415", "NC_005089"), "MT"),
}
SPECIES_MARK = b"species"  # In a table's metadata.


def variant_table(rows: list[tuple[Any, ...]]) -> tuple[pa.Table, NDArray]:
    """From rows of `SCHEMA`'s columns and then a whole number: the table, and the numbers."""
    *columns, numbers = zip(*rows, strict=True)
    return pa.table(columns, schema=SCHEMA), np.array(numbers)


def cells(column: pa.ChunkedArray) -> list[Any]:
    """As `to_pylist`, which is several times slower."""
    return column.to_pylist() if column.null_count else column.to_numpy().tolist()


def bare_chromosome(name: str) -> str:
    """chr1, 01, NC_000001.11 and 1 are all "1"."""
    bare = re.sub(r"^0+(?=\d)", "", re.sub(r"^CHR_?", "", name.strip().upper()))
    return ACCESSIONS.get(bare.partition(".")[0], bare)


class Species(NamedTuple):
    """What the names of a cohort's chromosomes mean."""

    # The next four numbers stand for `LETTERS`. With None, every number is an autosome's.
    autosomes: int | None = HUMAN_AUTOSOMES
    x_is_tenth: bool = False  # As among yeast's Roman numerals.

    @classmethod
    def guess(cls, names: Iterable[str]) -> "Species":
        """Human, unless these chromosomes show otherwise."""
        bare = set(map(bare_chromosome, names))
        if any(int(ROMAN[name]) >= int(ROMAN["IX"]) for name in bare & ROMAN.keys() - {"X"}):
            return cls(None, x_is_tenth=True)
        last = max((int(name) for name in bare if name.isdecimal()), default=0)
        has_more = last > HUMAN_AUTOSOMES + len(LETTERS) or {"23", "24", "X"} <= bare
        return cls(None) if has_more else cls()

    @classmethod
    def of(cls, variants: pa.Table) -> "Species":
        """The one that the table is marked with, or else a guess."""
        if mark := (variants.schema.metadata or {}).get(SPECIES_MARK):
            return cls(*json.loads(mark))
        return cls.guess(chromosomes(variants)[1])

    def mark(self, variants: pa.Table) -> pa.Table:
        return variants.replace_schema_metadata({SPECIES_MARK: json.dumps(self)})

    @property
    def numbers(self) -> dict[str, int]:
        """PLINK's number for each of `LETTERS`."""
        if self.autosomes is None:
            return {}
        return {name: k for k, name in enumerate(LETTERS, self.autosomes + 1)}

    def named(self, names: Iterable[str]) -> list[str]:
        """Names under which equal chromosomes are equal: an autosome's number, or `LETTERS`."""
        usual = ROMAN | SYNONYMS | {str(k): name for name, k in self.numbers.items()}
        if not self.x_is_tenth:
            del usual["X"]
        return [usual.get(name, name) for name in map(bare_chromosome, names)]


def canonical_chromosomes(names: list[str], among: list[str]) -> list[str]:
    """`Species.named`, where nothing is known but the names `among` which they stand."""
    return Species.guess(among).named(names)


def chromosomes(variants: pa.Table) -> tuple[NDArray, list[str]]:
    """Each variant's chromosome as an index, and the names as they were given."""
    encoded = variants["CHR"].combine_chunks().fill_null("").dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def named_chromosomes(variants: pa.Table) -> tuple[NDArray, list[str]]:
    """The same, with the names as `Species.named` gives them. One may then occur twice."""
    codes, given = chromosomes(variants)
    return codes, Species.of(variants).named(given)


def lie_on(variants: pa.Table, names: Iterable[str]) -> NDArray:
    """Mark the variants on these chromosomes, which are called as `Species.named` calls them."""
    codes, own = named_chromosomes(variants)
    return np.isin(own, list(names))[codes]


def on_autosomes(variants: pa.Table) -> NDArray:
    return ~lie_on(variants, NO_AUTOSOMES)


def name_of(variant: dict[str, Any]) -> str:
    """A row's ID, or its place if it has none."""
    name, position = variant["SNP"], variant.get("BP")
    is_unnamed = name == NO_ID and position is not None
    return f"{variant.get('CHR')}:{position}" if is_unnamed else str(name)


def names_of(variants: pa.Table, rows: Iterable[int]) -> Iterator[str]:
    """For messages, which take only the first few."""
    return (name_of(variants.slice(row, 1).to_pylist()[0]) for row in rows)
