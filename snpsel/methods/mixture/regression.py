"""A trait's regression on the whole genome, in blocks of neighbouring variants.

The covariates' own model has residuals y - mu and weights W, which for a linear trait are 1. Here W
is scaled to a mean of 1, and the residuals r0 to a mean square of 1. With standardised variants X,

    r = r0 - W X b,    r_i ~ N(0, sigma^2 W_i),

which for a binary trait is its logistic model to first order. The covariates are projected out of
X.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.levels import FINEST, HEAVIEST, Levels
from snpsel.genotypes.storage import Storage, store, stored_rows
from snpsel.journal import Journal
from snpsel.parallel.workers import spans

BLOCK = 512  # Variants.
COLLINEAR = 1e-4  # A variant of which the covariates leave less than this share gets no effect.


@dataclass(frozen=True)
class Regression:
    levels: Levels  # X
    weights: NDArray  # W, (samples,)
    residuals: NDArray  # r0, (samples,)
    unit: float  # An effect b of 1, on the scale of the linear predictor.
    basis: NDArray  # Q, (covariates, samples), with QWQ' = I.
    loadings: NDArray  # X'WQ', (variants, covariates)
    grams: Storage  # Row j has X'WX, less the covariates' part, for j and each of its block.
    is_usable: NDArray  # (variants,)

    @classmethod
    def of(
        cls,
        levels: Levels,
        residuals: NDArray,
        weights: NDArray,
        covariates: NDArray,
        journal: Journal,
    ) -> "Regression":
        """From y - mu and W, (samples,), and the covariates, (columns, samples), with the ones."""
        steps = HEAVIEST if np.ptp(weights) else 1
        whole = np.maximum(np.rint(weights / weights.max() * steps), 1).astype(int)
        rounded = whole / whole.mean()
        root = np.linalg.cholesky(covariates * rounded @ covariates.T)
        basis = np.linalg.solve(root, covariates)
        residuals = residuals - rounded * (residuals @ basis.T @ basis)
        size = float(np.sqrt(np.mean(residuals**2)))
        loadings = levels.products(levels.own(rounded * basis), FINEST)
        is_usable = np.empty(len(levels), bool)

        def projected(block: slice, gram: NDArray) -> NDArray:
            gram /= whole.mean()
            left = gram - loadings[block] @ loadings[block].T
            is_usable[block] = left.diagonal() > COLLINEAR * gram.diagonal()
            journal.progress("Measuring LD", block.stop, len(levels))
            return left

        rows = levels.grams(spans(len(levels), BLOCK), levels.own(whole), projected)
        grams = store(rows, (len(levels), BLOCK), np.float32, levels.workers)
        unit = size / weights.mean()
        return cls(levels, rounded, residuals / size, unit, basis, loadings, grams, is_usable)

    @property
    def blocks(self) -> list[slice]:
        return spans(len(self.levels), BLOCK)

    @property
    def df(self) -> int:
        return self.levels.n - len(self.basis)

    def gram(self, block: slice) -> NDArray:
        """(variants, BLOCK), valid until the next."""
        self.grams.release()
        return stored_rows(self.grams, block)

    def off_covariates(self, residuals: NDArray) -> NDArray:
        """Rows of residuals, less the part that the covariates can fit."""
        return residuals - self.weights * (residuals @ self.basis.T @ self.basis)

    def left_by(self, effects: NDArray) -> NDArray:
        """r, (rows, samples), for effects that are (rows, variants)."""
        fitted = self.levels.joined(self.levels.combinations(effects.T, FINEST))
        return self.off_covariates(self.residuals - self.weights * fitted)

    def covariance(self, effects: NDArray) -> NDArray:
        """(rows, rows): that of the scores Xb in other people, whose blocks are independent."""
        total = np.zeros((len(effects),) * 2)
        for block in self.blocks:
            own = effects[:, block]
            total += own.astype(np.float32) @ self.gram(block)[:, : own.shape[1]] @ own.T
        return total / self.levels.n
