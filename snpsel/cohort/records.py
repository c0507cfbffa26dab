"""How callers write a site: alleles padded to one length, placeholders, and several ALTs."""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.io.variants import cells

UNKNOWN = ("0", ".")
ANY_OTHER = ("<NON_REF>", "<*>", "<X>")  # A gVCF's ALT, for whichever allele was not seen.
BASES = re.compile(r"[ACGTN]+", re.IGNORECASE)


class Alleles(NamedTuple):
    position: Any  # Each is None for a feature of a matrix.
    a1: Any
    a2: Any


def trimmed(position: int | None, a1: str | None, a2: str | None) -> Alleles:
    """Less the bases that both alleles end and start with: ATC against GTC is A against G."""
    if not (position and a1 and a2 and a1[1:] and a2[1:] and BASES.fullmatch(a1 + a2)):
        return Alleles(position, a1, a2)
    a1, a2 = a1.upper(), a2.upper()
    while a1[1:] and a2[1:] and a1[-1] == a2[-1]:
        a1, a2 = a1[:-1], a2[:-1]
    while a1[1:] and a2[1:] and a1[0] == a2[0]:
        position, a1, a2 = position + 1, a1[1:], a2[1:]
    return Alleles(position, a1, a2)


def could_lie_at(variants: pa.Table, positions: list[int]) -> NDArray:
    """Mark the variants that may be at one of these positions, once they are `trimmed`."""
    start = variants["BP"].fill_null(0).to_numpy()
    length = pc.min_element_wise(*(pc.binary_length(variants[name]) for name in ("A1", "A2")))
    ordered = np.append(np.sort(np.array(positions, np.int64)), np.iinfo(np.int64).max)
    return ordered[np.searchsorted(ordered, start)] < start + length.fill_null(0).to_numpy()


class ThirdAlleles(NamedTuple):
    """Pairs of a variant and the row of a further ALT at its site."""

    variants: NDArray
    rows: NDArray
    beside_indel: NDArray  # The SNPs at which a further ALT keeps their base, and so has no pair.


def third_alleles(variants: pa.Table, rows: NDArray, which: NDArray) -> ThirdAlleles:
    """The other ALTs that take the place of A2, at those of the variants' rows `which` marks.

    A row counts its A1 against all else, so the copies of A2 are two less those of every ALT.
    """
    near = np.flatnonzero(pc.is_in(variants["BP"], variants["BP"].take(rows[which])).to_numpy())
    is_crowded = np.zeros(len(variants), bool)
    _, place, counts = np.unique(
        variants["BP"].fill_null(0).take(near).to_numpy(), return_inverse=True, return_counts=True
    )
    is_crowded[near] = counts[place] > 1
    near = np.flatnonzero(is_crowded)
    columns = [cells(variants[name].take(near)) for name in ("CHR", "BP", "A2", "A1")]
    records = dict(zip(near.tolist(), zip(*columns, strict=True), strict=True))
    alts: dict[tuple[Any, ...], dict[str, int]] = defaultdict(dict)
    for row, (*site, a1) in records.items():
        alts[tuple(site)].setdefault(a1, row)  # An array may have two probes for one allele.
    pairs = []
    beside_indel = set()
    for k in np.flatnonzero(which & is_crowded[rows]):
        chromosome, position, a2, a1 = records[rows[k]]
        for alt, row in alts[chromosome, position, a2].items():
            if alt == a1 or alt in UNKNOWN or "," in alt:
                continue
            if _displaces(alt, Alleles(position, a1, a2)):
                pairs.append((k, row))
            else:
                beside_indel.add(k)
    owners, others = np.array(pairs, np.intp).reshape(-1, 2).T
    return ThirdAlleles(owners, others, np.array(sorted(beside_indel), np.intp))


def _displaces(alt: str, own: Alleles) -> bool:
    """Whether those who have this other ALT lack A2. One that keeps a SNP's base does not count."""
    short = trimmed(*own)
    if len(short.a1) == len(short.a2) == 1 or own.a1 in ANY_OTHER:
        at = short.position - own.position
        return alt[at : at + 1].upper() != short.a2[0].upper()
    return True
