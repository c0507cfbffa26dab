"""The saddlepoint of a weighted sum of independent residuals with discrete distributions.

The sum is S = sum over cells c of x[c] * (count[c] draws from stratum[c]'s distribution). Stratum s
takes the value support[s, a] with probability exp(log_chance[s, a]), which is -inf for padding.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, kernel

MOST_STEPS = 200
TOLERANCE = 1e-7  # Of K'(t), relative to the score.


@helper
def _cumulants(
    t: float, x: NDArray, stratum: NDArray, count: NDArray, support: NDArray, log_chance: NDArray
) -> tuple[float, float, float]:
    """K(t), K'(t) and K''(t), where K(t) = log E exp(tS)."""
    value = slope = curvature = 0.0
    for c in range(len(x)):
        if count[c] == 0:
            continue
        s, tilt = stratum[c], t * x[c]
        largest = -np.inf
        for a in range(support.shape[1]):
            largest = max(largest, log_chance[s, a] + tilt * support[s, a])
        total = first = second = 0.0
        for a in range(support.shape[1]):
            if log_chance[s, a] > -np.inf:
                chance = np.exp(log_chance[s, a] + tilt * support[s, a] - largest)
                total += chance
                first += chance * support[s, a]
                second += chance * support[s, a] * support[s, a]
        mean = first / total
        value += count[c] * (largest + np.log(total))
        slope += count[c] * x[c] * mean
        curvature += count[c] * x[c] * x[c] * max(second / total - mean * mean, 0.0)
    return value, slope, curvature


@kernel
def solve(
    score: NDArray,
    x: NDArray,
    stratum: NDArray,
    count: NDArray,
    support: NDArray,
    log_chance: NDArray,
    out: NDArray,
) -> None:
    """Set out[j] to t, K(t) and K''(t) where K'(t) = score[j], by Newton's method in a bracket.

    `x` and `count` are (variants, cells). S has variance 1, and score[j] is positive and within its
    range.
    """
    for j in range(len(score)):
        t, low, high = score[j], 0.0, np.inf
        for _ in range(MOST_STEPS):
            value, slope, curvature = _cumulants(t, x[j], stratum, count[j], support, log_chance)
            out[j, 0], out[j, 1], out[j, 2] = t, value, curvature
            gap = slope - score[j]
            if abs(gap) <= TOLERANCE * score[j]:
                break
            if gap < 0:
                low = t
            else:
                high = t
            newton = min(t - gap / (curvature + 1e-300), 4 * t)
            t = newton if low < newton < high else (low + high) / 2
