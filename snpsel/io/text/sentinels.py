"""Numbers that a study wrote for "missing" or "no answer", among real measurements."""

import re

import numpy as np
from numpy.typing import NDArray

NINES = re.compile(r"-?(9|(9+|8+|7+|6+)[6-9])(\.9+)?")  # Such as 9, 99, 998, -9999 and 99.9.
SMALL_CODE = 9  # -1 to -9 are codes where nothing else is negative, as in UK Biobank.
EXTREMES = 12  # Distinct values at each end that are looked at.
REPEATED = 3  # A value this frequent needs only half the gap.
CONTINUOUS = 10  # Distinct values, from which 0 may be a code too.


def sentinels(values: NDArray) -> dict[float, int]:
    """The values that look like such codes, with their counts. `values` has no NaN.

    A code lies outside the range of the rest: by more than that range, or on the wrong side of 0.
    """
    distinct, counts = np.unique(values, return_counts=True)
    ends = np.r_[: min(EXTREMES, len(distinct)), max(len(distinct) - EXTREMES, 0) : len(distinct)]
    is_code = np.zeros(len(distinct), bool)
    is_code[ends] = [bool(NINES.fullmatch(f"{value:.10g}")) for value in distinct[ends]]
    is_small = (distinct < 0) & (distinct >= -SMALL_CODE) & (distinct == np.rint(distinct))
    is_code |= is_small | (distinct == 0) & (len(distinct) > CONTINUOUS)
    rest = distinct[~is_code]
    if len(rest) < 2:
        return {}
    gap = np.maximum(rest[0] - distinct, distinct - rest[-1])
    is_far = gap > np.ptp(rest) / np.where(counts >= REPEATED, 2, 1)
    is_centred = distinct[0] == -distinct[-1]  # A scale such as -2 to 2.
    is_negative = (distinct < 0) & (rest[0] >= 0) & ~is_centred
    found = is_code & (is_far & ~(is_small & is_centred) | is_negative)
    return dict(zip(distinct[found].tolist(), counts[found].tolist(), strict=True))
