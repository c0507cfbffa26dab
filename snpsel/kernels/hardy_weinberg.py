"""The exact test of Hardy-Weinberg proportions (Wigginton, Cutler and Abecasis 2005)."""

import math

from numpy.typing import NDArray

from snpsel.kernels.jit import helper, kernel

TIE = 1e-7  # Relative. Probabilities this close to the observed one count as equal to it.
NEGLIGIBLE = 1e-18  # Of the observed probability.


@helper
def _log_weight(hets: int, rare: int, n: int) -> float:
    """log P(hets | `rare` minor alleles in n people), up to a constant."""
    homs = (rare - hets) // 2
    arrangements = math.lgamma(hets + 1) + math.lgamma(homs + 1) + math.lgamma(n - hets - homs + 1)
    return hets * math.log(2) - arrangements


@kernel
def exact_p(counts: NDArray, out: NDArray) -> None:
    """Set out[j] to the chance of a count of heterozygotes that is no likelier than the observed.

    `counts` is (variants, 3): the people with 0, 1 and 2 copies. The sum goes outwards from the
    expected count, each term from the last.
    """
    for j in range(len(counts)):
        n = counts[j, 0] + counts[j, 1] + counts[j, 2]
        rare = 2 * min(counts[j, 0], counts[j, 2]) + counts[j, 1]
        middle = rare * (2 * n - rare) // max(2 * n, 1)
        middle += (rare - middle) % 2
        observed = math.exp(_log_weight(counts[j, 1], rare, n) - _log_weight(middle, rare, n))
        total = 1.0
        tail = 1.0 if observed * (1 + TIE) >= 1 else 0.0
        for step in (-2, 2):
            hets = middle
            term = 1.0
            while 0 <= hets + step <= rare and term > NEGLIGIBLE * max(observed, 1e-280):
                homs = (rare - hets) // 2
                others = n - hets - homs
                if step > 0:
                    term *= 4 * homs * others / ((hets + 1) * (hets + 2))
                else:
                    term *= hets * (hets - 1) / (4 * (homs + 1) * (others + 1))
                hets += step
                total += term
                tail += term if term <= observed * (1 + TIE) else 0.0
        out[j] = tail / total
