"""The part of the genotypes that a job needs, which an index lets a reader take alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

SAMPLE = 1000  # Records from all over the files, for the structure test,
LEAST_SAMPLE = 64  # of which each file gives at least so many.
LAST_POSITION = 2**62
EVERYWHERE = np.array([[0, LAST_POSITION]])
NOWHERE = EVERYWHERE[:0]


class Wanted(NamedTuple):
    """A reader may give more than this, and gives each chromosome's first record in any case."""

    # From a file's chromosomes to the ranges on each, (ranges, 2): first and last positions.
    ranges: Callable[[list[str]], list[NDArray]]
    # If there are any, only variants with these IDs are needed of those in the ranges.
    ids: Callable[[], list[str]]
    # Whether the variants that were found will do. If not, the files are read whole.
    suffice: Callable[[pa.Table], bool]
    sample: int  # Records to take, besides, from all over a file.


class StaleIndex(Exception):
    """The index is not of this file, or cannot be read. The message says how that shows."""


def merged(ranges: NDArray) -> NDArray:
    """In order, with those that overlap joined."""
    if not len(ranges):
        return NOWHERE
    first, last = ranges[np.argsort(ranges[:, 0])].T
    last = np.maximum.accumulate(last)
    is_apart = first[1:] > last[:-1]
    return np.column_stack([first[np.append(True, is_apart)], last[np.append(is_apart, True)]])


def weights(is_sample: NDArray, records: int) -> NDArray:
    """`Fileset.stands_for`, where the marked rows are a sample of the records that are not read."""
    sampled = int(is_sample.sum())
    return np.where(is_sample, max((records - len(is_sample)) / max(sampled, 1) + 1, 1), 1.0)
