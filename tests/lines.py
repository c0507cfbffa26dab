"""Inbred lines of several diverged populations, as in a crop's diversity panel."""

import numpy as np

BLOCK = 20  # Variants that are inherited together.


def inbred_lines(rng, n, m, populations=5, fst=0.4, founders=8):
    """(lines, variants) of 0 and 2, and each line's population.

    Populations differ in size. A line is a mosaic of its population's few founders, and a fifth of
    the lines are close kin of another.
    """
    p = rng.uniform(0.1, 0.9, m)
    frequency = rng.beta(p * (1 - fst) / fst, (1 - p) * (1 - fst) / fst, (populations, m))
    haplotypes = rng.random((populations, founders, m)) < frequency[:, None]
    sizes = 0.6 ** np.arange(populations)
    population = rng.choice(populations, n, p=sizes / sizes.sum())
    source = rng.integers(founders, size=(n, m // BLOCK))
    for line in range(n // 5):
        parent = rng.integers(n // 5, n)
        population[line] = population[parent]
        source[line] = np.where(rng.random(m // BLOCK) < 0.7, source[parent], source[line])
    g = haplotypes[population[:, None], source.repeat(BLOCK, axis=1), np.arange(m)]
    return 2.0 * (g ^ (rng.random((n, m)) < 0.005)), population
