"""What the mixed model asks of its algebra. `covariance` has the notation.

`exact` forms K and factorises each V, which suits a small cohort. `iterative` never forms K, and so
suits any. Every rank makes the same calls, and gets the same results.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.methods.mixed.covariance import Kinship
from snpsel.methods.mixed.genome import Genome
from snpsel.stats.reml import Estimate

# The relative error that a solve may have, in the norm of V. It is also about the error of a z.
TOLERANCE = 0.005
FINE = 0.002  # For a small cohort's trait. In close relatives a z's error is several times more.
ROUGH = 0.05  # For g'Pg alone, whose error is the square of this.
STEADY = 0.02  # The spread of g'Pg about its approximation, up to which a scan trusts that.


class Solver(ABC):
    """Products with P at one h2. Vectors are weighted, (vectors, samples), each with its system."""

    name: str  # In a stored model.
    # The most spread at which a selection, whose errors add up, takes the approximation for P.
    trusted_spread: float

    def __init__(self, genome: Genome, kinship: Kinship, h2: float) -> None:
        self.genome = genome
        self.kinship = kinship
        self.h2 = h2

    @staticmethod
    @abstractmethod
    def working_memory(genome: Genome) -> int:
        """The bytes without which it cannot run."""

    @staticmethod
    @abstractmethod
    def reml(genome: Genome, kinship: Kinship) -> Estimate:
        """h2, on all chromosomes."""

    @abstractmethod
    def solve(
        self, vectors: NDArray, systems: NDArray, task: str, tolerance: float = TOLERANCE
    ) -> NDArray:
        """Pv for each vector. `task` names the work for a progress bar."""

    @abstractmethod
    def information(self, columns: Columns, systems: NDArray, task: str) -> NDArray:
        """g'Pg for each of these variants of the cohort."""

    @abstractmethod
    def gram(self, vectors: Callable[[], NDArray], system: int) -> NDArray | None:
        """v'Pw for every pair of some hundreds. Where that is slow: None, and no call."""

    @staticmethod
    @abstractmethod
    def worth_solving(log_p: NDArray, spread: NDArray, is_rare: NDArray) -> NDArray:
        """Mark the tests that should get the true g'Pg. All arrays are (variants,).

        `log_p` is by the approximation, whose relative error has the standard deviation `spread`.
        """

    @staticmethod
    @abstractmethod
    def most_solves(samples: int, markers: int) -> float:
        """How many variants a scan can afford to solve for."""
