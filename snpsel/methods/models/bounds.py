"""Score tests of many variants against a model of any size, from a few random vectors.

The exact V needs a variant's product with every column Z of the model. But its g'Wg is E + V: what
the model explains, and what it leaves. Each of those has random vectors of its own.

    a mixture is WZ A'e,                      and its product with g is normal with variance E;
    a probe is W^1/2 e less its projection,   and its product with g is normal with variance V.

Here e is standard normal, and A is the whitener. So the mean square of m products is E or V times
chi2(m) / m. Mixtures bound V closely where E is small. Probes bound it within a constant factor,
however large the model or close the LD.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.methods.models.partition import Partition
from snpsel.methods.models.protocol import Effort
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import variance_left
from snpsel.stats.families.family import TINY
from snpsel.stats.fit import COLLINEAR, Fit, Residuals
from snpsel.streams import Stream

RISK = 1e-9  # The chance that one variant's bound fails.
# Mixtures and probes. With W and r, each pair fills the product kernel's panels.
RANDOM_VECTORS = {Effort.QUICK: (0, 11), Effort.USUAL: (11, 12), Effort.CLOSE: (48, 47)}
VECTORS_AT_ONCE = 6  # For a thread, so that their double-precision copies stay small.

# Some candidates' places, with the residuals v that give their U = g'v. None means the fit's own.
Scoring = list[tuple[NDArray, NDArray]] | None


class Bounds(NamedTuple):
    """Arrays are (variants,). The variances are NaN for a variant that is surely collinear."""

    score: NDArray  # U
    variance: NDArray  # An estimate of V.
    least_variance: NDArray
    unexplained: NDArray  # The estimate over g'Wg.


class Fitted(Protocol):
    """What is needed of a `glm.Glm`."""

    partition: Partition
    variants: list[int]
    fit: Fit

    @property
    def residuals(self) -> Residuals: ...

    def mix(self, rows: NDArray) -> NDArray: ...


def score_bounds(
    model: Fitted, candidates: NDArray, effort: Effort, scoring: Scoring = None
) -> Bounds:
    """Of the `candidates`, given the model, in one pass over them.

    A model with no more parameters than there would be random vectors gets the exact V.
    """
    mixtures, probes = RANDOM_VECTORS[effort]
    is_small = len(model.fit.parameters) <= mixtures + probes
    others = model.mix(model.fit.whitener) if is_small else _random_vectors(model, mixtures, probes)
    own = model.residuals
    vectors = np.vstack([own.weight, own.score, others, own.factors()], dtype=np.float32)

    def reduce(sums: NDArray) -> NDArray:
        sums, coupled = np.split(sums, [2 + len(others)], axis=-1)
        sums[..., 0] -= np.square(coupled).sum(axis=-1)
        return _exactly(sums) if is_small else _roughly(mixtures, sums)

    # Rounding adds under 1e-3 of g'Wg to a probe's mean square, which the bounds have room for.
    rough = slice(0) if is_small else slice(1, 1 + len(others))
    table = np.empty((len(candidates), len(Bounds._fields)))
    for at, residuals in scoring or [(np.arange(len(candidates)), model.residuals.score)]:
        vectors[1] = residuals
        table[at] = model.partition.score_sums(candidates[at], vectors, reduce, rough)
    return Bounds(*table.T)


def _random_vectors(model: Fitted, mixtures: int, probes: int) -> NDArray:
    """(mixtures + probes, this rank's samples)."""
    partition, fit, residuals = model.partition, model.fit, model.residuals
    rng = Stream.VARIANCE_PROBES.generator(partition.problem.options.seed, len(model.variants))
    noise = rng.standard_normal((probes, fit.n), np.float32).take(partition.samples, axis=1)
    weighted = np.empty((1 + probes, len(partition.samples)), np.float32)  # W, and each W^1/2 e.
    weighted[0] = residuals.weight
    root = np.sqrt(residuals.weight + TINY)

    def weigh(span: slice) -> NDArray:
        some = noise[span] / root
        weighted[1:][span] = residuals.weigh(some)
        return residuals.products(some).with_basis

    own = np.vstack(partition.workers.map(weigh, spans(probes, VECTORS_AT_ONCE)))
    (with_covariates,) = partition.workers.comm.sum((own * (partition.grid.column == 0),))
    members = np.array(model.variants, int)
    with_members = partition.score_sums(members, weighted, lambda sums: sums[..., 1:])
    white = np.hstack([with_covariates, with_members.T]) @ fit.whitener.T
    mixer = rng.standard_normal((mixtures, len(fit.parameters)))
    vectors = model.mix(np.vstack([mixer, white]) @ fit.whitener)
    vectors[mixtures:] -= weighted[1:]
    return vectors


def _exactly(sums: NDArray) -> NDArray:
    """From the sums with the whitened vectors to the fields of `Bounds`, along the last axis."""
    variance, unexplained = variance_left(sums[..., 0], np.square(sums[..., 2:]).sum(axis=-1))
    return np.stack([sums[..., 1], variance, variance, unexplained], axis=-1)


def _roughly(mixtures: int, sums: NDArray) -> NDArray:
    """The same, from the sums with the `_random_vectors`."""
    total = np.maximum(sums[..., 0], TINY)
    squares = np.square(sums[..., 2:])
    probes = squares.shape[-1] - mixtures
    of_mixtures = squares[..., :mixtures].sum(axis=-1)
    of_probes = squares[..., mixtures:].sum(axis=-1)
    least = of_probes / special.chdtri(probes, RISK)
    left = of_probes / probes
    unexplained = left / total
    if mixtures:
        least = np.maximum(least, total - of_mixtures / special.chdtri(mixtures, 1 - RISK))
        unexplained = left / (left + of_mixtures / mixtures + TINY)
    least = np.clip(least, COLLINEAR * total, total)
    unexplained = np.clip(unexplained, COLLINEAR, 1)
    return np.stack([sums[..., 1], unexplained * total, least, unexplained], axis=-1)
