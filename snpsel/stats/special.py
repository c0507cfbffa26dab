"""Special functions that SciPy has, but too slowly for a whole cohort."""

from typing import Any

import numpy as np


def trigamma(x: Any) -> Any:
    """To 1e-10: six steps of the recurrence, then the asymptotic series. SciPy's is far slower."""
    u = 1 / (x + 6)
    v = u * u
    series = u + v / 2 + u * v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v * (1 / 30 - v * 5 / 66))))
    return series + sum(1 / np.square(x + k) for k in range(6))
