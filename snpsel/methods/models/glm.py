"""The backend for unrelated people: a generalised linear model, in any family.

Its exact tests are likelihood ratios on all training samples, or t tests for a linear trait.
`protocol` says what each public method gives.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.cohort.covariates import Term
from snpsel.journal import Journal
from snpsel.methods.design import CANDIDATES, SplitDesign
from snpsel.methods.missing import called_for_all, dilution
from snpsel.methods.models import corrections, swaps
from snpsel.methods.models.bounds import VECTORS_AT_ONCE, Bounds, Scoring, score_bounds
from snpsel.methods.models.corrections import MOST_REFITTED, Trials, design_among, fit_among
from snpsel.methods.models.partition import Partition
from snpsel.methods.models.protocol import (
    Block,
    ConditionalModel,
    Effort,
    EntryTests,
    Neighbours,
    ScoreTests,
    T,
    Variants,
)
from snpsel.methods.models.submodels import Submodels
from snpsel.methods.scan.follow_up import p_values
from snpsel.methods.scan.scores import SeparationError, scan
from snpsel.parallel.workers import spans
from snpsel.stats import candidates as tests
from snpsel.stats.candidates import Scores
from snpsel.stats.design import linear_predictor
from snpsel.stats.expansion import Expansion, Extended, extend
from snpsel.stats.families.family import TINY
from snpsel.stats.fit import LOOSE, TIGHT, Fit, Residuals, first_guess, fit
from snpsel.stats.parameters import Parameters, carry_over
from snpsel.stats.shape import PowerSums, ResidualShape
from snpsel.stats.subsets import Quadratic

HOPELESS = 80  # A neighbour that can be expected to lose more chi-squared is not swapped in.


class Glm(ConditionalModel):
    """The members must be stored in the `partition`."""

    def __init__(self, partition: Partition, variants: Variants = ()) -> None:
        self.partition = partition
        self.problem = partition.problem
        self.columns = self.problem.columns
        self.samples = self.problem.trait.samples
        self._fit(variants, None, None, LOOSE)

    def _fit(
        self, variants: Variants, start: NDArray | None, gram: NDArray | None, tolerance: float
    ) -> None:
        trait = self.problem.trait
        self.variants = [int(variant) for variant in variants]
        if start is None:
            start = first_guess(trait.family, trait.y, len(trait.covariates.matrix) + len(variants))
        self.fit = fit(trait.family, self.design(), start, tolerance=tolerance, gram=gram)
        self._tolerance = tolerance
        # What its tests have learnt of other models, which makes `given` quick.
        self._wider = Submodels(self.partition, self.variants, Expansion.of(self.fit))
        self._starts: dict[tuple[int, ...], NDArray] = {}
        self._logliks = {tuple(self.variants): self.fit.loglik}
        self._corrected: dict[int, float] = {}

    def _refitted(
        self, variants: Variants, start: NDArray, gram: NDArray | None, tolerance: float
    ) -> Self:
        """A model of the same kind, on the same partition."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(other, name)
        other._fit(variants, start, gram, tolerance)
        return other

    def given(self, variants: Variants) -> Self:
        variants = [int(variant) for variant in variants]
        if variants == self.variants:
            return self
        self.keep(variants)
        start = self._starts.get(tuple(variants))
        if len(self.variants) > MOST_REFITTED or set(variants) <= set(self._wider.variants):
            submodels = self.submodels(variants).only(variants)
            if start is None:
                ((_, start),) = submodels.fits([variants])
            return self._refitted(variants, start, submodels.expansion.information, self._tolerance)
        if start is None:
            start = carry_over(self.fit.parameters, self.variants, variants)
        return self._refitted(variants, start, None, self._tolerance)

    def polished(self) -> Self:
        """The same model, fitted to full precision."""
        if self._tolerance == TIGHT:
            return self
        return self._refitted(self.variants, self.fit.parameters, self.fit.information, TIGHT)

    def keep(self, variants: Variants) -> dict[str, Any] | None:
        needed = np.append(self.variants, variants).astype(int)
        if self.partition.stores(needed):
            return None
        self.partition.store(needed)
        return self.partition.workload()

    def critical(self, alpha: float) -> float:
        return self.fit.critical(alpha)

    # The fit, and what follows from it.

    def design(self, candidates: Variants = ()) -> SplitDesign:
        return self.partition.design(self.variants, candidates)

    def places(self, members: Variants) -> NDArray:
        """These members' columns in the design."""
        first = len(self.problem.trait.covariates.matrix)
        place = {variant: k for k, variant in enumerate(self.variants, first)}
        return np.array([place[member] for member in members], int)

    def effects_of(self, members: Variants) -> NDArray:
        return self.fit.coefficients[self.places(members)]

    def variances_of(self, members: Variants) -> NDArray:
        """Of their effects, over the residual variance of a linear trait."""
        return self.fit.of_columns(self.fit.covariance.diagonal())[self.places(members)]

    @cached_property
    def _own_score(self) -> NDArray:
        """(this rank's samples,): the members' part of the linear predictor."""
        first = len(self.problem.trait.covariates.matrix)
        effects = self.fit.coefficients[first:]
        return self.design().collect(lambda chunk: np.dot(effects, chunk.x[first:]))

    @cached_property
    def residuals(self) -> Residuals:
        """On this rank's samples. Their columns are the covariates alone."""
        own = self.design()
        eta = linear_predictor(self.fit.coefficients[: len(own.fixed)], own.fixed, own.offset)
        return self.fit.residuals_at(own.y, own.fixed, eta + self._own_score)

    def mix(self, rows: NDArray) -> NDArray:
        """rows @ Z'W for all the model's columns Z: (rows, parameters) to (rows, own samples).

        The result is in single precision, as the product kernel takes it.
        """
        members = self.partition.columns(self.variants)
        mixed = np.empty((len(rows), len(self.partition.samples)), np.float32)

        def some(span: slice) -> None:
            fixed, of_members = np.split(rows[span], [rows.shape[1] - len(members)], axis=1)
            mixed[span] = self.residuals.mix(fixed, partial(members.combine, of_members.T))

        self.partition.workers.map(some, spans(len(rows), VECTORS_AT_ONCE))
        return mixed

    @cached_property
    def shape(self) -> ResidualShape:
        """The dispersion and tails of the model's residuals, over all ranks' samples."""
        own = PowerSums.of(self.residuals.score, self.residuals.weight)
        parts = self.partition.workers.comm.gather(own)
        return ResidualShape.of(self.fit, PowerSums.pooled(parts[: self.partition.grid.rows]))

    def _extended(self, design: SplitDesign, candidates: Variants) -> Extended:
        """The expansion in the members and in some stored candidates, which are the design's."""
        extended = extend(self.fit, design)
        if type(design) is SplitDesign:  # Its candidates are as they would be in a model.
            variants = [*self.variants, *map(int, candidates)]
            self._wider = Submodels(self.partition, variants, extended.expansion)
        return extended

    def submodels(self, variants: Variants) -> Submodels:
        """Of the members and these stored variants."""
        if not set(variants) <= set(self._wider.variants):
            others = sorted(set(variants) - set(self.variants))
            self._extended(self.design(others), others)
        return self._wider

    def expansion_in(self, variants: list[int]) -> Expansion:
        """About the fit, in the covariates and these stored variants."""
        wider = self.submodels(variants)
        return wider.expansion.only(wider.expansion.places(wider.variants, variants), True)

    # Score tests.

    def scores(self, candidates: NDArray, effort: Effort) -> ScoreTests:
        score, variance, least, unexplained = self._bounds(candidates, effort)
        max_deviation = self.columns[candidates].max_deviation
        ceiling = score**2 / least * tests.ceiling(self.fit, score, least, max_deviation)
        ceiling /= self._understatement(candidates, least)
        chi2 = score**2 / variance / self._inflation(candidates)
        unexplained = np.where(np.isnan(variance), 0, unexplained)
        return ScoreTests(np.nan_to_num(chi2), unexplained, np.nan_to_num(ceiling))

    def _bounds(self, candidates: NDArray, effort: Effort, scoring: Scoring = None) -> Bounds:
        if not (self.variants or self.problem.in_offset):
            marginal = self.problem.scan
            fields = marginal.score, marginal.variance, marginal.variance, marginal.unexplained
            return Bounds(*(array[candidates] for array in fields))
        if effort < Effort.EXACT:
            return score_bounds(self, candidates, effort, scoring)
        table = np.empty((len(Bounds._fields), len(candidates)))
        for span in spans(len(candidates), 2 * CANDIDATES):
            found = tests.score_test(self.fit, self.design(candidates[span]))
            table[:, span] = found.score, found.variance, found.variance, found.unexplained
        return Bounds(*table)

    def _inflation(self, variants: Variants) -> NDArray:
        """The true variance of each one's score, over V."""
        ratio = self.problem.scan.missingness.variance_ratio[np.asarray(variants, int)]
        return ratio * self.shape.dispersion

    def _understatement(self, candidates: NDArray, variance: NDArray) -> NDArray:
        """The least that a chi-squared on all samples can be, over the corrected one."""
        missing = 1 - self.columns.summary.called[candidates] / self.fit.n
        total = self.fit.block(self.fit.information, np.arange(1)).item()  # sum(W), for g'Wg.
        diluted = dilution(missing, np.minimum(variance / total, 1))
        return np.minimum(self._inflation(candidates), 1) * (1 - diluted)

    def residual_chi2(self, candidates: NDArray) -> NDArray:
        vectors = np.array([self.residuals.weight, self.residuals.score])
        residuals = self.partition.on_all_samples(vectors[1])
        score = self.partition.score_sums(candidates, vectors, lambda sums: sums[..., 1])
        return score**2 / max(residuals @ residuals, TINY)

    def quadratic(self, members: Variants, candidates: Variants) -> Quadratic:
        found = self._quadratic(members, candidates, self.design(candidates))
        return found.scaled(self._inflation([*members, *candidates]))

    def locus(self, leads: Variants, neighbours: Neighbours) -> Quadratic:
        design = swaps.neighbours_design(self.partition, self.variants, neighbours)
        found = self._quadratic(leads, neighbours.variants, design)
        return replace(found, score=found.score / np.sqrt(self.shape.dispersion))

    def _quadratic(self, members: Variants, candidates: Variants, design: SplitDesign) -> Quadratic:
        """With b and C the members' effects and covariance, and L the candidates' regression on
        them, G = [I; L] C^-1 [I; L]' and u = [I; L] C^-1 b, plus the candidates' V and U given all.
        """
        fitted = self.fit
        places = self.places(members)
        loadings = np.eye(len(places))
        total = fitted.block(fitted.information, places).diagonal()
        own_score, own_gram = np.empty(0), np.empty((0, 0))
        if len(candidates):
            _, scores, own_gram = self._extended(design, candidates)
            loadings = np.vstack([loadings, fitted.of_columns(scores.loadings)[:, places]])
            total = np.append(total, scores.total)
            own_score = scores.score
        weighted = loadings @ np.linalg.inv(fitted.block(fitted.covariance, places))
        score = weighted @ fitted.coefficients[places] / fitted.scale
        score[len(places) :] += own_score
        gram = weighted @ loadings.T
        gram[len(places) :, len(places) :] += own_gram
        return Quadratic(score, gram, total, fitted.n if fitted.family.quadratic else np.inf)

    # Exact tests. Each rests on an uncorrected chi-squared, which the mixed model changes.

    def entry_tests(self, candidates: NDArray, alpha: float) -> EntryTests:
        scores = tests.score_test(self.fit, self.design(candidates))
        chi2 = self._entry_chi2(candidates, scores)
        log_p = self.fit.log_p(chi2)
        at_best = self.fit.log_p(chi2 / self._understatement(candidates, scores.variance))
        is_differential = self.problem.scan.missingness.is_differential[candidates]
        corrected = np.full(len(candidates), np.nan)
        if len(at := np.flatnonzero((at_best <= np.log(alpha)) | is_differential)):

            def usual(some: NDArray, dispersion: float) -> NDArray:
                return self.fit.log_p(np.nan_to_num(chi2[at[some]]) / dispersion)

            trials = Trials(candidates[at], scores[at], np.zeros(len(at)), usual)
            corrected[at] = self._correct(trials)
        is_corrected = ~np.isnan(corrected)
        chi2 = np.where(is_corrected, chi2 * corrected / np.minimum(log_p, -TINY), chi2)
        log_p = np.where(is_corrected, corrected, log_p)
        return EntryTests(np.nan_to_num(chi2), np.nan_to_num(log_p), is_corrected)

    def _entry_chi2(self, candidates: NDArray, scores: Scores) -> NDArray:
        found = tests.likelihood_ratio_test(self.fit, self.design(candidates), scores)
        for candidate, start in zip(candidates.tolist(), found.parameters, strict=True):
            self._starts[*self.variants, candidate] = start
        return found.chi2

    def step_tests(self, variants: Variants) -> NDArray:
        family, n = self.fit.family, self.fit.n
        enters = ~np.isin(variants, self.variants)
        after = len(self.fit.parameters) + np.cumsum(np.where(enters, 1, -1))
        df = np.maximum(n - after - ~enters, 1)  # Of the larger model of each step.
        log_p = family.log_p(family.statistic(self._step_chi2(variants), n, df), df)
        is_differential = self.problem.scan.missingness.is_differential[list(variants)]
        return np.where(enters & is_differential, -np.inf, log_p)

    def _step_chi2(self, variants: Variants) -> NDArray:
        selections = [tuple(self.variants)]
        for variant in map(int, variants):
            others = tuple(other for other in selections[-1] if other != variant)
            selections.append(others if others != selections[-1] else (*others, variant))
        new = [selection for selection in selections if selection not in self._logliks]
        fits = self.submodels(variants).fits(list(map(list, new)))
        for selection, (loglik, start) in zip(new, fits, strict=True):
            self._logliks[selection], self._starts[selection] = loglik, start
        logliks = np.array([self._logliks[selection] for selection in selections])
        pairs = np.array([logliks[:-1], logliks[1:]])
        without, with_it = np.where(np.isin(variants, self.variants), pairs[::-1], pairs)
        return self.fit.family.chi2(without, with_it, self.fit.n)

    def member_tests(self, members: Variants, alpha: float | None = None) -> NDArray:
        members = np.asarray(members, int)
        log_p = self.corrected_tests(members)
        is_open = np.isnan(log_p)
        if alpha is not None:  # Wald's statistic bounds the likelihood ratio, with no refit.
            effects = self.effects_of(members)
            max_deviation = self.columns[members].max_deviation
            most = tests.ceiling(self.fit, effects, np.ones(len(members)), max_deviation)
            at_most = self.wald_log_p(self.wald_chi2(members) / most)
            passes = is_open & (at_most < np.log(alpha) * (1 + tests.TIE))
            log_p[passes] = at_most[passes]
            is_open &= ~passes
        log_p[is_open] = self.fit.member_log_p(self._removal_chi2(members[is_open]))
        return log_p

    def wald_chi2(self, members: Variants) -> NDArray:
        return (self.fit.coefficients / self.fit.standard_errors)[self.places(members)] ** 2

    def wald_log_p(self, chi2: NDArray) -> NDArray:
        return self.fit.family.log_p(np.sqrt(chi2), max(self.fit.residual_df, 1))

    def _removal_chi2(self, members: NDArray) -> NDArray:
        design = self.design()
        batches = (self.places(members[span]) for span in spans(len(members), CANDIDATES))
        return np.concatenate([[], *(tests.removal_test(self.fit, design, at) for at in batches)])

    def corrected_tests(self, members: Variants) -> NDArray:
        if len(new := np.array([each for each in members if each not in self._corrected], int)):

            def usual(some: NDArray, dispersion: float) -> NDArray:
                chi2 = np.nan_to_num(self._removal_chi2(new[some]))
                return self.fit.member_log_p(chi2 / dispersion)

            places = self.places(new)
            scores = tests.as_candidates(self.fit, places)
            trials = Trials(new, scores, self.fit.coefficients[places], usual)
            self._corrected.update(zip(new.tolist(), self._correct(trials).tolist(), strict=True))
        return np.array([self._corrected[member] for member in members])

    def _correct(self, trials: Trials) -> NDArray:
        model = self.partition, self.variants, self.fit
        return corrections.corrected_log_p(*model, self.shape, trials)

    # Fine-mapping.

    def gain(self, other: Self, on_called: bool = False) -> float:
        fits: list[Fit | None] = [self.fit, other.fit]
        if on_called:
            trait, columns = self.problem.trait, self.columns
            differing = sorted(set(self.variants) ^ set(other.variants))
            called = called_for_all(columns.features, columns.rows[differing], trait.samples)
            trait = trait.among(np.flatnonzero(called))
            designs = (design_among(trait, columns, each.variants) for each in (self, other))
            fits = [fit_among(trait, design) for design in designs]
        before, after = (each.family.deviance(each.loglik, each.n) if each else 0 for each in fits)
        gain = (before - after) / self.shape.dispersion if all(fits) else 0.0
        return self.partition.workers.comm.gather(gain)[0]  # Each rank may have fitted alone.

    def swap_gains(self, neighbours: Neighbours) -> NDArray:
        """A neighbour is expected to lose chi2 (1 - r^2), with chi2 its lead's Wald statistic."""
        loss = self.wald_chi2(neighbours.lead) / self.shape.dispersion * (1 - neighbours.r2)
        tried = np.flatnonzero(loss < HOPELESS)
        gains = np.full(len(loss), -np.inf)
        for at in (tried[span] for span in spans(len(tried), 2 * CANDIDATES)):
            gains[at] = self._swap_gains(neighbours.at(at))
        return gains

    def _swap_gains(self, near: Neighbours) -> NDArray:
        found = swaps.swap_gains(self.partition, self.variants, self.fit, near)
        return (found.by_expansion + found.beyond) / self.shape.dispersion

    def in_blocks(self, blocks: list[Block], work: Callable[[Self, Block], T]) -> list[T]:
        """One block has the whole model. Of several, each has a small one, on one thread."""
        if len(blocks) == 1:
            return [work(self._as_one_block(), blocks[0])]
        self.partition.store(self.variants)
        _ = self._score  # Before threads ask for it.
        return self._deal(lambda block: work(self._local(block), block), blocks)

    def _as_one_block(self) -> Self:
        return self.polished()

    def _deal(self, work: Callable[[Block], T], blocks: list[Block]) -> list[T]:
        workers = self.partition.workers
        comm = workers.comm
        by_rank = comm.gather(workers.map(work, blocks[comm.rank :: comm.size]))
        return [by_rank[k % comm.size][k // comm.size] for k in range(len(blocks))]

    def _local(self, block: Block) -> Self:
        """The model of a block and of the members that bear on it, for this thread alone."""
        variants = [*self.bearing_on(block.leads, also=block.near), *block.leads]
        trait, start = self._beside(variants)
        in_offset = len(self.variants) - len(variants)
        columns = self.columns.alone()
        problem = replace(self.problem, trait=trait, columns=columns, in_offset=in_offset)
        local = copy.copy(self)
        local.partition, local.problem, local.columns = Partition(problem), problem, columns
        local.partition.store(variants)
        return local._refitted(variants, start, None, LOOSE)

    def bearing_on(self, members: Variants, also: Variants = (), nearest: int = 0) -> list[int]:
        """The other members that are evidently correlated with one of these, in ascending order.

        They are joined by those in `also`, and by the `nearest` most correlated in any case.
        """
        variants = np.array(self.variants, int)
        bears = self._wider.bearing_on(members, variants, nearest) | np.isin(variants, also)
        return sorted(variants[bears].tolist())

    @cached_property
    def _score(self) -> NDArray:
        """(samples,): the members' part of the linear predictor."""
        return self.partition.on_all_samples(self._own_score)

    def _beside(self, members: list[int]) -> tuple[Trait, NDArray]:
        """The trait for a model of only these members, and a start for its fit.

        The others stay at their effects, in its offset. On a link scale those all grow or shrink
        as a member's does, so their sum is a covariate too.
        """
        trait = self.problem.trait
        nuisance, coefficients = self.fit.estimates
        fixed = coefficients[: len(trait.covariates.matrix)]
        effects = coefficients[self.places(members)]
        if len(members) < len(self.variants):
            values = self.columns[members].decoder()(slice(0, self.columns.features.n))
            rest = self._score - (effects @ values)[trait.samples]
            covariates = trait.covariates.plus([Term("other signals")], rest[None])
            trait = replace(trait.shifted(rest), covariates=covariates)
            slope = np.zeros(len(covariates.matrix) - len(fixed))
            fixed = np.insert(fixed, len(fixed) - len(covariates.conditioned_rows), slope)
        return trait, Parameters(nuisance, np.append(fixed, effects)).vector

    # For the regional plots.

    def regional_tests(self, lead: int, near: list[int], window: NDArray) -> NDArray:
        """By the scan's test. Members near the lead or correlated with it are fitted anew."""
        held = self.bearing_on([lead], also=near)
        trait = self._beside([*held, lead])[0].given(self.columns[held])
        try:
            return self._scan_log_p(trait, held, window)
        except SeparationError:  # The other signals leave nothing to explain.
            return np.full(len(window), np.nan)

    def _scan_log_p(self, trait: Trait, held: list[int], variants: NDArray) -> NDArray:
        (sums,) = scan(self.problem.narrowed(trait, variants), self.problem.options, Journal())
        return p_values(sums)
