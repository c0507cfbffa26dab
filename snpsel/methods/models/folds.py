"""A GLM's members in each LOCO fold of the mixed model. `mixed.covariance` has the notation.

The GLM is fitted as if nobody were related, with effects b, and leaves the weighted residuals r. In
a fold, the log-likelihood about that fit is taken to be

    u'd - d'Gd / 2,    with u = X'Pr / sigma and G = X'PX,

for a change d in the effects of the variants X. For a linear trait that is generalised least
squares. For a binary one it is a step of quasi-likelihood, with the GLM's weights in X.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.design import SplitDesign
from snpsel.methods.mixed.solver import ROUGH, TOLERANCE
from snpsel.methods.models.glm import Glm
from snpsel.methods.models.precision import Precision, Precisions
from snpsel.methods.models.protocol import Variants
from snpsel.stats.design import Chunk
from snpsel.stats.expansion import Expansion
from snpsel.stats.families.family import TINY
from snpsel.stats.shape import FEW_CASES
from snpsel.stats.subsets import RIDGE, Quadratic

NEAREST = 32  # Members of other folds that are fitted anew in a fold, besides any in LD with it.
DRIFT = 0.1  # The expected error of a z in a large cohort, from which Pr is solved for again.


class Anchor(NamedTuple):
    """The latest model whose residuals were solved for."""

    effects: dict[int, float]  # By member.
    r: NDArray  # (samples,)
    pr: NDArray  # (folds, samples)


class FoldFit(NamedTuple):
    """The members' fit in one fold. Those that are not `free` keep the GLM's effects."""

    free: list[int]
    change: NDArray  # d, (free,)
    variance: NDArray  # Of their effects, (free,)
    sigma: float
    plain_pr: NDArray  # Pr, (samples,).
    r: NDArray  # After the change.
    pr: NDArray  # Its product with P, times W^1/2, so that a variant has U = g'pr / sigma.


class Pair(NamedTuple):
    """The log-likelihood in the same variants' effects, with P and without."""

    variants: list[int]
    mixed: Quadratic
    plain: Quadratic

    def subset(self, selection: Variants) -> tuple[int, ...]:
        return tuple(np.flatnonzero(np.isin(self.variants, selection)).tolist())


class Folds:
    """Of a GLM with one Sample Set. `earlier` is the anchor of the model that it came from.

    If the GLM is a block's, `whole` is that of the whole model. It then makes no solve of its own.
    """

    def __init__(self, glm: Glm, precisions: Precisions, earlier: Anchor, whole: "Folds | None"):
        self.glm = glm
        self.precisions = precisions
        self.model = precisions.model
        self.whole = whole
        weighting = self.model.weighting
        self.root = np.sqrt(glm.residuals.expected_weight())
        self.r = weighting.project(glm.residuals.score * glm.fit.scale / weighting.root)
        self.effects = dict(zip(glm.variants, glm.effects_of(glm.variants).tolist(), strict=True))
        self.glm_sigma = glm.fit.scale * np.sqrt(glm.shape.dispersion)
        # Whether the information is X'WX. See `_alignment`.
        self.is_aligned = glm.fit.family.is_separable and not len(glm.fit.nuisance)
        self._earlier = earlier
        self._fits: dict[int, FoldFit] = {}

    def by_fold(self, variants: Variants) -> Iterator[tuple[int, NDArray]]:
        """Each fold of these variants, with their places."""
        folds = self.precisions.folds(variants)
        for fold in np.unique(folds).tolist():
            yield fold, np.flatnonzero(folds == fold)

    def precision(self, fold: int, candidates: Variants = ()) -> Precision:
        """As exact as need be on the members and on the `candidates`."""
        if self.whole:
            return self.precisions.of(fold, self.whole.glm.variants)
        self.precisions.solve([fold], variants := [*self.glm.variants, *candidates])
        return self.precisions.of(fold, variants)

    # Pr. A solve for every fold is the costly step, so most models do with an earlier one's.

    @cached_property
    def anchor(self) -> Anchor:
        """The earlier one, unless these residuals have drifted too far from it.

        Without a solve, what other folds' members have changed is multiplied by k = `marker_share`.
        That puts a z out by about sqrt(k (1 - k)) |change| / |r|.
        """
        earlier = self._earlier
        precisions = self.precisions
        size = max(float(np.linalg.norm(self.r)), TINY)
        drift = float(np.linalg.norm(self.r - earlier.r)) / size
        share = precisions.marker_share
        is_small = self.model.genome.panels > 1  # Then solves are cheap.
        is_close = drift < TOLERANCE if is_small else drift * np.sqrt(share * (1 - share)) < DRIFT
        if precisions.is_exact and self.glm.fit.family.quadratic:  # P is exact on the change.
            is_close = not earlier.effects
        if self.whole or not self.model.stored.h2 or (is_close and drift < 1 / ROUGH):
            return earlier
        if drift > 1:  # The residuals are smaller than their change.
            earlier = Anchor({}, 0 * earlier.r, 0 * earlier.pr)
        # Rounded, so that the last digits of a sum over ranks cannot change a solve's course.
        unit = 2.0 ** (np.frexp(size / np.sqrt(len(self.r)))[1] - 20)
        change = self.model.weighting.project(np.rint((self.r - earlier.r) / unit) * unit)
        vectors = np.broadcast_to(change, earlier.pr.shape)
        tolerance = TOLERANCE if is_small else ROUGH
        solved = self.model.solve(vectors, np.arange(len(vectors)), "Solving", tolerance)
        return Anchor(self.effects, earlier.r + change, earlier.pr + solved)

    def times(self, fold: int, precision: Precision, r: NDArray) -> NDArray:
        """Pr, for residuals that differ from the model's in this fold's variants at most."""
        return self[fold].plain_pr + precision.times(r - self.r)

    def _pr(self, fold: int, precision: Precision) -> NDArray:
        if self.whole:
            return self.whole.times(fold, precision, self.r)
        anchor = self.anchor
        change = self.r - anchor.r
        pr = anchor.pr[fold] + precision.times(change)
        if not self.precisions.is_exact:
            moved = {v: self.effects.get(v, 0) - anchor.effects.get(v, 0) for v in self._own(fold)}
            others = change + self.root * self._combination(list(moved), list(moved.values()))
            along = self.model.stored.directions
            others -= others @ along.T @ along  # Along those, P is known for any vector.
            pr -= (1 - self.precisions.marker_share) * precision.ratio * others
        return precision.mended(self.r, pr)

    def _own(self, fold: int) -> list[int]:
        """The variants of a fold that are members, or were so at the anchor."""
        variants = np.array(sorted({*self.effects, *self.anchor.effects}), int)
        return variants[self.precisions.folds(variants) == fold].tolist()

    def _combination(self, variants: Variants, effects: Variants) -> NDArray:
        """(samples,): the sum of effect * variant."""
        glm = self.glm
        variants = np.asarray(variants, int)
        is_stored = glm.partition.stores(variants)  # One that has left may be in the file only.
        columns = glm.partition.columns(variants) if is_stored else glm.columns[variants]
        total = np.zeros((1, columns.features.n))
        columns.combine(np.asarray(effects, float)[:, None], total)
        return total[0] if is_stored else total[0, glm.samples]

    # The members' fit.

    def prepare(self, variants: Variants) -> None:
        """Fit these variants' folds side by side. All ranks take part."""
        new = [fold for fold, _ in self.by_fold(variants) if fold not in self._fits]
        if not self.whole:
            self.precisions.solve(new, self.glm.variants)
            _ = self.anchor
        self._fits.update(zip(new, self.glm.partition.workers.map(self._fit, new), strict=True))

    def __getitem__(self, fold: int) -> FoldFit:
        if fold not in self._fits:
            self._fits[fold] = self._fit(fold)
        return self._fits[fold]

    def _fit(self, fold: int) -> FoldFit:
        glm = self.glm
        own = np.array(glm.variants, int)[self.precisions.folds(glm.variants) == fold].tolist()
        free = [*glm.bearing_on(own, nearest=NEAREST), *own]
        precision = self.precision(fold)
        pr = self._pr(fold, precision)
        plain = glm.expansion_in(free)
        score, gram = self._sums(
            precision, pr, plain, self._products(free), self._alignment(plain, free)
        )
        ridge = RIDGE * np.eye(len(gram))  # It is all the information of a member that separates.
        inverse = np.linalg.inv(gram + precision.ratio * ridge)
        covariates = glm.problem.trait.covariates.matrix
        of_covariates, change = np.split(
            inverse @ self._tamed(score, gram, free), [len(covariates)]
        )
        moved = self.root * (of_covariates @ covariates + self._combination(free, change))
        lost = precision.times(moved)
        own_effects = (glm.effects_of(free) + change)[len(free) - len(own) :]
        sigma = self._sigma(fold, precision, own, own_effects, self.r - moved, pr - lost)
        # The GLM's variance is given all members. P changes it as it does that given the free.
        ratio = inverse.diagonal() / np.linalg.inv(plain.of_coefficients()[1] + ridge).diagonal()
        variance = sigma**2 * glm.variances_of(free) * ratio[len(covariates) :]
        scoring = self.model.weighting.root * pr - self.root * lost
        return FoldFit(free, change, variance, sigma, pr, self.r - moved, scoring)

    def left(self, free: int) -> float:
        """The share of a variant's variance that chance correlations with fixed members leave."""
        glm = self.glm
        return 1 - (glm.problem.in_offset + len(glm.variants) - free) / glm.fit.n

    def _sigma(
        self,
        fold: int,
        precision: Precision,
        own: list[int],
        effects: NDArray,
        r: NDArray,
        pr: NDArray,
    ) -> float:
        """Given the members, which leave r. This fold's `own` have these `effects`.

        h2 stays as it was fitted, and so the random effect still stands for the members of other
        folds. Taking them out lowers r'Pr by far more than it lowers the variance of a score, which
        goes by |Pr|^2. So with e the trait less the fold's own members alone,

            sigma^2 = (e'Pe / n) |Pr|^2 / |Pe|^2.

        A binary trait's weights allow for the members, and only |Pr|^2 / |r|^2 changes its sigma^2.
        """
        if self.whole:
            return self.whole[fold].sigma * self.glm.fit.scale / self.whole.glm.fit.scale
        weighting = self.model.weighting
        e, pe = weighting.y, self.model.stored.solved[fold]
        if not self.glm.fit.family.quadratic:
            now, of_r, at_first, of_y = np.square([pr, r, pe, e]) @ weighting.root**2 + TINY
            return float(np.sqrt(weighting.dispersion(e @ pe) * now / of_r * of_y / at_first))
        f = weighting.project(self._combination(own, effects))
        excess = 0.0
        if len(own) == len(self.glm.variants):
            e, pe = r, pr
        elif f @ f < e @ e / 2:  # Or else Pe would be a difference of near equals.
            pf = precision.times(f)
            e, pe = e - f, pe - pf
            if len(precision.x) < len(own):
                excess = _missed(pf, precision.times(e - r), pe - pr)
        return float(np.sqrt(max(e @ pe / len(e) * (pr @ pr) / (pe @ pe - excess + TINY), TINY)))

    # The quadratic in any variants. Its sums are for the covariates, and then those variants.

    def _products(self, variants: Variants) -> Callable[[NDArray], NDArray]:
        """A function from vectors, (vectors, samples), to X'v, (columns, vectors)."""
        columns = self.glm.partition.columns(variants)
        covariates = self.glm.problem.trait.covariates.matrix

        def products(vectors: NDArray) -> NDArray:
            (sums,) = columns.score_sums(SampleVectors(self.root, vectors))
            return np.vstack([covariates @ vectors.T, sums[:, 1:]])

        return products

    def _alignment(self, plain: Expansion, of: Variants | SplitDesign) -> NDArray:
        """T such that T X'WX T' is the GLM's information, for some stored variants or a design.

        It is I, unless thresholds or risk sets take a part of that information. Then P's share of
        G must shrink in step, or G could be negative.
        """
        _, information = plain.of_coefficients()
        if self.is_aligned:
            return np.eye(len(information))
        if not isinstance(of, SplitDesign):
            of = self.glm.partition.design(of).within(slice(0, len(self.root)))

        def terms(chunk: Chunk) -> tuple[NDArray]:
            weighted = np.vstack([chunk.x, chunk.g]) * self.root[chunk.samples]
            return (np.dot(weighted, weighted.T),)

        (gram,) = of.sum(terms)
        ridge = np.diag(RIDGE * (1 + gram.diagonal()))
        target, own = (np.linalg.cholesky(each + ridge) for each in (information, gram))
        return np.linalg.solve(own.T, target.T).T

    def _sums(
        self,
        precision: Precision,
        pr: NDArray,
        plain: Expansion,
        products: Callable[[NDArray], NDArray],
        alignment: NDArray,
    ) -> tuple[NDArray, NDArray]:
        """sigma u, and G."""
        vectors = np.empty((1 + len(precision.directions), len(pr)))
        np.multiply(self.model.weighting.root, pr, out=vectors[0])
        np.multiply(self.root, precision.directions, out=vectors[1:])
        score, along = np.split(products(vectors), [1], axis=1)
        along = alignment @ along
        _, information = plain.of_coefficients()
        return score[:, 0], precision.ratio * information + along @ precision.middle @ along.T

    def _tamed(self, score: NDArray, gram: NDArray, free: list[int]) -> NDArray:
        """A step in the effect of a member whose carriers expect few cases, as when it separates,
        could be any size. So its part of u is shrunk, as if they expected `FEW_CASES`.
        """
        trait = self.glm.problem.trait
        if trait.family.quadratic:
            return score
        fixed = len(trait.covariates.matrix)
        size = fixed + len(free)
        block = gram[:size, :size] + RIDGE * np.eye(size)
        information = _given_covariates(score[:size], block, fixed).gram.diagonal()
        lacking = np.maximum(FEW_CASES * self.glm.columns[free].max_deviation ** 2 - information, 0)
        step = np.linalg.solve(block + np.diag(np.pad(lacking, (fixed, 0))), score[:size])
        return np.append(block @ step, score[size:])

    def pair(self, fold: int, variants: Variants, solving: Variants = ()) -> Pair:
        """For the fold's free members and these stored variants, which may be members too."""
        variants = [int(variant) for variant in variants]
        free = list(dict.fromkeys(self[fold].free + [v for v in variants if v in self.effects]))
        everyone = free + [v for v in variants if v not in self.effects]
        plain = self.glm.expansion_in(everyone)
        precision = self.precision(fold, solving)
        products, alignment = self._products(everyone), self._alignment(plain, everyone)
        sums = self._sums(precision, self[fold].plain_pr, plain, products, alignment)
        return self._as_pair(fold, everyone, len(free), *sums, plain)

    def of_neighbours(self, fold: int, design: SplitDesign, plain: Expansion) -> Quadratic:
        """For all members and then the design's candidates, whose `plain` expansion is known."""

        def products(vectors: NDArray) -> NDArray:
            def terms(chunk: Chunk) -> tuple[NDArray, NDArray]:
                own = vectors[:, chunk.samples].T
                return np.dot(chunk.x, own), np.dot(chunk.g, own)

            return np.vstack(design.sum(terms))

        precision = self.precision(fold)
        alignment = self._alignment(plain, design)
        score, gram = self._sums(precision, self[fold].plain_pr, plain, products, alignment)
        if self.precisions.is_exact:
            vectors = design.collect(lambda chunk: np.vstack([chunk.x, chunk.g])) * self.root
            gram = alignment @ self.precisions.exact_gram(fold, vectors) @ alignment.T
        members = self.glm.variants
        return self._as_pair(fold, members, len(members), score, gram, plain).mixed

    def _as_pair(
        self,
        fold: int,
        variants: list[int],
        free: int,
        score: NDArray,
        gram: NDArray,
        plain: Expansion,
    ) -> Pair:
        """In the effects themselves, b + d, given the covariates. The first `free` are members."""
        glm = self.glm
        fixed = len(glm.problem.trait.covariates.matrix)

        def in_effects(score: NDArray, gram: NDArray, sigma: float) -> Quadratic:
            about_fit = _given_covariates(score, gram, fixed)
            gram = about_fit.gram * self.left(free)
            score = about_fit.score + gram[:, :free] @ glm.effects_of(variants[:free])
            return Quadratic(score / sigma, gram, about_fit.total)

        mixed = in_effects(self._tamed(score, gram, variants[:free]), gram, self[fold].sigma)
        return Pair(variants, mixed, in_effects(*plain.of_coefficients(), self.glm_sigma))


def _missed(own: NDArray, others: NDArray, left: NDArray) -> float:
    """The squares that an approximate Pf, `own`, leaves in Pe. All three are (samples,).

    What is `left` of P(y - r) lies along the other members' approximate product, `others`, or was
    missed. The two kinds of member are taken to share the latter by their sizes.
    """
    along = (left @ others) ** 2 / (others @ others + TINY)
    return float((left @ left - along) * (own @ own) / (own @ own + others @ others + TINY))


def _given_covariates(score: NDArray, gram: NDArray, covariates: int) -> Quadratic:
    return Quadratic(score, gram, gram.diagonal()).given_first(covariates)
