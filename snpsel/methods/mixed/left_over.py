"""Whether relatives are still alike after the mixed model.

Too few markers measure relatedness with much noise, so h2 comes out too low and every test is
inflated. Real variants cannot show that, as a polygenic trait inflates theirs too. But the product
of two variants on different chromosomes has no additive effect, and relatives share it: in
proportion to the square of their kinship. So with v = Py, and a and b from two sets of markers,

    T(v) = sum_ab (sum_i a_i b_i v_i)^2 / sum_ab sum_i (a_i b_i v_i)^2

is the mean chi-squared of null variants. It is compared with that of traits drawn from the model.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.mixed.genome import Genome
from snpsel.methods.mixed.solver import ROUGH, Solver
from snpsel.methods.relatedness.markers import evenly
from snpsel.parallel.workers import spans
from snpsel.streams import Stream

PRODUCTS = 2**27  # Samples x pairs, which sets the number of markers in each set,
MARKERS = (48, 128)  # within these bounds.
CHUNK = 8192  # Samples.
# Excesses of T. That of sibs' real variants is a little over twice as much.
NOTABLE = 0.07
HARMFUL = 0.15


class LeftOver(NamedTuple):
    ratio: float  # T of the trait, over its mean in the model.
    error: float  # Its standard error, if the model holds. NaN if no trait was drawn.


def measure_left_over(solver: Solver, py: NDArray, has_relatives: bool) -> LeftOver:
    """`py` is the trait's, in the fold of all chromosomes.

    Where the model sees no relatives T should be 1, and only a higher one is worth the solves.
    """
    genome, kinship, h2 = solver.genome, solver.kinship, solver.h2
    weighting = kinship.weighting
    (observed,) = _mean_chi2(genome, weighting.root * py[None])
    if not has_relatives and observed < 1 + NOTABLE:
        return LeftOver(float(observed), np.nan)
    rng = Stream.MODEL_TRAITS.generator(genome.seed)
    noise, by_line = map(genome.relationship.dealt, rng.normal(size=(2, *genome.random_sums.shape)))
    genetic = np.sqrt(1 - kinship.line_share) * genome.random_sums
    if kinship.line_share:
        genetic += np.sqrt(kinship.line_share) * by_line[:, kinship.lines]
    traits = np.sqrt(h2) * weighting.shared * genetic
    traits += np.sqrt(1 - h2 + h2 * weighting.unshared) * noise
    folds = np.full(len(traits), kinship.folds - 1)
    solved = solver.solve(weighting.project(traits), folds, "Checking the model", ROUGH)
    expected = _mean_chi2(genome, weighting.root * solved)
    error = np.std(expected, ddof=1) * np.sqrt(1 + 1 / len(expected))
    return LeftOver(float(observed / np.mean(expected)), float(error / np.mean(expected)))


def _mean_chi2(genome: Genome, vectors: NDArray) -> NDArray:
    """T of each of the vectors. One set of markers is from every other chromosome."""
    n = len(genome.samples)
    count = int(np.clip(np.sqrt(PRODUCTS / n), *MARKERS))
    decoders = []
    for parity in (0, 1):
        markers = genome.markers[genome.grouping[2] % 2 == parity]
        markers = markers[
            markers.max_deviation <= np.median(markers.max_deviation)
        ]  # The commoner.
        decoders.append(markers[evenly(len(markers), count)].take(genome.samples).decoder())
    vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True)

    def sums(span: slice) -> tuple[NDArray, NDArray]:
        a, b = (decode(span).astype(np.float32) for decode in decoders)
        scores = np.array([(a * v) @ b.T for v in vectors[:, span].astype(np.float32)])
        return scores, vectors[:, span] ** 2 @ ((a**2).sum(axis=0) * (b**2).sum(axis=0))

    scores = variance = np.zeros(1)
    for own_scores, own_variance in genome.relationship.workers.stream(sums, spans(n, CHUNK)):
        scores, variance = scores + own_scores, variance + own_variance
    return np.square(scores).sum(axis=(1, 2)) / variance
