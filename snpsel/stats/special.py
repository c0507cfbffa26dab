"""Special functions that SciPy has, but too slowly for a whole cohort."""

from typing import Any

import numpy as np

SHIFT = 6  # Steps of the recurrence, after which the asymptotic series is good to 1e-10.


def trigamma(x: Any) -> Any:
    """The second derivative of log gamma, for x > 0.

    By the recurrence f(x) = f(x + 1) + 1 / x^2, and then the asymptotic series, whose coefficients
    are the Bernoulli numbers.
    """
    u = 1 / (x + SHIFT)
    v = u * u
    series = u + v / 2 + u * v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v * (1 / 30 - v * 5 / 66))))
    return series + sum(1 / np.square(x + k) for k in range(SHIFT))
