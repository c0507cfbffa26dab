"""A model's parameters, and their layout in one vector, which only this package relies on.

The vector has the family's nuisance parameters, and then a coefficient for each column of the
design. So do the rows and columns of a fit's matrices. Code outside `stats` hands such a vector on
whole, or asks for its parts by name.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.stats.families import Family


class Parameters(NamedTuple):
    nuisance: NDArray  # (..., family.nuisance)
    coefficients: NDArray  # (..., columns): the intercept, the covariates and then the variants.

    @classmethod
    def of(cls, family: Family, vector: NDArray) -> "Parameters":
        """The parts of anything whose last axis runs over the parameters. They are views."""
        return cls(vector[..., : family.nuisance], vector[..., family.nuisance :])

    @property
    def vector(self) -> NDArray:
        return np.concatenate(self, axis=-1)


def places(family: Family, columns: NDArray) -> NDArray:
    """Where the coefficients of these columns of the design stand in the vector."""
    return family.nuisance + columns


def carry_over(vector: NDArray, old: Sequence[int], new: Sequence[int]) -> NDArray:
    """A start for a fit whose last columns are the variants `new`, from one with the `old`.

    A variant that was not in the old model starts at zero.
    """
    fixed = len(vector) - len(old)
    values = vector.tolist()
    known = dict(zip(old, values[fixed:], strict=True))
    return np.array(values[:fixed] + [known.get(variant, 0.0) for variant in new])
