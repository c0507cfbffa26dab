"""Estimates and bounds of many variants' V given a model of any size, from a few random vectors.

A variant's g'Wg is E + V: what the model explains, and what it leaves. Each has its own vectors.

    a mixture is WZ A'e,                      and its product with g is normal with variance E;
    a probe is W^1/2 e less its projection,   and its product with g is normal with variance V.

Here e is standard normal, and A is the whitener. So the mean square of m products is E or V times
chi2(m) / m. Mixtures bound V closely where E is small. Probes bound it within a constant factor,
however large the model or close the LD.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.pfbp.variance_bound import RISK, TINY
from snpsel.stats.design import Chunk
from snpsel.stats.fit import COLLINEAR

LEAST_WEIGHT = 1e-12  # A probe's noise is divided by the root of its sample's weight.


@dataclass(frozen=True)
class Probes:
    mixtures: int
    probes: int

    def vectors(self, model: ExactModel, rng: np.random.Generator) -> NDArray:
        """(2 + mixtures + probes, this rank's samples): W, r, the mixtures and the probes."""
        fit = model.fit
        partition = model.partition
        weight, residual, _ = model.vectors
        noise = rng.standard_normal((self.probes, fit.n), np.float32).take(partition.samples, 1)
        noise /= np.sqrt(np.maximum(weight, LEAST_WEIGHT))
        design = partition.design(model.variants).trying(noise)
        (with_basis,) = design.sum(lambda chunk: fit.residuals(chunk).products(chunk.g)[-1:])
        mixer = rng.standard_normal((self.mixtures, len(fit.parameters)))
        rows = np.vstack([mixer, with_basis @ fit.whitener.T]) @ fit.whitener

        def vectors(chunk: Chunk) -> NDArray:
            residuals = fit.residuals(chunk)
            mixed = residuals.mix(rows)
            mixed[self.mixtures :] -= residuals.weight * chunk.g
            return mixed.astype(np.float32)

        return np.vstack([weight, residual, design.collect(vectors)])

    def reduce(self, sums: NDArray) -> NDArray:
        """From the sums with `vectors` to `ScoreBounds`' fields, along the last axis."""
        total = np.maximum(sums[..., 0], TINY)
        squares = np.square(sums[..., 2:])
        of_mixtures = squares[..., : self.mixtures].sum(axis=-1)
        of_probes = squares[..., self.mixtures :].sum(axis=-1)
        low = of_probes / special.chdtri(self.probes, RISK)
        left = of_probes / self.probes
        unexplained = left / total
        if self.mixtures:
            low = np.maximum(low, total - of_mixtures / special.chdtri(self.mixtures, 1 - RISK))
            unexplained = left / (left + of_mixtures / self.mixtures + TINY)
        low = np.clip(low, COLLINEAR * total, total)
        return np.stack([sums[..., 1], low, total, np.clip(unexplained, COLLINEAR, 1)], axis=-1)
