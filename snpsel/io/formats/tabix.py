"""A .tbi or .csi index of a bgzipped VCF or BCF, and the stretches that hold some positions.

An index has *bins*, each a range of positions, and lists the *chunks* of the file with each one's
records. The file is sorted. So a chunk's end precedes every record that lies beyond its bin, and
its start follows every record that lies before it.
"""

import struct
from bisect import bisect_left
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.io.formats import bgzf
from snpsel.io.formats.bgzf import LARGEST, Stretch
from snpsel.io.formats.wanted import StaleIndex, merged
from snpsel.io.text.lines import open_bytes, reading

SUFFIXES = (".csi", ".tbi")
TBI_SHIFT, TBI_DEPTH = 14, 5  # The smallest bins have 2^14 positions, and five levels lie above.
TABIX_FIELDS = 24  # Bytes that describe the columns, before the names of the chromosomes.


class Contig(NamedTuple):
    """Arrays are (chunks,), in the order of the file."""

    first: NDArray  # Position of the chunk's bin,
    last: NDArray  # and its last one.
    start: NDArray  # Virtual offsets.
    stop: NDArray
    records: int

    def admits(self, offset: int, position: int) -> bool:
        """Whether the record at this virtual offset can have this position."""
        is_in_chunk = (self.start <= offset) & (offset < self.stop)
        is_in_bin = (self.first <= max(position, 1)) & (position <= self.last)
        return bool((is_in_chunk & is_in_bin).any())

    def stretches(self, ranges: NDArray) -> NDArray:
        """(ranges, 2): virtual offsets between which lie all records that start in each range."""
        by_last, by_first = np.argsort(self.last), np.argsort(self.first)
        starts = np.maximum.accumulate(np.append(self.start[0], self.stop[by_last]))
        stops = np.minimum.accumulate(np.append(self.start[by_first], self.stop.max())[::-1])[::-1]
        before = np.searchsorted(self.last[by_last], ranges[:, 0], "left")
        after = np.searchsorted(self.first[by_first], np.maximum(ranges[:, 1], 1), "right")
        found = np.column_stack([starts[before], stops[after]])
        return found[found[:, 0] < found[:, 1]]


class Part(NamedTuple):
    """A stretch to read. It starts with a record."""

    stretch: Stretch
    most: int | None = None  # For a sample: so many records. The stretch may then end within one.


class Index(NamedTuple):
    names: list[str] | None  # A BCF's are in its header.
    contigs: dict[int, Contig]  # Those that have records, by number.

    @property
    def records(self) -> int:
        return sum(contig.records for contig in self.contigs.values())

    @property
    def starts(self) -> NDArray:
        return np.sort(np.concatenate([contig.start for contig in self.contigs.values()]))

    @property
    def stop(self) -> int:
        return max(int(contig.stop.max()) for contig in self.contigs.values())

    def parts(self, ranges: list[NDArray], sample: int) -> list[Part] | None:
        """For the ranges on each contig, and a sample. None, if that is most of the file."""
        contigs = self.contigs.values()
        wanted = merged(np.vstack([c.stretches(r) for c, r in zip(contigs, ranges, strict=True)]))
        starts = self.starts
        a_record = (self.stop - starts[0]) / self.records
        if 2 * sample >= self.records or np.diff(wanted).sum() > 0.9 * (self.stop - starts[0]):
            return None
        places = np.linspace(starts[0], self.stop, sample, endpoint=False)
        chosen, counts = np.unique(
            starts[np.searchsorted(starts, places, "right") - 1], return_counts=True
        )
        probes = {int(contig.start[0]): 1 for contig in contigs}
        probes |= dict(zip(chosen.tolist(), counts.tolist(), strict=True))
        limits = sorted([*probes, *wanted[:, 0].tolist(), self.stop])
        parts = [Part(Stretch(*each)) for each in wanted.tolist()]
        for start, count in probes.items():
            if not np.searchsorted(wanted.ravel(), start, "right") % 2:  # It is in none of those.
                stop = limits[bisect_left(limits, start + 1)]
                parts.append(Part(Stretch(start, stop, start + (count + 1) * a_record), count))
        return sorted(parts, key=lambda part: part.stretch)


def index_of(path: Path) -> Path | None:
    """The newer, if there are two."""
    found = [each for end in SUFFIXES if (each := Path(f"{path}{end}")).is_file()]
    return max(found, key=lambda each: each.stat().st_mtime, default=None)


def read_index(path: Path, indexed: Path) -> Index:
    try:
        with open_bytes(path) as file:
            index = _parse(file.read())
    except (InputError, struct.error, ValueError, OverflowError):
        raise StaleIndex("it is damaged, or no index") from None
    if not index.contigs or not index.records:
        raise StaleIndex("it counts no record")
    _check_end(index, indexed)
    return index


def _check_end(index: Index, path: Path) -> None:
    """Almost any change to a compressed file moves its end."""
    place, within = divmod(index.stop, LARGEST)
    with reading(path), path.open("rb") as file, suppress(bgzf.Unblocked):
        sizes = [bgzf.inflated_size(block) for _, block in islice(bgzf.blocks_from(file, place), 3)]
        if sizes in ([within], [within, 0]) or (place, within) == (path.stat().st_size, 0):
            return
    raise StaleIndex("it does not end where the file does")


def _parse(data: bytes) -> Index:
    at = 4

    def take(layout: str) -> tuple:
        nonlocal at
        values = struct.unpack_from("<" + layout, data, at)
        at += struct.calcsize("<" + layout)
        return values

    def names_in(fields: bytes) -> list[str]:
        return fields[TABIX_FIELDS + 4 :].decode().split("\0")[:-1]

    is_csi = data.startswith(b"CSI\1")
    if is_csi:
        shift, depth, size = take("3I")
        fields, count = take(f"{size}sI")
    elif data.startswith(b"TBI\1"):
        shift, depth = TBI_SHIFT, TBI_DEPTH
        count, size = struct.unpack_from(f"<I{TABIX_FIELDS}xI", data, at)
        (fields,) = take(f"4x{TABIX_FIELDS + 4 + size}s")
    else:
        raise ValueError
    if shift + 3 * depth > 62:
        raise ValueError
    levels = (8 ** np.arange(depth + 2) - 1) // 7  # Each one's first bin.
    contigs = {}
    for number in range(count):
        bins: list[int] = []
        offsets: list[int] = []
        records = 0
        for _ in range(*take("I")):
            bin_, chunks = take("I8xI" if is_csi else "II")
            own = take(f"{2 * chunks}q")
            if bin_ > levels[-1]:  # No bin, but the counts.
                _, _, records, _ = own
            else:
                bins += [bin_] * chunks
                offsets += own
        if not is_csi:
            take(f"{8 * take('I')[0]}x")  # The linear index.
        if bins:
            start, stop = np.reshape(offsets, (-1, 2)).T
            if start.min() < 0 or (stop < start).any():
                raise ValueError
            order = np.argsort(start)
            level = np.searchsorted(levels, bins, "right") - 1
            width = 1 << shift + 3 * (depth - level)
            first = (bins - levels[level]) * width + 1
            last = first + width - 1
            contigs[number] = Contig(first[order], last[order], start[order], stop[order], records)
    return Index(names_in(fields) if fields else None, contigs)
