"""Principal components: the leading eigenvectors of the relationship matrix."""

from itertools import count as counter

from numpy.typing import NDArray

from snpsel.journal import Journal
from snpsel.methods.relatedness.relationship import Relationship
from snpsel.stats.krylov import Eigenpairs, leading_eigenpairs
from snpsel.streams import Stream

PANEL = 12  # Vectors. The kernels take so many for the price of fewer.
TOLERANCE = 1e-3  # The fraction by which an eigenvalue may still be rising.
MOST_STEPS = 16
BYTES_A_VALUE = 8
WORKING_BLOCKS = 5  # Of vectors, beside those that each step keeps.


def components(
    relationship: Relationship, count: int, seed: int, journal: Journal, steps: int = MOST_STEPS
) -> Eigenpairs:
    """Those that stand clear of the rest settle in a few steps. The others are noise anyway."""
    width = -(-count // PANEL) * PANEL
    start = Stream.COMPONENTS.generator(seed).normal(size=(width, relationship.n))
    done = counter(1)

    def times(vectors: NDArray) -> NDArray:
        journal.progress("Finding components", next(done))
        return relationship.times(vectors)

    size = BYTES_A_VALUE * start.size * (steps + WORKING_BLOCKS)
    with relationship.workers.borrowing(size, f"{count} components"):
        return leading_eigenpairs(times, relationship.dealt(start), count, TOLERANCE, steps)
