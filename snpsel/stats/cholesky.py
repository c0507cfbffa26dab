"""The Cholesky factor of a large matrix, in its own precision, on any thread.

numpy's routine works in double precision only, and scipy's hold the interpreter's lock. So this
one goes by blocks, whose products take nearly all of the time.
"""

import numpy as np
from numpy.typing import NDArray

BLOCK = 128


class Cholesky:
    """L, where LL' is the matrix, which it overwrites. Vectors are rows, and overwritten too."""

    def __init__(self, matrix: NDArray) -> None:
        self._blocks = [slice(j, min(j + BLOCK, len(matrix))) for j in range(0, len(matrix), BLOCK)]
        self._lower = lower = matrix  # Its blocks on the diagonal hold their inverses.
        for own in self._blocks:
            before, after = slice(own.start), slice(own.stop, None)
            lower[own.start :, own] -= lower[own.start :, before] @ lower[own, before].T
            lower[own, own] = np.linalg.inv(np.linalg.cholesky(lower[own, own]))
            lower[after, own] = lower[after, own] @ lower[own, own].T

    def forward(self, vectors: NDArray) -> NDArray:
        """L^-1 v"""
        lower = self._lower
        for own in self._blocks:
            known = vectors[:, : own.start] @ lower[own, : own.start].T
            vectors[:, own] = (vectors[:, own] - known) @ lower[own, own].T
        return vectors

    def backward(self, vectors: NDArray) -> NDArray:
        """L'^-1 v"""
        lower = self._lower
        for own in reversed(self._blocks):
            known = vectors[:, own.stop :] @ lower[own.stop :, own]
            vectors[:, own] = (vectors[:, own] - known) @ lower[own, own]
        return vectors
