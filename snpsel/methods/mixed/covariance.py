"""The mixed model's covariance.

The covariates' own model has residuals y - mu and weights W. Everything here is a *weighted*
vector: the trait is y = W^-1/2 (y - mu), and a variant is W^1/2 g, both less their projections on
the weighted covariates. For a linear trait W = I. Then

    cov(y) = sigma^2 V,    V = h2 K + (1 - h2) I,    P = V^-1,

and a variant has the score U = g'Py, with variance sigma^2 g'Pg.

K comes from the markers of the other chromosomes than g's. So there is a V for each *group* of
chromosomes that is left out, and a last one that leaves none out: these are the *folds* of
leave-one-chromosome-out (LOCO).

With X for M markers, a linear trait's K is XX' / M. A binary trait's weighted residuals each have
the variance 1, but genes move a sample's risk only in proportion to its weight. So its K is

    K = S (XX' / M) S + (I - S^2),    with a diagonal S^2 = min(W / typical W, 1).

A sample whose status the covariates all but settle has S near 0. It then bears neither on h2 nor on
its relatives, whether its residual is 0 or huge.

Times to an event and grades have weights too. Here and in this package, what is said of a binary
trait's weights and dispersion holds for them, with their score residuals for y - mu. W must be
the expected one: an early event has next to none of the other, yet says much of its relatives.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.genotypes.columns import Columns
from snpsel.methods.relatedness.relationship import Relationship
from snpsel.stats.fit import first_guess, fit
from snpsel.stats.krylov import dots, orthonormal
from snpsel.stats.shape import PowerSums, ResidualShape

LEAST_WEIGHT = 1e-9  # Where a covariate separates cases from controls.
LEAST_DISPERSION = 0.01  # Of a binary trait, however well relatives predict each other.
SHORTEST_DIRECTION = 0.005  # What the covariates leave of a component may be mere rounding.


@dataclass(frozen=True)
class Weighting:
    """A trait's way into weighted vectors."""

    samples: NDArray
    root: NDArray  # W^1/2, (samples,)
    basis: NDArray  # (covariates, samples): orthonormal, spanning the weighted covariates.
    residuals: NDArray  # y - mu
    shared: NDArray  # S, (samples,)
    unshared: NDArray  # The diagonal that K has besides, I - S^2.
    known_dispersion: float | None  # A binary trait's sigma^2 without relatives.

    @classmethod
    def of(cls, trait: Trait, is_pearson: bool = False) -> "Weighting":
        """`is_pearson` is for the binary traits of stored models of format 1.

        Those have S^2 = W / mean(W) and no I - S^2, and take sigma^2 from the weighted residuals.
        """
        design = trait.design()
        null = fit(trait.family, design, first_guess(trait.family, trait.y, len(design.x)))
        fitted = null.residuals(design.chunk)
        residuals = fitted.score * null.scale
        weight = np.maximum(fitted.expected_weight(), LEAST_WEIGHT)
        shared = weight / weight.mean()
        unshared = np.zeros(len(weight))
        dispersion = None
        if not (trait.family.quadratic or is_pearson):
            # No one residual may outweigh all the others, as a solve's error is relative.
            weight = np.maximum(weight, residuals**2 / len(weight))
            shared = np.minimum(weight * weight.sum() / (weight @ weight), 1)
            unshared = 1 - shared
            dispersion = ResidualShape.of(null, PowerSums.of(residuals, fitted.weight)).dispersion
        root = np.sqrt(weight)
        basis = np.ascontiguousarray(np.linalg.qr((design.x * root).T)[0].T)
        return cls(trait.samples, root, basis, residuals, np.sqrt(shared), unshared, dispersion)

    @property
    def df(self) -> int:
        return len(self.root) - len(self.basis)

    @cached_property
    def effective_df(self) -> float:
        """Less the samples that have next to no weight."""
        return self.df * float(np.mean(self.shared**2))

    @cached_property
    def y(self) -> NDArray:
        return self.project(self.residuals / self.root)

    @cached_property
    def yy(self) -> float:
        return float(self.y @ self.y)

    def dispersion(self, ypy: NDArray | float) -> NDArray:
        """sigma^2, from y'Py. For a linear trait that is y'Py / df.

        A binary trait's y'y is left out of it: one unlikely case can make that any size, whereas
        the model knows what it should be. So without relatives, the test is the plain one.
        """
        if self.known_dispersion is None:
            return np.asarray(ypy) / self.df
        change = (ypy - self.yy) / self.effective_df
        return np.maximum(self.known_dispersion + change, LEAST_DISPERSION)

    def misfit(self, ypy: NDArray) -> NDArray:
        """The trait's term in the deviance of `stats.reml`."""
        return self.effective_df * np.log(self.dispersion(ypy))

    def project(self, vectors: NDArray) -> NDArray:
        return vectors - vectors @ self.basis.T @ self.basis

    def variants(self, columns: Columns, samples: NDArray | None = None) -> NDArray:
        """A few, (variants, samples). `samples` are the trait's, as places in another source."""
        decode = columns.take(self.samples if samples is None else samples).decoder()
        return self.project(decode(slice(0, len(self.root))) * self.root)


class Approximation(NamedTuple):
    """P is about Q'AQ + ratio (I - Q'Q).

    The directions Q are leading eigenvectors of K, along which P is far from a multiple of I.
    """

    directions: NDArray  # Q, (directions, samples), orthonormal.
    inverses: NDArray  # A = (QVQ')^-1, (folds, directions, directions)
    ratio: float

    def excess(self, fold: NDArray | int) -> NDArray:
        """A - ratio I."""
        return self.inverses[fold] - self.ratio * np.eye(len(self.directions))

    def times(self, vectors: NDArray, folds: NDArray) -> NDArray:
        along = np.einsum("vk,vkl->vl", vectors @ self.directions.T, self.excess(folds))
        return self.ratio * vectors + along @ self.directions

    def information(self, vectors: NDArray, folds: NDArray) -> NDArray:
        """g'Pg for each vector g."""
        return dots(vectors, self.times(vectors, folds))


@dataclass(frozen=True)
class Kinship:
    """K in each fold, for weighted vectors.

    Where samples are replicates of *lines*, a share of XX' / M may give way to a matrix that is 1
    within a line and else 0. It stands for what a line has that the markers miss.
    """

    relationship: Relationship
    groups: NDArray  # (markers,)
    weighting: Weighting
    lines: NDArray  # (samples,): each one's number. Only with a `line_share` does it count.
    line_share: float = 0.0

    @classmethod
    def of_all(cls, variants: Columns, trait: Trait) -> "Kinship":
        """From all these variants, for a fit that leaves no chromosome out."""
        relationship = Relationship.of(variants, trait.samples)
        groups = np.zeros(len(variants), int)
        return cls(relationship, groups, Weighting.of(trait), lines=np.empty(0, int))

    @property
    def folds(self) -> int:
        return int(self.groups.max()) + 2

    def with_lines(self, lines: NDArray, share: float) -> "Kinship":
        return replace(self, lines=lines, line_share=share)

    def times(self, vectors: NDArray, folds: NDArray | None = None) -> NDArray:
        return self.weighting.project(self.unprojected(vectors, folds))

    def unprojected(self, vectors: NDArray, folds: NDArray | None = None) -> NDArray:
        """Kv, with its part along the covariates."""
        used = None if folds is None else self.groups[:, None] != folds
        shared = self.weighting.shared
        by_markers = shared * self.relationship.times(shared * vectors, used)
        return (1 - self.line_share) * by_markers + self.beyond_markers(vectors)

    def beyond_markers(self, vectors: NDArray) -> NDArray:
        """The part of Kv that is the same in every fold."""
        shared = self.weighting.shared
        total = self.weighting.unshared * vectors
        for k, vector in enumerate(vectors if self.line_share else []):
            by_line = np.bincount(self.lines, shared * vector)
            total[k] += self.line_share * shared * by_line[self.lines]
        return total

    def approximation(self, components: NDArray, h2: float) -> Approximation:
        """From K's leading eigenvectors, (components, samples), with a ratio of 1 for now."""
        shared = self.weighting.shared
        directions = orthonormal(self.weighting.project(shared * components), SHORTEST_DIRECTION)
        if not len(directions):
            return Approximation(directions, np.zeros((self.folds, 0, 0)), 1.0)
        products = self.relationship.products(shared * directions)
        others = (products[self.groups != fold] for fold in range(self.folds))
        kinship = (1 - self.line_share) * np.array([x.T @ x / len(x) for x in others])  # QKQ'
        kinship += self.beyond_markers(directions) @ directions.T
        inverses = np.linalg.inv(h2 * kinship + (1 - h2) * np.eye(len(directions)))
        return Approximation(directions, inverses, 1.0)
