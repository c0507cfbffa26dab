"""A scan's results, and its first look at each variant: the score test."""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.scan.scores import Scan


class Remark(IntFlag):
    """Where a result is not the plain test's."""

    SPA = 1
    FIRTH = 2
    CALLED_ONLY = 4
    DISPERSION = 8
    NOT_CONVERGED = 16


@dataclass(frozen=True)
class Associations:
    """Arrays are (variants,), with NaN where there was no test.

    Effects are for one standard deviation of a variant: `scan.columns.scale` makes them per allele.
    """

    scan: Scan
    n: NDArray  # Samples with a call, among those that the test used.
    beta: NDArray
    se: NDArray
    statistic: NDArray
    log_p: NDArray  # The natural logarithm.
    remarks: NDArray  # `Remark` flags.
    skipped: NDArray  # A `Skip`.

    @property
    def arrays(self) -> list[NDArray]:
        """The fields from `n` to `skipped`, in that order."""
        return [array for array in vars(self).values() if array is not self.scan]


def score_tests(scan: Scan) -> Associations:
    """z = U / sqrt(V), or t for a linear trait. The effect U / V is one Newton step from zero."""
    null = scan.null
    beta = scan.score / scan.variance * null.scale
    statistic = np.sign(scan.score) * null.statistic(scan.score**2 / scan.variance)
    # Where the statistic is zero, so is beta, and their ratio gives way to scale / sqrt(V).
    se = np.divide(beta, statistic, out=null.scale / np.sqrt(scan.variance), where=statistic != 0)
    return Associations(
        scan,
        n=scan.columns.summary.called.astype(np.int64),
        beta=beta,
        se=se,
        statistic=statistic,
        log_p=null.family.log_p(statistic, max(null.residual_df - 1, 1)),
        remarks=np.zeros(len(beta), np.uint8),
        skipped=scan.skipped.copy(),
    )
