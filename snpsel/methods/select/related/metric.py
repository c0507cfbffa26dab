"""Products of variants with P. `mixed.covariance` has the notation.

In a *steady* system the approximation of P stands in for a solve, as it does in the scan. In any
other, each variant that enters a fit is solved for once, T = Pg.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.mixed.iterative import MOST_AT_ONCE, MOST_VALUES
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.mixed.scan import MixedScan
from snpsel.parallel.workers import spans

# Of the trait's variance. Variants that explain more change its residuals' shape and weights, and
# magnify the approximation's errors.
MODEST = 0.2
AT_ONCE = 44  # Vectors. They fill four panels of the product kernel.

Variants = Sequence[int] | NDArray


class Products(NamedTuple):
    """Of some variants g, by the approximation of P."""

    score: NDArray  # g'Py, (variants,)
    information: NDArray  # g'Pg, (variants,)
    crossed: NDArray  # g'Ph with each of some h, (variants, others)


class Metric:
    """A variant is an index into `columns`. Vectors are weighted, (vectors, samples).

    `tested` has each one's place in the marginal scan. Every rank makes the same calls.
    """

    def __init__(self, model: MixedModel, scanned: MixedScan, tested: NDArray) -> None:
        self.model = model
        self.columns = scanned.results.scan.columns[tested]
        self.systems = model.systems[self.columns.rows]
        is_steady = model.stored.spread <= model.algebra.trusted_spread or not model.stored.h2
        self.is_steady = np.full(len(model.stored.solved), is_steady)
        chi2 = scanned.results.statistic[tested] ** 2
        self.is_steady[self.systems[chi2 > MODEST * model.weighting.effective_df]] = False
        self.is_atypical = scanned.is_atypical[tested]
        self.scan_factors = scanned.factors[tested]  # The true g'Pg over the approximate, if known.
        self._solved: dict[tuple[int, int], NDArray] = {}  # By system and variant.
        self._factors: dict[int, float] = {}

    def by_system(self, variants: Iterable[int]) -> dict[int, list[int]]:
        """Both in ascending order."""
        found: dict[int, list[int]] = {}
        for variant in sorted(variants):
            found.setdefault(int(self.systems[variant]), []).append(variant)
        return dict(sorted(found.items()))

    def batches(self, count: int) -> list[slice]:
        """Of so many vectors, as many at a time as may be held."""
        return spans(count, int(np.clip(MOST_VALUES // len(self.model.trait.y), 1, AT_ONCE)))

    def solve(self, variants: Iterable[int], system: int | None = None) -> None:
        """For those that lack it, side by side. By default, each in its own system."""
        wanted = {(int(self.systems[v]) if system is None else system, int(v)) for v in variants}
        new = sorted(wanted - self._solved.keys())
        for keys in (new[span] for span in spans(len(new), MOST_AT_ONCE)):
            systems, chosen = np.array(keys).T
            g = self.model.weighting.variants(self.columns[chosen])
            solved = self.model.solve(g, systems, "Solving for variants").astype(np.float32)
            self.columns.features.workers.reserve(solved.nbytes, "the selected variants")
            self._solved.update(zip(keys, solved, strict=True))

    def solved(self, system: int, variants: Sequence[int]) -> NDArray:
        """The true T."""
        self.solve(variants, system)
        solved = np.array([self._solved[system, v] for v in variants], float)
        return solved.reshape(len(variants), len(self.model.trait.y))

    def times(self, system: int, variants: Sequence[int]) -> NDArray:
        """T, approximate if the system is steady."""
        if not self.is_steady[system]:
            return self.solved(system, variants)
        g = self.model.weighting.variants(self.columns[list(variants)])
        return self.model.approximation.times(g, np.full(len(g), system))

    def own_factors(self, variants: Sequence[int]) -> NDArray:
        """The true g'Pg over the approximate, for a steady system's atypical variants; else 1."""
        atypical = {v for v in variants if self.is_atypical[v] and self.is_steady[self.systems[v]]}
        new = sorted(atypical - self._factors.keys())
        for batch in (new[span] for span in self.batches(len(new))):
            g = self.model.weighting.variants(self.columns[batch])
            rough = self.model.approximation.information(g, self.systems[batch])
            factors = self.model.information(self.columns[batch]) / rough
            self._factors.update(zip(batch, factors.tolist(), strict=True))
        return np.array([self._factors.get(v, 1.0) for v in variants])

    def _decoded(self, variants: Variants) -> NDArray:
        samples = self.model.trait.samples
        return (
            self.columns[np.asarray(variants, int)].take(samples).decoder()(slice(0, len(samples)))
        )

    def combination(self, variants: Sequence[int], effects: NDArray) -> NDArray:
        """The fitted vector, sum(effect * g), (samples,)."""
        weighting = self.model.weighting
        total = np.zeros(len(weighting.root))
        for span in self.batches(len(variants)):
            total += effects[span] @ self._decoded(variants[span])
        return weighting.project(weighting.root * total)

    def dots(self, variants: Sequence[int], vectors: NDArray) -> NDArray:
        """g'v, (variants, vectors), in double precision. The vectors are off the covariates."""
        weighted = (self.model.weighting.root * vectors).T
        parts = [self._decoded(variants[span]) @ weighted for span in self.batches(len(variants))]
        return np.vstack([np.empty((0, len(vectors))), *parts])

    def sums(self, variants: Variants, vectors: NDArray) -> NDArray:
        """The same in single precision, which is quicker for many variants."""
        return self._sums(variants, vectors)[:, 1:]

    def _sums(self, variants: Variants, vectors: NDArray) -> NDArray:
        """(variants, 1 + vectors): g'g, and then g'v. Ranks divide the variants."""
        root, samples = self.model.weighting.root, self.model.weighting.samples
        features = self.columns.features
        spread = features.spread
        laid_out = SampleVectors(spread(root**2, samples), spread(root * vectors, samples))
        own = features.workers.comm.own(np.asarray(variants, int))
        return features.workers.comm.join(self.columns[own].score_sums(laid_out)[0])

    def rough(self, system: int, py: NDArray, variants: NDArray, first: int) -> Products:
        """With this Py, and the first few of the variants as h. With B the covariates' basis,

        g'Ph is about ratio (g'h - (Bg)'Bh) + (Qg)'(A - ratio I)Qh.
        """
        weighting = self.model.weighting
        approximation = self.model.approximation
        sums = self._sums(variants, np.vstack([py, weighting.basis, approximation.directions]))
        total, score, on_covariates, along = np.split(sums, [1, 2, 2 + len(weighting.basis)], 1)
        products = np.empty((len(variants), first))
        for span in self.batches(first):
            h = self._decoded(variants[span])
            h *= weighting.root
            products[span.start :, span] = self.sums(variants[span.start :], h)
            products[: span.start, span] = products[span, : span.start].T
        excess = along @ approximation.excess(system)
        products -= on_covariates @ on_covariates[:first].T
        squares = total[:, 0] - np.square(on_covariates).sum(axis=1)
        return Products(
            score[:, 0],
            approximation.ratio * squares + (excess * along).sum(axis=1),
            approximation.ratio * products + excess @ along[:first].T,
        )
