"""Bootstrap weights of Sample Sets (PFBP paper, section 4).

A draw is a row of weights, one for each set seen so far, so a matrix product gives every variant's
sum under every draw. Row 0 stands for the data as they are. All variants and decisions share the
draws, which follow from the seed and the number of sets alone.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from snpsel.streams import bootstrap_generator


@lru_cache(maxsize=32)
def resampled(seen: int, draws: int, seed: int) -> NDArray:
    """Weights, (1 + draws, seen), that redraw the seen sets with replacement."""
    rng = bootstrap_generator(seed, seen)
    return np.vstack([np.ones(seen), rng.multinomial(seen, np.full(seen, 1 / seen), draws)])


@lru_cache(maxsize=32)
def looking_ahead(seen: int, total: int, draws: int, seed: int) -> NDArray:
    """Weights, (1 + draws, seen), that keep the seen sets and draw the unseen ones from them.

    Each row adds up to `total`. The chance of each seen set is itself drawn, from a flat Dirichlet
    distribution. That makes the draw a Polya urn's, which allows for the doubt in their own mean.
    """
    rng = bootstrap_generator(seed, seen)
    unseen = rng.multinomial(total - seen, rng.dirichlet(np.ones(seen), draws))
    return np.vstack([np.full(seen, total / seen), 1 + unseen]).astype(np.float32)
