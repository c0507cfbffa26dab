"""Numbers that a study wrote for "missing" or "no answer", among real measurements."""

import re

import numpy as np
from numpy.typing import NDArray

NINES = re.compile(r"-?(9+[6-8]?|88+|77+|666+)(\.9+)?")  # Such as 9, 99, 998, -9999 and 99.9.
EXTREMES = 8  # Distinct values at each end that may be codes.
REPEATED = 3
CONTINUOUS = 10  # Distinct values, from which 0 may be a code too.
SIMILAR = 3  # The ratio within which two counts are alike.


def sentinels(values: NDArray) -> dict[float, int]:
    """The values that look like such codes, with their counts. `values` has no NaN."""
    distinct, counts = np.unique(values, return_counts=True)
    is_negative = _negative_codes(distinct, counts)
    ends = np.r_[: min(EXTREMES, len(distinct)), max(len(distinct) - EXTREMES, 0) : len(distinct)]
    is_nines = np.zeros(len(distinct), bool)
    is_nines[ends] = [bool(NINES.fullmatch(f"{value:.10g}")) for value in distinct[ends]]
    is_zero = (distinct == 0) & (len(distinct) > CONTINUOUS)
    rest = distinct[~(is_negative | is_nines | is_zero)]
    if len(rest) < 2:
        return {}
    # How far each lies outside the rest, in units of their range. Repeats make less suffice.
    gap = np.maximum(rest[0] - distinct, distinct - rest[-1]) / np.ptp(rest)
    least = np.where(counts < REPEATED, 1, np.where(is_nines, 0.1, 0.5))
    found = is_negative | (gap > least)
    return dict(zip(distinct[found].tolist(), counts[found].tolist(), strict=True))


def _negative_codes(distinct: NDArray, counts: NDArray) -> NDArray:
    """Mark a few whole numbers below 0, such as -1 and -3, unless a scale runs through 0."""
    is_negative = distinct < 0
    negative = distinct[is_negative]
    k = len(negative)
    if not 0 < k <= EXTREMES or k == len(distinct) or (negative % 1).any():
        return np.zeros(len(distinct), bool)
    is_run = np.array_equal(negative, np.arange(-k, 0)) and not (distinct % 1).any()
    is_scale = is_run and SIMILAR * counts[k - 1] >= counts[k]
    is_contrast = np.array_equal(distinct, -distinct[::-1]) and 0 not in distinct  # As -2 and 2.
    return is_negative & (not (is_scale or is_contrast))
