"""The saddlepoint of a weighted sum of independent residuals with discrete distributions.

The sum is S = sum over cells c of x[c] * (count[c] draws from stratum[c]'s distribution). Stratum s
takes the value support[s, a] with probability exp(log_chance[s, a]), or NEVER for padding.
A cell is a group of samples with the same genotype and stratum.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, summing_kernel
from snpsel.kernels.logistic import decay

MOST_STEPS = 200
TOLERANCE = 1e-6  # Of K'(t), relative to the score.
SAFE = 20.0  # While no exponent can exceed this, the largest need not be found.
NEVER = -1e6  # The log chance of padding.
TINY = 1e-300  # Keeps Newton's step from dividing by a curvature of 0.
MOST_GROWTH = 4  # Of t in one step, since Newton's step is huge where K' levels off.


@helper
def _cumulants(
    t: float,
    x: NDArray,
    stratum: NDArray,
    count: NDArray,
    support: NDArray,
    log_chance: NDArray,
    widest: float,
) -> tuple[float, float, float]:
    """K(t), K'(t) and K''(t), where K(t) = log E exp(tS). No support is beyond `widest`.

    K(t) = sum over c of count[c] * log(sum over a of exp(log_chance[s, a] + t x[c] support[s, a])),
    with s = stratum[c]. The exponents are shifted by `largest`, so that none is positive.
    """
    value = slope = curvature = 0.0
    for c in range(len(x)):
        if count[c] == 0:
            continue
        values = support[stratum[c]]
        logs = log_chance[stratum[c]]
        tilt = t * x[c]
        largest = SAFE
        if abs(tilt) * widest > SAFE:
            largest = NEVER
            for a in range(len(values)):
                largest = max(largest, logs[a] + tilt * values[a])
        total = first = second = 0.0
        for a in range(len(values)):
            chance = decay(logs[a] + tilt * values[a] - largest)
            total += chance
            first += chance * values[a]
            second += chance * values[a] * values[a]
        mean = first / total
        value += count[c] * (largest + np.log(total))
        slope += count[c] * x[c] * mean
        curvature += count[c] * x[c] * x[c] * max(second / total - mean * mean, 0.0)
    return value, slope, curvature


@summing_kernel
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

    `x` and `count` are (variants, cells), `stratum` is (cells,), `support` and `log_chance` are
    (strata, values), and `out` is (variants, 3). S has variance 1, and score[j] is positive and
    within its range.
    """
    widest = 0.0
    for value in support.flat:
        widest = max(widest, abs(value))
    for j in range(len(score)):
        t = score[j]
        low = 0.0
        high = np.inf
        for _ in range(MOST_STEPS):
            value, slope, curvature = _cumulants(
                t, x[j], stratum, count[j], support, log_chance, widest
            )
            out[j, 0] = t
            out[j, 1] = value
            out[j, 2] = curvature
            gap = slope - score[j]
            if abs(gap) <= TOLERANCE * score[j]:
                break
            if gap < 0:
                low = t
            else:
                high = t
            newton = min(t - gap / (curvature + TINY), MOST_GROWTH * t)
            t = newton if low < newton < high else (low + high) / 2
