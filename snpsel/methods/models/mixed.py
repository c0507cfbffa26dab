"""The backend for relatives: the GLM of the members, and what the mixed model changes in it.

A variant is tested in its own LOCO fold, given all members on all chromosomes. `folds` has the
quadratic log-likelihood there. A linear trait's tests follow from that. A binary trait's are the
GLM's likelihood ratios, moved by what P changes in the quadratic.

So with h2 = 0, where P = I, every test is the GLM's. `protocol` says what each public method gives.
"""

import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.journal import Journal
from snpsel.methods.mixed.iterative import MARGIN
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.mixed.scan import KIND_ERROR, MixedScan
from snpsel.methods.mixed.tests import MixedTest, scan_with_products
from snpsel.methods.models import corrections, swaps
from snpsel.methods.models.bounds import Bounds, Scoring
from snpsel.methods.models.corrections import MOST_REFITTED, Trials
from snpsel.methods.models.folds import NEAREST, Anchor, Folds
from snpsel.methods.models.glm import Glm
from snpsel.methods.models.partition import Partition, Problem
from snpsel.methods.models.precision import Precisions
from snpsel.methods.models.protocol import Block, Effort, Neighbours, T, Variants
from snpsel.methods.scan.associations import Associations, Remark
from snpsel.methods.scan.scores import SeparationError
from snpsel.stats.candidates import Scores
from snpsel.stats.expansion import Expansion, extend
from snpsel.stats.families.family import TINY
from snpsel.stats.fit import COLLINEAR, TIGHT, first_guess, fit
from snpsel.stats.krylov import dots, orthonormal
from snpsel.stats.shape import PowerSums, ResidualShape, matters
from snpsel.stats.subsets import Quadratic

LARGE_EFFECT = 0.25  # In eta for each standard deviation. It changes a binary trait's weights.


class Mixed(Glm):
    def __init__(self, problem: Problem, model: MixedModel, scanned: MixedScan, tested: NDArray):
        """Given no variant. The problem's variants are at the places `tested` in the scan."""
        z = np.nan_to_num(scanned.results.statistic[tested])
        marginal = replace(problem.scan, score=z * np.sqrt(problem.scan.variance))
        super().__init__(Partition(replace(problem, scan=marginal)))
        self.model = model
        self.precisions = Precisions(model, self.columns, scanned.is_atypical[tested])
        self._factors = scanned.factors[tested]
        self._variance_ratios = scanned.variance_ratios[tested]
        self._earlier = Anchor({}, model.weighting.y, model.stored.solved)
        self._whole: Folds | None = None  # Of the whole model, if this is a block's.

    @cached_property
    def folds(self) -> Folds:
        # With no cycle, a model's vectors are freed as soon as it is left.
        return Folds(weakref.proxy(self), self.precisions, self._earlier, self._whole)

    def _refitted(
        self, variants: Variants, start: NDArray, gram: NDArray | None, tolerance: float
    ) -> Self:
        other = super()._refitted(variants, start, gram, tolerance)
        other._earlier = self.folds.anchor
        return other

    def polished(self) -> Self:
        """A linear trait's fit is exact as it is, and keeps its folds."""
        return self if self.fit.family.quadratic else super().polished()

    def _by_fold(self, variants: Variants) -> Iterator[tuple[int, NDArray]]:
        """Each fold of these variants, fitted, with their places."""
        self.folds.prepare(variants)
        return self.folds.by_fold(variants)

    # Score tests.

    def _scoring(self, candidates: NDArray) -> list[tuple[NDArray, NDArray]]:
        folds = self.folds
        return [(at, folds[fold].pr / folds[fold].sigma) for fold, at in self._by_fold(candidates)]

    def _scores(self, candidates: NDArray) -> NDArray:
        """U / sigma."""
        scores = np.empty(len(candidates))
        for at, residuals in self._scoring(candidates):
            vectors = np.array([self.residuals.weight, residuals])
            scores[at] = self.partition.score_sums(candidates[at], vectors, lambda s: s[..., 1])
        return scores

    def _bounds(self, candidates: NDArray, effort: Effort, scoring: Scoring = None) -> Bounds:
        """The GLM's V, times the ratio that each variant had in the scan."""
        if self.variants and effort < Effort.EXACT and not self.partition.stores(candidates):
            scoring = self._scoring(candidates)  # So that the file is read only once.
        plain = super()._bounds(candidates, effort, scoring)
        error = np.maximum(
            self.model.stored.ratio_error, 2 * KIND_ERROR * self.precisions.is_atypical[candidates]
        )
        least = plain.least_variance / (1 + MARGIN * error * (self.model.stored.h2 > 0))
        if not self.variants:
            return plain._replace(least_variance=least)
        ratio = self._variance_ratios[candidates]
        least *= np.minimum(ratio, self.model.stored.ratio)
        score = plain.score if scoring else self._scores(candidates)
        return Bounds(score, plain.variance * ratio, least, plain.unexplained)

    def residual_chi2(self, candidates: NDArray) -> NDArray:
        total = self.residuals.weight.sum() * self._variance_ratios[candidates]
        return self._scores(candidates) ** 2 / total

    def quadratic(self, members: Variants, candidates: Variants) -> Quadratic:
        """The GLM's correlations, which span the folds, with each variant's own U and V."""
        plain = super().quadratic(members, candidates)
        if len(members):  # Only their correlations are of use.
            return plain
        candidates = np.asarray(candidates, int)
        ratio = self._variance_ratios[candidates] / self.shape.dispersion
        return replace(plain.scaled(ratio), score=self._scores(candidates))

    def locus(self, leads: Variants, neighbours: Neighbours) -> Quadratic:
        (fold,) = np.unique(self.precisions.folds(leads)).tolist()
        design = swaps.neighbours_design(self.partition, self.variants, neighbours)
        whole = self.folds.of_neighbours(fold, design, extend(self.fit, design).expansion)
        own = [self.variants.index(lead) for lead in leads]
        others = np.setdiff1d(np.arange(len(self.variants)), own)
        order = [*others, *own, *range(len(self.variants), len(whole.score))]
        return whole.reordered(order).given_first(len(others))

    # Exact tests.

    @cached_property
    def _z(self) -> dict[int, float]:
        """Of each variant that has been tested, by the quadratic."""
        return {}

    def _moved(self, mixed: NDArray, plain: NDArray, exact: Callable[[], NDArray]) -> NDArray:
        """The `mixed` chi-squared, with what the GLM's `exact` one has beyond its `plain` one.

        That is added to its root, in proportion if the mixed model has weakened the test.
        """
        if self.fit.family.quadratic:
            return mixed
        beyond = np.sqrt(exact() / self.shape.dispersion) - np.sqrt(plain)
        return (np.sqrt(mixed) + beyond * np.sqrt(np.minimum(mixed / (plain + TINY), 1))) ** 2

    def _chi2(self, added: NDArray, beyond_model: NDArray | float) -> NDArray:
        """From what a variant adds to a subset's u'G^-1 u, to the chi-squared of its test.

        A linear trait's is relative to what the subset leaves, which explains `beyond_model` more
        than the members do.
        """
        left = 1 - self.fit.family.quadratic * beyond_model / self.fit.n
        return np.maximum(added, 0) / np.maximum(left, TINY)

    def _solve(self, candidates: NDArray) -> None:
        """For all their folds at once, which is quicker than for one at a time."""
        self.precisions.solve(set(self.precisions.folds(candidates).tolist()), candidates)

    def _entry_chi2(self, candidates: NDArray, scores: Scores) -> NDArray:
        self._solve(candidates)
        chi2 = np.empty((2, len(candidates)))
        for fold, at in self._by_fold(candidates):
            pair = self.folds.pair(fold, candidates[at], solving=candidates[at])
            members = pair.subset(self.variants)
            z = [each.z(members)[len(members) :] for each in (pair.mixed, pair.plain)]
            self._z.update(zip(candidates[at].tolist(), z[0].tolist(), strict=True))
            chi2[:, at] = np.square(z)
        found = self._moved(chi2[0], chi2[1], partial(super()._entry_chi2, candidates, scores))
        return np.where(np.isnan(scores.variance), np.nan, found)

    def _step_chi2(self, variants: Variants) -> NDArray:
        """In a large batch, a fold sees only those steps of other folds that are in LD with it."""
        variants = np.asarray(variants, int)
        self._solve(variants)
        wider = self.submodels(variants)
        chi2 = np.empty((2, len(variants)))
        for fold, at in self._by_fold(variants):
            is_seen = wider.bearing_on(variants[at], variants, NEAREST)
            is_seen[at] = True
            seen = variants[is_seen]
            pair = self.folds.pair(fold, seen, solving=seen)
            subsets = [set(pair.subset(self.variants))]
            for variant in seen:
                subsets.append(subsets[-1] ^ {pair.variants.index(variant)})
            is_own = np.isin(seen, variants[at])
            for row, quadratic in zip(chi2, (pair.mixed, pair.plain), strict=True):
                explained = np.array([quadratic.chi2(tuple(each)) for each in subsets])
                without = np.minimum(explained[:-1], explained[1:]) - explained[0]
                row[at] = self._chi2(np.abs(np.diff(explained)), without)[is_own]
        return self._moved(chi2[0], chi2[1], partial(super()._step_chi2, variants))

    def estimates(self, members: Variants) -> tuple[NDArray, NDArray]:
        """Each effect's change from the GLM's, and its variance. Both are (members,)."""
        found = np.empty((2, len(members)))
        for fold, at in self._by_fold(members):
            fitted = self.folds[fold]
            places = [fitted.free.index(members[k]) for k in at]
            found[:, at] = fitted.change[places], fitted.variance[places]
        return found[0], found[1]

    def _member_z(self, members: Variants) -> NDArray:
        change, variance = self.estimates(members)
        return (self.effects_of(members) + change) / np.sqrt(variance)

    def wald_chi2(self, members: Variants) -> NDArray:
        df = self.fit.residual_df / self.fit.n if self.fit.family.quadratic else 1
        return self._member_z(members) ** 2 * df

    def _removal_chi2(self, members: NDArray) -> NDArray:
        """A member can change a binary trait's weights so much that the quadratic about this fit
        is a poor guide to the fit without it. In a small model it then has its test for entry.
        """
        wald = self._member_z(members) ** 2
        if self.fit.family.quadratic:
            return self._chi2(wald, -wald)
        plain = super().wald_chi2(members) / self.shape.dispersion
        chi2 = self._moved(wald, plain, partial(super()._removal_chi2, members))
        if self.model.stored.h2 and len(self.variants) <= MOST_REFITTED and not self._whole:
            for k in np.flatnonzero(np.abs(self.effects_of(members)) > LARGE_EFFECT):
                others = [variant for variant in self.variants if variant != members[k]]
                (chi2[k],) = self.given(others)._step_chi2([members[k]])
        return chi2

    # Corrections.

    def _correct(self, trials: Trials) -> NDArray:
        """A variant that needs its called samples, or a rare allele of a binary trait, is scanned
        again. A linear trait's other tails are checked as they are in the GLM.
        """
        variants, scores = trials.variants, trials.scores
        is_member = bool(trials.effects.any())
        z = self._member_z(variants) if is_member else np.array([self._z[v] for v in variants])
        max_deviation = self.columns[variants].max_deviation
        doubt = np.where(is_member, np.inf, z), scores.variance, max_deviation
        needed = corrections.calls_needed(self.partition, self.variants, self.fit, trials)
        again = np.isin(np.arange(len(variants)), list(needed))
        log_p, checked = np.full((2, len(variants)), np.nan)
        if not self.fit.family.quadratic:
            again |= self.shape.likelihood_ratio_in_doubt(*doubt)
            again |= self.model.may_cluster(self.problem.scan.only(variants))
        else:
            for fold, at in self._by_fold(variants):
                r = self.folds[fold].pr  # The residuals less their polygenic part,
                r = r / max(r.std(), TINY)  # in their own unit.
                shape = ResidualShape.of(self.fit, PowerSums.of(r, np.ones(len(r))))
                at = at[(shape.score_in_doubt(*doubt) & ~again)[at]]
                checked[at] = self._tails(trials, at, z, r)
        for j in np.flatnonzero(again):
            log_p[j], checked[j] = self._rescanned(int(variants[j]), is_member, scores[[j]])
        at = np.flatnonzero(~np.isnan(checked))
        usual = trials.log_p(at, 1.0)
        log_p[at] = np.where(matters(checked[at] - usual, usual), checked[at], log_p[at])
        return log_p

    def _tails(self, trials: Trials, places: NDArray, z: NDArray, r: NDArray) -> NDArray:
        """The saddlepoint's log p for some of the trials, with the residuals r, (samples,).

        Those are moved along each variant until its score is its z, as it is without its effect.
        """
        trait, workers = self.problem.trait, self.partition.workers
        log_p = [np.empty(0)]
        batches = corrections.remainders(self.partition, self.variants, self.fit, trials, places)
        for at, _, g in batches:
            shift = (z[at] * np.sqrt(dots(g, g)) - g @ r) / dots(g, g)
            etas = trait.y - self.fit.scale * (r + shift[:, None] * g)
            log_p.append(corrections.saddlepoint(self.fit, trait, etas, g, workers))
        return np.concatenate(log_p)

    def _rescanned(self, variant: int, is_member: bool, scores: Scores) -> tuple[float, float]:
        """Its log p on its called samples, and that from the saddlepoint; NaN if not needed."""
        loadings = self.fit.of_columns(scores.loadings)[0, self.places(self.variants)]
        held = [self.variants[k] for k in corrections.closest(loadings, self.fit.n)]
        trait = self._beside([*held, variant] if is_member else held)[0].given(self.columns[held])
        try:
            found = self._scan(trait, held, np.array([variant]), is_exact=True)
        except SeparationError:  # The other members tell cases from controls without fail.
            return 0.0, np.nan
        log_p = float(np.nan_to_num(found.log_p[0]))
        if found.remarks[0] & Remark.CALLED_ONLY:
            return log_p, np.nan
        return np.nan, log_p if found.remarks[0] & Remark.SPA else np.nan

    def _scan_log_p(self, trait: Trait, held: list[int], variants: NDArray) -> NDArray:
        return self._scan(trait, held, variants, is_exact=False).log_p

    def _scan(
        self, trait: Trait, held: list[int], variants: NDArray, is_exact: bool
    ) -> Associations:
        """As scan --mixed would test these variants of one fold. The trait is given the `held`.

        Their true g'Pg is worked out if `is_exact`. Else each keeps the factor that the scan found.
        """
        model = self.model
        weighting = model.weighting
        ((fold, _),) = self._by_fold(variants)
        precision = self.folds.precision(fold, variants if is_exact else ())
        design = trait.design()
        null = fit(trait.family, design, first_guess(trait.family, trait.y, len(design.x)))
        r = weighting.project(null.residuals(design.chunk).score * null.scale / weighting.root)
        x = orthonormal(weighting.variants(self.columns[held]))
        px = precision.times(x)
        regression = np.linalg.solve(x @ px.T, px)  # Pv given the held is Pv - (Pv)'X @ this.
        pr = self.folds.times(fold, precision, r)
        pr -= pr @ x.T @ regression

        factors = self._factors[variants]
        if is_exact:
            g = weighting.variants(self.columns[variants])
            g -= g @ x.T @ x
            pg = precision.times(g)
            rough = model.approximation.information(g, np.full(len(g), fold))
            factors = (dots(g, pg - pg @ x.T @ regression) + COLLINEAR) / (rough + COLLINEAR)
        factors = factors * self.folds.left(len(held) + 1)

        fitted = self.folds[fold]
        dispersion = fitted.sigma**2
        if trait.family.quadratic:  # Without the variant, and over the degrees of freedom.
            returned = r @ pr - fitted.r @ fitted.pr
            dispersion = max(self.fit.n * dispersion + returned, TINY) / null.residual_df
        test = MixedTest(model, fold, r, pr, dispersion)
        cohort = self.problem.narrowed(trait, variants)
        options = self.problem.options
        sums = scan_with_products(cohort, lambda _: test, model.folds, options, Journal())
        return test.run(*sums, lambda rows: factors[cohort.rows.searchsorted(rows)], hit=-np.inf)

    # Fine-mapping.

    def gain(self, other: Self, on_called: bool = False) -> float:
        differing = sorted(set(self.variants) ^ set(other.variants))
        pair = self.folds.pair(int(self.precisions.folds(differing)[0]), differing)
        old, new = pair.subset(self.variants), pair.subset(other.variants)
        changes = np.array([each.chi2(new) - each.chi2(old) for each in (pair.mixed, pair.plain)])
        mixed, plain = 2 * self.fit.family.gain(changes, self.fit.n)
        exact = super().gain(other, on_called)  # It is 0 if the called samples give no fit.
        return exact + mixed - plain if exact else 0.0

    def _swap_gains(self, near: Neighbours) -> NDArray:
        gains = np.empty(len(near.variants))
        size = len(self.variants)
        for fold, at in self._by_fold(near.lead):
            found = swaps.swap_gains(self.partition, self.variants, self.fit, near.at(at))
            plain = Expansion.of(self.fit, found.scores)
            if not self.folds.is_aligned:  # That needs the neighbours' products with each other.
                plain = extend(self.fit, found.design).expansion
            swapped = self.folds.of_neighbours(fold, found.design, plain)
            changes = np.empty(len(at))
            for lead in np.unique(near.lead[at]).tolist():
                place = self.variants.index(lead)
                added = swapped.z(tuple(np.delete(np.arange(size), place).tolist())) ** 2
                is_its = near.lead[at] == lead
                changes[is_its] = added[size:][is_its] - added[place]
            gain = self.fit.family.gain(changes, self.fit.n) + found.beyond / self.shape.dispersion
            gains[at] = np.where(found.by_expansion > -np.inf, gain, -np.inf)
        return gains

    def in_blocks(self, blocks: list[Block], work: Callable[[Self, Block], T]) -> list[T]:
        self.folds.prepare(self.variants)  # Before threads ask for it.
        return super().in_blocks(blocks, work)

    def _as_one_block(self) -> Self:
        return self._adopt(self._refitted(self.variants, self.fit.parameters, None, TIGHT))

    def _local(self, block: Block) -> Self:
        return self._adopt(super()._local(block))

    def _adopt(self, part: Self) -> Self:
        part._whole = self.folds
        return part

    def _deal(self, work: Callable[[Block], T], blocks: list[Block]) -> list[T]:
        """The exact solver's factors serve one block at a time, with all ranks taking part."""
        return list(map(work, blocks)) if self.precisions.is_exact else super()._deal(work, blocks)
