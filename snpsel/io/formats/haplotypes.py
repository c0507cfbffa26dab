"""Phased reference haplotypes, from a VCF or a .hap/.legend pair."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError, some
from snpsel.genotypes.storage import Mapped, scratch_file
from snpsel.io.text.lines import read_lines
from snpsel.io.variants import SCHEMA
from snpsel.journal import Journal

ZERO = ord("0")
BAR = ord("|")
SITES_AT_ONCE = 4096
MOST_POSITION_DIGITS = 15  # So that a position is exact as a float64 too.


@dataclass(frozen=True)
class Site:
    where: str  # File and line, for messages.
    variant: tuple[str, str, str, str, str]  # CHR, SNP, BP, A1 (the alternative allele), A2.
    alleles: NDArray  # 1 for A1.


@dataclass(frozen=True)
class Reference:
    variants: pa.Table
    haplotypes: int
    bits: Mapped  # A row for each site, in a scratch file.

    def alleles(self, rows: NDArray) -> NDArray:
        """(sites, haplotypes)."""
        data, at = self.bits.read(rows)
        alleles = np.unpackbits(data[at], axis=1, count=self.haplotypes)
        self.bits.release()
        return alleles


def _numbered(path: Path) -> Iterator[tuple[str, str]]:
    for lines in read_lines(path):
        for number, line in zip(lines.numbers, lines.text.to_pylist(), strict=True):
            yield f"{path}, line {number}", line.strip()


def vcf_sites(path: Path, journal: Journal) -> Iterator[Site]:
    skipped: Counter[str] = Counter()
    for where, line in _numbered(journal.read(path)):
        if line.startswith("#"):
            continue
        # CHROM POS ID REF ALT QUAL FILTER INFO FORMAT, and then all the calls as one.
        cells = line.split("\t", 9)
        if len(cells) < 10 or not cells[8].startswith("GT"):
            raise InputError(
                f"{where}: not a VCF record with genotypes. Give a phased VCF, as text or gzip."
            )
        chromosome, position, name, ref, alt = cells[:5]
        calls = cells[9] if cells[8] == "GT" else re.sub(r":[^\t]*", "", cells[9])
        calls = (
            calls.lstrip("|/").replace("\t|", "\t").replace("\t/", "\t")
        )  # VCF 4.4's first mark.
        text = np.frombuffer(calls.encode(), np.uint8)
        # A call takes four bytes: an allele, the bar, an allele and a tab.
        alleles = text[::2] - ZERO
        if "," in alt:
            skipped["with several alternative alleles"] += 1
        elif len(text) != 4 * calls.count("\t") + 3 or alleles.max() > 1:
            skipped["with missing or haploid calls"] += 1
        elif ((text[1::4] != BAR) & (alleles[::2] != alleles[1::2])).any():
            raise InputError(f"{where}: a heterozygous call is not phased. Phase the VCF first.")
        else:
            name = f"{chromosome}:{position}:{ref}:{alt}" if name == "." else name
            yield Site(where, (chromosome, name, position, alt, ref), alleles)
    for reason, count in skipped.items():
        journal.note(f"{path}: left out {count:,} sites {reason}.")


def hap_sites(hap: Path, legend: Path, chromosome: str, journal: Journal) -> Iterator[Site]:
    """IMPUTE's format: the legend has ID, position, allele 0 and allele 1."""
    rows = _numbered(journal.read(hap))
    for index, (where, line) in enumerate(_numbered(journal.read(legend))):
        cells = line.split()
        if len(cells) < 4:
            raise InputError(
                f"{where}: expected an ID, a position and two alleles, and found {some(cells)}."
            )
        if not index and not cells[1].isdecimal():
            continue
        hap_where, calls = next(rows, (None, ""))
        if hap_where is None:
            raise InputError(f"{hap} has fewer sites than {legend}. They must belong together.")
        alleles = np.frombuffer(calls.encode().translate(None, b" \t"), np.uint8) - ZERO
        if alleles.max() > 1:
            raise InputError(f"{hap_where}: expected only 0 and 1, and found {some([calls])}.")
        yield Site(where, (chromosome, cells[0], cells[1], cells[3], cells[2]), alleles)
    if next(rows, None):
        raise InputError(f"{hap} has more sites than {legend}. They must belong together.")


def read_reference(sites: Iterator[Site], path: Path, scratch: Path | None) -> Reference:
    tables = []
    haplotypes = 0
    reached: dict[str, int] = {}
    with scratch_file(scratch) as file:
        while batch := list(islice(sites, SITES_AT_ONCE)):
            haplotypes = haplotypes or len(batch[0].alleles)
            positions = [_check(site, haplotypes, reached) for site in batch]
            file.write(np.packbits([site.alleles for site in batch], axis=1).data)
            columns = list(zip(*(site.variant for site in batch), strict=True))
            tables.append(pa.table([*columns[:2], positions, *columns[3:]], schema=SCHEMA))
        if not tables or haplotypes < 2:
            raise InputError(
                f"{path} has no usable site: phased, with two alleles and no missing call."
            )
        file.flush()
        variants = pa.concat_tables(tables)
        bits = Mapped(file, 0, (len(variants), -(-haplotypes // 8)), np.uint8)
        return Reference(variants, haplotypes, bits)


def _check(site: Site, haplotypes: int, reached: dict[str, int]) -> int:
    """The site's position. `reached` has that of each chromosome so far, the current one last."""
    chromosome, _, text, _, _ = site.variant
    if len(site.alleles) != haplotypes:
        raise InputError(
            f"{site.where}: {len(site.alleles)} haplotypes, where the first site has {haplotypes}."
        )
    if not (text.isdecimal() and len(text) <= MOST_POSITION_DIGITS):
        raise InputError(f"{site.where}: position {some([text])} is not a whole number.")
    if chromosome in reached and (
        chromosome != next(reversed(reached)) or int(text) < reached[chromosome]
    ):
        raise InputError(
            f"{site.where}: the sites are not in order. Sort them by chromosome and position."
        )
    reached[chromosome] = int(text)
    return int(text)
