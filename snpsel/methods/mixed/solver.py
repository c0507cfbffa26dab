"""What the mixed model asks of its algebra. `covariance` has the notation.

`exact` forms K and factorises each V, which suits a small cohort. `iterative` never forms K, and so
suits any. Every rank makes the same calls, and gets the same results.
"""

from abc import ABC, abstractmethod

from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.methods.mixed.covariance import Kinship
from snpsel.methods.mixed.genome import Genome
from snpsel.stats.reml import Estimate

# The relative error that a solve may have, in the norm of V. It is also about the error of a z.
TOLERANCE = 0.005
FINE = 0.002  # For a small cohort's trait. In close relatives a z's error is several times more.
ROUGH = 0.05  # For g'Pg alone, whose error is the square of this.
STEADY = 0.02  # The error of the variance ratio, up to which a scan trusts that ratio.


class Solver(ABC):
    """Products with P at one h2. Vectors are weighted, (vectors, samples), each with its fold."""

    name: str  # In a stored model.
    # The error of the variance ratio, up to which a selection takes the approximation for P.
    trusted_error: float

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
        self, vectors: NDArray, folds: NDArray, task: str, tolerance: float = TOLERANCE
    ) -> NDArray:
        """Pv for each vector. `task` names the work for a progress bar."""

    @abstractmethod
    def information(self, columns: Columns, folds: NDArray, task: str) -> NDArray:
        """g'Pg for each of these variants of the cohort."""

    @staticmethod
    @abstractmethod
    def worth_solving(log_p: NDArray, ratio_error: NDArray, is_rare: NDArray) -> NDArray:
        """Mark the tests that should get the true g'Pg. All arrays are (variants,).

        `log_p` is by the approximation, and `ratio_error` is that of each one's variance ratio.
        """

    @staticmethod
    @abstractmethod
    def most_solves(samples: int, markers: int) -> float:
        """How many variants a scan can afford to solve for."""
