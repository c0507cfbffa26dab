"""The backend for relatives: the GLM of the members, and what the mixed model changes in it.

`mixed.covariance` has the notation. The GLM is fitted as if nobody were related, with effects b
and weights W, and leaves the weighted residuals r. A variant is tested in its own LOCO fold, whose
log-likelihood about that fit is taken to be

    u'd - d'Gd / 2,    with u = X'Pr / sigma and G = X'PX,

for a change d in the effects of the variants X. For a linear trait that is generalised least
squares, given all members on all chromosomes. For a binary one it is a step of quasi-likelihood,
and a test is the GLM's likelihood ratio, moved by what P changes in that quadratic.

So with h2 = 0, where P = I, every test is the GLM's. `protocol` says what each public method gives.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.journal import Journal
from snpsel.methods.design import CANDIDATES, SplitDesign
from snpsel.methods.mixed.iterative import MARGIN
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.mixed.scan import KIND_ERROR, MixedScan
from snpsel.methods.mixed.solver import ROUGH, TOLERANCE
from snpsel.methods.mixed.tests import MixedTest, scan_with_products
from snpsel.methods.models import corrections, swaps
from snpsel.methods.models.bounds import Bounds
from snpsel.methods.models.corrections import Trials
from snpsel.methods.models.glm import Effects, Glm
from snpsel.methods.models.partition import Partition, Problem
from snpsel.methods.models.precision import Precision, Precisions, weighted
from snpsel.methods.models.protocol import Block, Effort, Neighbours, T, Variants
from snpsel.methods.scan.associations import Associations, Remark
from snpsel.methods.scan.scores import SeparationError
from snpsel.parallel.workers import spans
from snpsel.stats.candidates import Scores
from snpsel.stats.design import Chunk
from snpsel.stats.families.family import TINY
from snpsel.stats.fit import COLLINEAR, TIGHT, Fit, first_guess, fit
from snpsel.stats.krylov import dots, orthonormal
from snpsel.stats.parameters import Parameters, carry_over
from snpsel.stats.shape import FEW_CASES, PowerSums, ResidualShape, matters
from snpsel.stats.subsets import RIDGE, Quadratic

NEAREST = 32  # Members of other folds that are fitted anew in a fold, besides any in LD with it.


class _Solved(NamedTuple):
    """Some residuals, and their products with each fold's P."""

    r: NDArray  # (samples,)
    pr: NDArray  # (folds, samples)


class _Fold(NamedTuple):
    """The members' fit in one LOCO fold. Those that are not `free` keep the GLM's effects."""

    free: list[int]
    change: NDArray  # d, (free,)
    variance: NDArray  # Of their effects, over sigma^2, (free,)
    r: NDArray  # After the change, (samples,).
    pr: NDArray  # Pr, times W^1/2, so that U = g'pr / sigma.
    sigma: float


class _Pair(NamedTuple):
    """The log-likelihood in the same variants' effects, with P and without."""

    variants: list[int]
    mixed: Quadratic
    plain: Quadratic

    def subset(self, selection: Variants) -> tuple[int, ...]:
        return tuple(np.flatnonzero(np.isin(self.variants, selection)).tolist())


class Mixed(Glm):
    def __init__(self, problem: Problem, model: MixedModel, scanned: MixedScan, tested: NDArray):
        """Given no variant. The problem's variants are at the places `tested` in the scan."""
        z = np.nan_to_num(scanned.results.statistic[tested])
        marginal = replace(problem.scan, score=z * np.sqrt(problem.scan.variance))
        super().__init__(Partition(replace(problem, scan=marginal)))
        self.model = model
        self.precisions = Precisions(model, self.columns, scanned.is_atypical[tested])
        self._variance_ratios = scanned.variance_ratios[tested]
        self._inherited = _Solved(model.weighting.y, model.stored.solved)
        self._whole: Mixed | None = None  # That of which this is a block's model.

    def given(self, variants: Variants) -> Self:
        other = super().given(variants)
        other._inherited = self._solved
        return other

    # Pr, and the fit in each fold.

    @cached_property
    def _r(self) -> NDArray:
        weighting = self.model.weighting
        return weighting.project(self.vectors[1] * self.fit.scale / weighting.root)

    @cached_property
    def _solved(self) -> _Solved:
        """Of these residuals, or of those of an earlier model if they are close enough.

        Only the change since then is solved for, unless r is the smaller. A z's error is about the
        solve's tolerance times |change| / |r|, and without a solve it is about that ratio.
        """
        earlier = self._inherited
        precisions = self.precisions
        error = ROUGH if precisions.is_steady else TOLERANCE
        size = max(float(np.linalg.norm(self._r)), TINY)
        drift = float(np.linalg.norm(self._r - earlier.r)) / size
        if self._whole or drift < error:
            return earlier
        if drift > 1:
            earlier, drift = _Solved(0 * earlier.r, 0 * earlier.pr), 1
        # Rounded, so that the last digits of a sum over ranks cannot change a solve's course.
        unit = 2.0 ** (np.frexp(size / np.sqrt(self.fit.n))[1] - 20)
        change = np.rint((self._r - earlier.r) / unit) * unit
        folds = np.arange(len(earlier.pr))
        vectors = np.broadcast_to(self.model.weighting.project(change), earlier.pr.shape)
        solved = self.model.solve(vectors, folds, "Solving", min(error / drift, ROUGH))
        return _Solved(earlier.r + vectors[0], earlier.pr + solved)

    def _precision(self, fold: int, candidates: Variants = ()) -> Precision:
        """Exact on the members and `candidates`. A block's model can make no further solves."""
        variants = self._whole.variants if self._whole else [*self.variants, *candidates]
        self.precisions.solve(variants)
        return self.precisions.of(fold, variants)

    def _times(self, fold: int, precision: Precision, r: NDArray) -> NDArray:
        """Pr, for residuals that are close to the model's."""
        return self._solved.pr[fold] + precision.times((r - self._solved.r)[None])[0]

    def _by_fold(self, variants: Variants) -> Iterator[tuple[int, NDArray]]:
        """Each fold of these variants, with their places."""
        folds = self.precisions.folds(variants)
        for fold in np.unique(folds).tolist():
            yield fold, np.flatnonzero(folds == fold)

    def _free(self, fold: int) -> list[int]:
        own = np.array(self.variants, int)[self.precisions.folds(self.variants) == fold].tolist()
        return [*self.bearing_on(own, nearest=NEAREST), *own]

    def _sums(
        self, fold: int, design: SplitDesign, free: int, precision: Precision
    ) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """sigma u and G, with P and then without, for all columns and candidates of a design.

        Its last `free` columns are members. A step in the effect of one whose carriers expect few
        cases, as when it separates, could be any size, so its u is shrunk as if they expected more.
        """
        root = np.sqrt(self.vectors[0])
        pr = self.model.weighting.root * self._times(fold, precision, self._r)
        residuals = np.array([pr, self.vectors[1] * self.fit.scale])

        def terms(chunk: Chunk) -> tuple[NDArray, NDArray]:
            own = residuals[:, chunk.samples].T
            both = weighted(root, chunk)
            return np.vstack([np.dot(chunk.x, own), np.dot(chunk.g, own)]), np.dot(both, both.T)

        scores, plain = design.sum(terms)
        score, plain_score = scores.T.copy()
        gram = precision.gram(design, root, plain)
        if self.problem.trait.is_binary:
            fixed, size = len(design.fixed), len(design.fixed) + free
            block = gram[:size, :size] + RIDGE * np.eye(size)
            information = _given_covariates(score[:size], block, fixed).gram.diagonal()
            lacking = np.maximum(FEW_CASES * design.model.max_deviation**2 - information, 0)
            ridge = np.diag(np.pad(lacking, (fixed, 0)))
            score[:size] = block @ np.linalg.solve(block + ridge, score[:size])
        return score, gram, plain_score, plain

    @cached_property
    def _folds(self) -> dict[int, _Fold]:
        return {}

    def _fold(self, fold: int) -> _Fold:
        if fold not in self._folds:
            free = self._free(fold)
            design = self.partition.design(free)
            precision = self._precision(fold)
            score, gram, *_ = self._sums(fold, design, len(free), precision)
            inverse = np.linalg.inv(gram + RIDGE * np.eye(len(gram)))
            change = inverse @ score
            root = np.sqrt(self.vectors[0])
            moved = root * design.collect(lambda chunk: change @ chunk.x)
            pr = self._times(fold, precision, self._r)
            lost = precision.times(moved[None])[0]
            members = slice(len(design.fixed), None)
            effects = self.fit.coefficients[self.places(free)] + change[members]
            sigma = self._sigma(fold, free, effects, self._r - moved, pr - lost)
            variance = inverse.diagonal()[members] / self._left(len(free))
            pr = self.model.weighting.root * pr - root * lost
            self._folds[fold] = _Fold(free, change[members], variance, self._r - moved, pr, sigma)
        return self._folds[fold]

    def _left(self, free: int) -> float:
        """The share of a variant's variance that chance correlations with fixed members leave."""
        return 1 - (self.problem.in_offset + len(self.variants) - free) / self.fit.n

    def _sigma(
        self, fold: int, free: list[int], effects: NDArray, r: NDArray, pr: NDArray
    ) -> float:
        """Given the members, whose `effects` leave r.

        h2 stays as it was fitted, and so the random effect still stands for the members of other
        folds. Taking them out lowers r'Pr by far more than it lowers the variance of a score, which
        goes by |Pr|^2. So with e the residuals beside this fold's members alone,

            sigma^2 = (e'Pe / n) |Pr|^2 / |Pe|^2.

        A binary trait's weights allow for the members, and only |Pr|^2 / |r|^2 changes its sigma^2.
        """
        if self._whole:
            return self._whole._fold(fold).sigma * self.fit.scale / self._whole.fit.scale
        weighting = self.model.weighting
        py = self.model.stored.solved[fold]
        if self.problem.trait.is_binary:
            squares = np.square([pr, r, py, weighting.y]) @ weighting.root**2 + TINY
            at_first = weighting.dispersion(weighting.y @ py)
            return float(np.sqrt(at_first * squares[0] / squares[1] * squares[3] / squares[2]))
        e, pe = r, pr
        is_own = self.precisions.folds(free) == fold
        if is_own.sum() < len(self.variants):
            design = self.partition.design(np.array(free)[is_own])
            own = effects[is_own]
            f = weighting.project(design.collect(lambda chunk: own @ chunk.x[len(design.fixed) :]))
            e = weighting.y - f
            if f @ f < e @ e:
                pe = py - self._precision(fold).times(f[None])[0]
            else:
                (pe,) = self.model.solve(e[None], np.array([fold]), "Solving")
        return float(np.sqrt(max(e @ pe / self.fit.n * (pr @ pr) / (pe @ pe + TINY), TINY)))

    def _pair(
        self,
        fold: int,
        free: list[int],
        design: SplitDesign,
        candidates: Variants,
        solving: Variants = (),
    ) -> _Pair:
        """For a design of the members `free` and these `candidates`, given the covariates."""
        sums = self._sums(fold, design, len(free), self._precision(fold, solving))
        effects = np.append(self.fit.coefficients[self.places(free)], np.zeros(len(candidates)))
        units = self._fold(fold).sigma, self.fit.scale * np.sqrt(self.shape.dispersion)
        both = []
        for score, gram, unit in zip(sums[::2], sums[1::2], units, strict=True):
            about_fit = _given_covariates(score, gram, len(design.fixed))
            gram = about_fit.gram * self._left(len(free))
            both.append(Quadratic((about_fit.score + gram @ effects) / unit, gram, about_fit.total))
        return _Pair([*free, *map(int, candidates)], *both)

    def _pair_with(self, fold: int, variants: Variants, solving: Variants = ()) -> _Pair:
        """For the fold's free members and these variants, which may be members too."""
        is_member = np.isin(variants, self.variants)
        members, others = (np.array(variants, int)[which] for which in (is_member, ~is_member))
        free = list(dict.fromkeys([*self._fold(fold).free, *members.tolist()]))
        return self._pair(fold, free, self.partition.design(free, others), others, solving)

    # Score tests.

    def _scores(self, candidates: NDArray) -> NDArray:
        """U / sigma."""
        scores = np.empty(len(candidates))
        for fold, at in self._by_fold(candidates):
            fitted = self._fold(fold)
            vectors = np.array([self.vectors[0], fitted.pr / fitted.sigma])
            scores[at] = self.partition.score_sums(candidates[at], vectors, lambda s: s[..., 1])
        return scores

    def _bounds(self, candidates: NDArray, effort: Effort) -> Bounds:
        """The GLM's V, times the ratio that each variant had in the scan."""
        plain = super()._bounds(candidates, effort)
        error = np.maximum(
            self.model.stored.ratio_error, 2 * KIND_ERROR * self.precisions.is_atypical[candidates]
        )
        least = plain.least_variance / (1 + MARGIN * error * (self.model.stored.h2 > 0))
        if not self.variants:
            return plain._replace(least_variance=least)
        ratio = self._variance_ratios[candidates]
        least *= np.minimum(ratio, self.model.stored.ratio)
        return Bounds(self._scores(candidates), plain.variance * ratio, least, plain.unexplained)

    def residual_chi2(self, candidates: NDArray) -> NDArray:
        total = self.vectors[0].sum() * self._variance_ratios[candidates]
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
        others = [variant for variant in self.variants if variant not in leads]
        free = [*others, *leads]
        design = swaps.neighbours_design(self.partition, free, neighbours)
        whole = self._pair(fold, free, design, neighbours.variants).mixed
        return whole.given_first(len(others))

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

    def _entry_chi2(self, candidates: NDArray, scores: Scores) -> NDArray:
        self.precisions.solve(candidates)
        chi2 = np.empty((2, len(candidates)))
        for fold, at in self._by_fold(candidates):
            pair = self._pair_with(fold, candidates[at], solving=candidates[at])
            members = pair.subset(self.variants)
            z = [each.z(members)[len(members) :] for each in (pair.mixed, pair.plain)]
            self._z.update(zip(candidates[at].tolist(), z[0].tolist(), strict=True))
            chi2[:, at] = np.square(z)
        found = self._moved(chi2[0], chi2[1], lambda: Glm._entry_chi2(self, candidates, scores))
        return np.where(np.isnan(scores.variance), np.nan, found)

    def _step_chi2(self, variants: Variants) -> NDArray:
        """In a large batch, a fold sees only those steps of other folds that are in LD with it."""
        variants = np.asarray(variants, int)
        self.precisions.solve(variants)
        wider = self._submodels(variants)
        chi2 = np.empty((2, len(variants)))
        for fold, at in self._by_fold(variants):
            is_seen = wider.bearing_on(variants[at], variants, NEAREST)
            is_seen[at] = True
            seen = variants[is_seen]
            pair = self._pair_with(fold, seen, solving=variants[at])
            subsets = [set(pair.subset(self.variants))]
            for variant in seen:
                subsets.append(subsets[-1] ^ {pair.variants.index(variant)})
            is_own = np.isin(seen, variants[at])
            for row, quadratic in zip(chi2, (pair.mixed, pair.plain), strict=True):
                explained = np.array([quadratic.chi2(tuple(each)) for each in subsets])
                without = np.minimum(explained[:-1], explained[1:]) - explained[0]
                row[at] = self._chi2(np.abs(np.diff(explained)), without)[is_own]
        return self._moved(chi2[0], chi2[1], lambda: Glm._step_chi2(self, variants))

    def _estimates(self, members: Variants) -> tuple[NDArray, NDArray]:
        """The change in each one's effect, and its variance, with sigma^2 over n samples."""
        found = np.empty((2, len(members)))
        for fold, at in self._by_fold(members):
            fitted = self._fold(fold)
            places = [fitted.free.index(members[k]) for k in at]
            found[:, at] = fitted.change[places], fitted.variance[places] * fitted.sigma**2
        return found[0], found[1]

    def _member_z(self, members: Variants) -> NDArray:
        change, variance = self._estimates(members)
        return (self.fit.coefficients[self.places(members)] + change) / np.sqrt(variance)

    def _wald_chi2(self, members: Variants) -> NDArray:
        df = self.fit.residual_df / self.fit.n if self.fit.family.quadratic else 1
        return self._member_z(members) ** 2 * df

    def _removal_chi2(self, members: NDArray) -> NDArray:
        wald = self._member_z(members) ** 2
        plain = Glm._wald_chi2(self, members) / self.shape.dispersion
        exact = lambda: Glm._removal_chi2(self, members)  # noqa: E731
        return self._moved(self._chi2(wald, -wald), plain, exact)

    # Corrections.

    def _correct(self, trials: Trials) -> NDArray:
        """A variant that needs its called samples, or a rare allele of a binary trait, is scanned
        again. A linear trait's tails are those of Pr: the residuals less their polygenic part.
        """
        model = self.partition, self.variants, self.fit
        variants, scores = trials.variants, trials.scores
        is_member = bool(trials.effects.any())
        z = self._member_z(variants) if is_member else np.array([self._z[v] for v in variants])
        max_deviation = self.columns[variants].max_deviation
        doubt = np.where(is_member, np.inf, z), scores.variance, max_deviation
        log_p = np.full(len(variants), np.nan)
        checked = log_p.copy()
        again = np.isin(np.arange(len(variants)), list(corrections.calls_needed(*model, trials)))
        if self.problem.trait.is_binary:
            again |= self.shape.likelihood_ratio_in_doubt(*doubt)
            again |= self.model.may_cluster(self.problem.scan.only(variants))
        for j in np.flatnonzero(again):
            log_p[j], checked[j] = self._rescanned(int(variants[j]), is_member, scores[[j]])
        for fold, own in self._by_fold(variants if self.fit.family.quadratic else []):
            r = self._fold(fold).pr
            r = r * self.fit.scale / max(r.std(), TINY)
            shape = ResidualShape.of(self.fit, PowerSums.of(r / self.fit.scale, np.ones(len(r))))
            doubtful = own[(shape.score_in_doubt(*doubt) & ~again)[own]]
            for at, _, g in corrections.remainders(*model, trials, doubtful):
                squares = dots(g, g)
                shift = (z[at] * self.fit.scale * np.sqrt(squares) - g @ r) / squares  # To its z.
                etas = self.problem.trait.y - r - shift[:, None] * g
                workers = self.partition.workers
                checked[at] = corrections.saddlepoint(
                    self.fit, self.problem.trait, etas, g, workers
                )
        at = np.flatnonzero(~np.isnan(checked))
        usual = trials.log_p(at, 1.0)
        log_p[at] = np.where(matters(checked[at] - usual, usual), checked[at], log_p[at])
        return log_p

    def _rescanned(self, variant: int, is_member: bool, scores: Scores) -> tuple[float, float]:
        """Its log p on its called samples, and that from the saddlepoint; NaN if not needed."""
        loadings = self.fit.of_columns(scores.loadings)[0, self.places(self.variants)]
        held = [self.variants[k] for k in corrections.closest(loadings, self.fit.n)]
        trait = self._beside([*held, variant] if is_member else held)[0].given(self.columns[held])
        try:
            found = self._scan(trait, held, np.array([variant]), solving=[variant])
        except SeparationError:  # The other members tell cases from controls without fail.
            return 0.0, np.nan
        log_p = float(np.nan_to_num(found.log_p[0]))
        if found.remarks[0] & Remark.CALLED_ONLY:
            return log_p, np.nan
        return np.nan, log_p if found.remarks[0] & Remark.SPA else np.nan

    def _scan_log_p(self, trait: Trait, held: list[int], variants: NDArray) -> NDArray:
        return self._scan(trait, held, variants).log_p

    def _scan(
        self, trait: Trait, held: list[int], variants: NDArray, solving: Variants = ()
    ) -> Associations:
        """As scan --mixed would test these variants of one fold. The trait is given the `held`."""
        model = self.model
        weighting = model.weighting
        (fold,) = np.unique(self.precisions.folds(variants)).tolist()
        precision = self._precision(fold, solving)
        design = trait.design()
        null = fit(trait.family, design, first_guess(trait.family, trait.y, len(design.x)))
        r = weighting.project(null.residuals(design.chunk).score * null.scale / weighting.root)
        x = orthonormal(weighting.variants(self.columns[held]))
        px = precision.times(x) if len(x) else x
        regression = np.linalg.solve(x @ px.T, px)

        pr = self._times(fold, precision, r)
        pr = pr - pr @ x.T @ regression
        factors = np.empty(len(variants))
        for span in spans(len(variants), CANDIDATES):
            g = weighting.variants(self.columns[variants[span]])
            g -= g @ x.T @ x
            pg = precision.times(g)
            information = dots(g, pg - pg @ x.T @ regression) * self._left(len(held) + 1)
            rough = model.approximation.information(g, np.full(len(g), fold))
            factors[span] = (information + COLLINEAR) / (rough + COLLINEAR)
        fitted = self._fold(fold)
        dispersion = fitted.sigma**2
        if not trait.is_binary:  # Without the variant, and over the degrees of freedom.
            returned = r @ pr - self._r @ fitted.pr
            dispersion = max(self.fit.n * dispersion + returned, TINY) / null.residual_df
        test = MixedTest(model, fold, r, pr, dispersion)
        cohort = self.problem.narrowed(trait, variants)
        options = self.problem.options
        sums = scan_with_products(cohort, lambda _: test, model.folds, options, Journal())
        return test.run(*sums, lambda rows: factors[cohort.rows.searchsorted(rows)], hit=-np.inf)

    # Fine-mapping.

    def _gains(self, pair: _Pair, changes: Callable[[Quadratic], NDArray]) -> NDArray:
        """What P adds to the GLM's gains in log-likelihood, from their `changes` in u'G^-1 u."""
        mixed, plain = (self.fit.family.gain(changes(each), self.fit.n) for each in pair[1:])
        return mixed - plain

    def gain(self, other: Self, on_called: bool = False) -> float:
        differing = sorted(set(self.variants) ^ set(other.variants))
        pair = self._pair_with(int(self.precisions.folds(differing)[0]), differing)
        old, new = pair.subset(self.variants), pair.subset(other.variants)
        moved = self._gains(pair, lambda each: np.array(each.chi2(new) - each.chi2(old)))
        return super().gain(other, on_called) + 2 * float(moved)

    def _swap_gains(self, near: Neighbours) -> NDArray:
        gains = np.empty(len(near.variants))
        size = len(self.variants)
        for fold, at in self._by_fold(near.lead):
            found = swaps.swap_gains(self.partition, self.variants, self.fit, near.at(at))
            swapped = self._pair(fold, self.variants, found.design, near.variants[at]).mixed
            changes = np.empty(len(at))
            for lead in np.unique(near.lead[at]).tolist():
                place = self.variants.index(lead)
                added = swapped.z(tuple(np.delete(np.arange(size), place).tolist())) ** 2
                changes[near.lead[at] == lead] = (added[size:] - added[place])[
                    near.lead[at] == lead
                ]
            gain = self.fit.family.gain(changes, self.fit.n) + found.beyond / self.shape.dispersion
            gains[at] = np.where(found.by_expansion > -np.inf, gain, -np.inf)
        return gains

    def in_blocks(self, blocks: list[Block], work: Callable[[Self, Block], T]) -> list[T]:
        for fold, _ in self._by_fold(self.variants):  # Before threads ask for it.
            self._fold(fold)
        return super().in_blocks(blocks, work)

    def _as_one_block(self) -> Self:
        return self._adopt(self._refitted(self.variants, self.fit.parameters, None, TIGHT))

    def _local(self, block: Block) -> Self:
        return self._adopt(super()._local(block))

    def _adopt(self, part: Self) -> Self:
        part._whole, part._inherited = self, self._solved
        return part

    def _deal(self, work: Callable[[Block], T], blocks: list[Block]) -> list[T]:
        """The exact solver's factors serve one block at a time, with all ranks taking part."""
        return list(map(work, blocks)) if self.precisions.is_exact else super()._deal(work, blocks)

    # What is reported of the final model. It has fixed effects alone, so it scores any cohort.

    def effects(self, alpha: float) -> Effects:
        plain = super().effects(alpha)
        places = self.places(self.variants)
        change, variance = self._estimates(self.variants)
        effects = plain.parameters.coefficients[places] + change
        plain_variance = self.fit.block(self.fit.covariance, places).diagonal() * self.fit.scale**2
        se = plain.se * np.sqrt(variance / plain_variance / self.shape.dispersion)
        return plain._replace(parameters=self._with_covariates(self.variants, effects), se=se)

    def fits_along(self, selections: list[list[int]]) -> Iterator[Parameters]:
        """Each is the GLM's, moved by what P changes in the best effects of that selection."""
        used = np.array(sorted(set().union(*selections)), int)
        self.keep(used)
        gone = np.setdiff1d(used, self.variants)
        pairs = {
            fold: self._pair_with(fold, gone if len(used) <= NEAREST else used[at])
            for fold, at in self._by_fold(used)
        }

        @cache
        def changes(fold: int, subset: tuple[int, ...]) -> dict[int, float]:
            variants, mixed, plain = pairs[fold]
            unit = self.fit.scale * np.sqrt(self.shape.dispersion)
            change = mixed.effects(subset) * self._fold(fold).sigma - plain.effects(subset) * unit
            return dict(zip((variants[k] for k in subset), change.tolist(), strict=True))

        for selection, plain in zip(selections, super().fits_along(selections), strict=True):
            effects = plain.coefficients[len(plain.coefficients) - len(selection) :].copy()
            for fold, at in self._by_fold(selection):
                change = changes(fold, pairs[fold].subset(selection))
                effects[at] += [change[selection[k]] for k in at]
            yield self._with_covariates(selection, effects)

    def _with_covariates(self, selection: list[int], effects: NDArray) -> Parameters:
        """The cohort's own covariates, fitted beside these effects; and then the effects."""
        (trait,) = self.problem.cohort.traits
        found = self._covariates_fit(trait, selection, effects, self._conditioned_effects)
        return Parameters(found.nuisance, np.append(found.coefficients, effects))

    def _covariates_fit(
        self, trait: Trait, variants: Variants, effects: NDArray, held: NDArray
    ) -> Fit:
        """Beside these variants' effects. The last few coefficients stay at `held`."""
        score = np.zeros((1, len(trait.y)))
        self.partition.columns(variants).combine(effects[:, None], score)
        design = trait.shifted(score[0]).design()
        start = first_guess(trait.family, trait.y, len(design.x))
        free = np.arange(len(start)) < len(start) - len(held)
        return fit(trait.family, design, np.append(start[free], held), free)

    @cached_property
    def _conditioned_effects(self) -> NDArray:
        """The effects of the variants of --condition, each as it would be if it were a member.

        Generalised least squares is the plain fit less the regression of the predicted random
        effect, h2 KPr, on the covariates.
        """
        model = self.model
        trait = model.trait
        rows = trait.covariates.conditioned_rows
        covariates = (trait.covariates.matrix * model.weighting.root).T
        found = np.empty(len(rows))
        for fold in np.unique(model.folds[rows]).tolist():
            fitted = self._fold(fold)
            change = carry_over(fitted.change, fitted.free, self.variants)
            effects = self.joint_fit.coefficients[self.places(self.variants)] + change
            plain = self._covariates_fit(trait, self.variants, effects, np.empty(0))
            r = model.weighting.project(fitted.r)[None]
            pr = model.solve(r, np.array([fold]), "Solving")
            (random,) = model.stored.h2 * model.kinship.unprojected(pr, np.array([fold]))
            coefficients = plain.coefficients - np.linalg.lstsq(covariates, random)[0]
            is_own = model.folds[rows] == fold
            found[is_own] = coefficients[-len(rows) :][is_own]
        return found


def _given_covariates(score: NDArray, gram: NDArray, covariates: int) -> Quadratic:
    return Quadratic(score, gram, gram.diagonal()).given_first(covariates)
