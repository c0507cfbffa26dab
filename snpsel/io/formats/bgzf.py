"""BGZF, as bgzip writes it: gzip in blocks of 64 kB, which all threads inflate side by side.

A *virtual offset* is a block's place in the file times 2^16, plus a place in its inflated bytes
(SAM specification, section 4.1).
"""

import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import deflate

from snpsel.errors import InputError
from snpsel.io.text.lines import reading
from snpsel.parallel.workers import Workers

HEADER = re.compile(rb"(?s)\x1f\x8b\x08\x04.{6}\x06\x00BC\x02\x00(..)")  # With the size, less 1.
HEADER_BYTES = 18
END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")  # An empty block.
LARGEST = 2**16  # Bytes in a block, inflated or not.
LONGEST_READ = 2**21
TASK = 2**22  # Inflated bytes.


class Stretch(NamedTuple):
    """From one virtual offset up to another."""

    start: int
    stop: int
    enough: float = float("inf")  # It ends sooner, with the first block that starts beyond this.


class Unblocked(Exception):
    """The file goes on as plain gzip, or not as gzip at all."""


def is_bgzf(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        return bool(HEADER.match(file.read(HEADER_BYTES)))


def check_ending(path: Path) -> None:
    """Cut between two blocks, a bgzipped file would read as a whole, shorter one."""
    size = path.stat().st_size
    with reading(path), path.open("rb") as file:
        file.seek(max(size - len(END), 0))
        if file.read() != END:
            raise InputError(
                f"{path} is cut short: it stops at byte {size:,}, without the block that ends "
                "a bgzipped file. Copy it again."
            )


def whole(path: Path) -> Stretch:
    return Stretch(0, path.stat().st_size * LARGEST)


def blocks_from(file: IO[bytes], place: int) -> Iterator[tuple[int, memoryview]]:
    """Each block, still compressed, with its place. Reads grow longer as they go on."""
    size = 2 * LARGEST
    while data := memoryview(os.pread(file.fileno(), size, place)):
        at = 0
        while at + LARGEST <= size and at < len(data):
            if not (header := HEADER.match(data, at)):
                raise Unblocked
            block = data[at : at + int.from_bytes(header[1], "little") + 1]
            yield place + at, block
            at += len(block)
        place += at
        size = min(2 * size, LONGEST_READ)


def inflated_size(block: memoryview) -> int:
    return int.from_bytes(block[-4:], "little")


def inflate(
    path: Path, stretches: Iterable[Stretch], workers: Workers
) -> Iterator[tuple[int, list]]:
    """A few megabytes at a time: the number of a stretch, and its next pieces."""

    def run(task: _Task) -> tuple[int, list]:
        pieces = []
        for place, block, wanted in task.blocks:
            try:
                pieces.append(memoryview(deflate.gzip_decompress(block, LARGEST))[wanted])
            except (deflate.DeflateError, ValueError):
                raise InputError(
                    f"{path} is damaged in its block at byte {place:,}. Copy it again."
                ) from None
        return task.stretch, pieces

    with reading(path), path.open("rb") as file:
        tasks = (task for each in enumerate(stretches) for task in _tasks(file, *each))
        while some := list(islice(tasks, workers.threads)):
            yield from workers.map(run, some)


class _Task(NamedTuple):
    stretch: int
    blocks: list[tuple[int, memoryview, slice]]  # Each with its place, and the part that is wanted.


def _tasks(file: IO[bytes], number: int, stretch: Stretch) -> Iterator[_Task]:
    blocks = []
    size = 0
    for place, block in blocks_from(file, stretch.start // LARGEST):
        start, stop = (offset - place * LARGEST for offset in stretch[:2])
        if stop <= 0:
            break
        if block != END:
            blocks.append((place, block, slice(max(start, 0), stop)))
        if place * LARGEST > stretch.enough:
            break
        size += inflated_size(block)
        if size >= TASK:
            yield _Task(number, blocks)
            blocks, size = [], 0
    yield _Task(number, blocks)
