"""scan --interaction and --coding genotypic: each variant's count, and a second term beside it.

`stats.two_terms` has the notation. Under a mixed model s is Py, and XPX' takes the place of A.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.errors import InputError, some, suggest
from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.missing import among_called
from snpsel.methods.mixed.covariance import Weighting
from snpsel.methods.mixed.exact import Exact
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.mixed.solver import ROUGH
from snpsel.methods.mixed.tests import MixedTest
from snpsel.methods.relatedness.components import PANEL
from snpsel.methods.relatedness.markers import evenly
from snpsel.methods.scan.associations import Associations, Remark
from snpsel.methods.scan.scores import Skip
from snpsel.parallel.workers import spans
from snpsel.stats import two_terms
from snpsel.stats.fit import first_guess, fit
from snpsel.stats.tails import chi2_log_p, t_log_p
from snpsel.stats.two_terms import LEAST_LEFT, Effects, Sums, inverse, rescaled

AT_ONCE = 2**18  # Variants x samples, in one task of a thread.
SOLVED_AT_ONCE = 2**21
LONG_STEP = 0.05  # In log odds. Where Newton's first step moves carriers further, it is refitted.
FEW_CARRIERS = 30  # A robust variance from fewer is itself in doubt, and they count as its df.
DOUBTFUL = np.log(1e-3)  # The log P from which a large cohort's XPX' is solved for.
FREQUENCY_BANDS = (0.1, 0.4)  # Of the minor count's mean. XPX' is calibrated within each.

# From some variants' values, (variants, samples) with NaN where missing, to their second terms.
Second = Callable[[NDArray, Trait], NDArray]


class Interactions(NamedTuple):
    """Arrays are (variants,)."""

    beta: NDArray  # For each copy of A1 and each unit of the covariate.
    se: NDArray
    log_p: NDArray
    joint_log_p: NDArray


class _Tests(NamedTuple):
    effects: Effects
    chi2: NDArray  # Of both terms.
    df: NDArray  # Of the variance. Infinity for one that is known.


def covariate_of(trait: Trait, name: str) -> int:
    """Its place among the trait's terms."""
    terms = trait.covariates.terms
    found = [k for k, term in enumerate(terms) if term.name.lower() == name.lower()]
    if not found:
        raise InputError(
            f"--interaction {name} is not among the covariates of {trait.name}. Give it with "
            f"--covar and --covar-name. {suggest(name, [term.name for term in terms])}"
        )
    if found[1:]:
        levels = trait.covariates.levels.get(terms[found[0]].name, [])
        raise InputError(
            f"--interaction takes a number or two categories, and {name} has more: {some(levels)}. "
            "Code one against the rest."
        )
    return found[0]


def interactions(
    result: Associations, name: str, model: MixedModel | None, journal: Journal
) -> Interactions:
    """The product of each tested variant with a covariate. A linear trait's errors are robust."""
    trait = result.scan.trait
    place = covariate_of(trait, name)
    values = np.zeros(result.scan.columns.features.n)
    values[trait.samples] = trait.covariates.matrix[1 + place]

    def product(g: NDArray, own: Trait) -> NDArray:
        return _centred(g) * values[own.samples]

    effects, chi2, df = _test(result, product, trait.family.quadratic, model, journal)
    unit = trait.covariates.sd[place]
    beta, se = effects.beta[:, 1] / unit, np.sqrt(effects.covariance[:, 1, 1]) / unit
    has_df = np.isfinite(df)
    log_p = np.where(
        has_df, t_log_p(beta / se, np.where(has_df, df, 1)), chi2_log_p((beta / se) ** 2)
    )
    return Interactions(beta, se, log_p, _two_df_log_p(chi2, df))


def genotypic(
    result: Associations, one_df: list[Associations], model: MixedModel | None, journal: Journal
) -> Associations:
    """The test of any difference between the three genotypes. It has no one effect.

    `one_df` are the dominant and the recessive scan. Where the saddlepoint raises a linear
    trait's P in one of those or in the additive one, this P is raised by the same factor.
    """
    skipped = result.skipped.copy()
    for each in one_df:  # A genotype is too rare.
        skipped[(skipped == Skip.NONE) & np.isin(each.skipped, (Skip.MAC, Skip.MONOMORPHIC))] = (
            Skip.MAC
        )

    def dominance(g: NDArray, _: Trait) -> NDArray:
        return _centred(1 - np.abs(g - 1))

    _, chi2, df = _test(replace(result, skipped=skipped), dominance, False, model, journal, True)
    log_p = _two_df_log_p(chi2, df)
    remarks = result.remarks & Remark.CALLED_ONLY.value * (model is None)
    if result.scan.trait.family.quadratic:
        plain = [
            t_log_p(each.statistic, max(each.scan.null.residual_df - 1, 1))
            for each in (result, *one_df)
        ]
        excess = [
            np.where(each.remarks & Remark.SPA, each.log_p - own, 0)
            for each, own in zip((result, *one_df), plain, strict=True)
        ]
        log_p = np.minimum(log_p + np.max(excess, axis=0).clip(0), 0)
        remarks[np.max(excess, axis=0) > 0] |= Remark.SPA.value
    skipped[(skipped == Skip.NONE) & np.isnan(log_p)] = Skip.COLLINEAR
    nothing = np.full(len(chi2), np.nan)
    return replace(
        result,
        beta=nothing,
        se=nothing,
        statistic=chi2,
        log_p=log_p,
        remarks=remarks,
        skipped=skipped,
    )


def _centred(values: NDArray) -> NDArray:
    """With the mean, which is then 0, where one is missing."""
    return np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True), copy=False)


def _two_df_log_p(chi2: NDArray, df: NDArray) -> NDArray:
    """Of F = chi2 / 2, on 2 and `df` degrees of freedom."""
    finite = np.where(np.isfinite(df), df, 1)
    return np.where(np.isfinite(df), -finite / 2 * np.log1p(chi2 / finite), -chi2 / 2)


def _test(
    result: Associations,
    second: Second,
    is_robust: bool,
    model: MixedModel | None,
    journal: Journal,
    by_ratio: bool = False,
) -> _Tests:
    """For all of a scan's variants, with NaN for those that it skipped.

    `by_ratio` is for a refitted variant's chi-squared to be the likelihood ratio's, and not Wald's.
    """
    scan = result.scan
    trait, workers = scan.trait, scan.columns.features.workers
    if model:
        trait = model.trait
    tested = np.flatnonzero(result.skipped == Skip.NONE)
    apart = (
        result.remarks & Remark.CALLED_ONLY > 0 if model is None else np.zeros(len(result.n), bool)
    )
    terms = _Terms(trait, second, is_robust, by_ratio)
    found = np.full((len(result.n), _Terms.WIDTH), np.nan)

    def some_of(task: tuple[Columns, NDArray]) -> NDArray:
        columns, at = task
        own = terms.table(columns, model, model.folds[scan.columns.rows[at]] if model else at)
        for k in np.flatnonzero(apart[at]):  # The mean cannot stand in for its missing calls.
            rows = [int(scan.columns.rows[at[k]]), *scan.leaks.get(int(at[k]), [])]
            called = among_called(trait, rows, scan.columns.features)
            on_called = called and _Terms(called, second, is_robust, by_ratio)
            own[k] = on_called.table(columns[[k]], None, at[[k]]) if on_called else np.nan
        return own

    own = workers.comm.own(tested)
    tables = [found[:0]]
    step = max(1, AT_ONCE // len(trait.y))
    for part, view, rows in scan.columns.features.views(scan.columns.rows[own]):
        columns = Columns(view, rows, scan.columns.summary.at(own[part]))
        tables += workers.map(some_of, [(columns[s], own[part][s]) for s in spans(len(rows), step)])
        journal.progress("Testing two terms", part.stop, len(own))
    found[tested] = workers.comm.join(np.vstack(tables))
    parts = _Terms.unpacked(found)
    information = parts.information
    if model and model.stored.h2:
        information = _with_solves(parts, terms, scan.columns, model, journal)
    return terms.finished(parts, information)


class _Parts(NamedTuple):
    sums: Sums
    information: NDArray  # A, or the approximate XPX'.
    first_step: NDArray  # (variants, 2): the effects by it, without a mixed model.
    refitted: Effects  # Likewise, but by maximum likelihood where that differs.
    ratio: NDArray  # (variants,): the chi-squared that is wanted of that fit, over Wald's.
    df: NDArray  # Of the covariates' model.
    unit: NDArray  # Of the residuals.


class _Terms:
    """One trait's tests."""

    WIDTH = 26  # The numbers in a variant's `_Parts`.

    def __init__(self, trait: Trait, second: Second, is_robust: bool, by_ratio: bool) -> None:
        self.trait, self.second, self.by_ratio = trait, second, by_ratio
        self.weighting = weighting = Weighting.of(trait)
        self.leverage = np.square(weighting.basis).sum(axis=0) if is_robust else None
        self.unit = np.sqrt(weighting.dispersion(weighting.yy))
        start = first_guess(trait.family, trait.y, len(trait.covariates.matrix))
        self.null = fit(trait.family, trait.design(), start)

    def of(self, columns: Columns) -> tuple[NDArray, NDArray, NDArray]:
        """The terms, (variants, 2, samples), plain and weighted; and their squares before that."""
        raw = columns.summary._replace(mean=np.zeros(len(columns)), sd=np.ones(len(columns)))
        g = replace(columns, summary=raw).decoder(np.nan)(slice(0, columns.features.n))
        g = g.take(self.trait.samples, axis=1)
        plain = np.stack([_centred(g), self.second(g, self.trait)], axis=1)
        x = (plain * self.weighting.root).reshape(-1, g.shape[1])
        totals = np.einsum("vi,vi->v", x, x).reshape(-1, 2)
        return plain, self.weighting.project(x).reshape(plain.shape), totals

    def table(self, columns: Columns, model: MixedModel | None, folds: NDArray) -> NDArray:
        """(variants, WIDTH): their `_Parts`, side by side."""
        weighting = self.weighting
        plain, x, totals = self.of(columns)
        s, unit = weighting.y / self.unit, np.full(len(x), self.unit)
        sums = two_terms.sums(x, totals, s, self.leverage, weighting.df)
        first = Effects((inverse(sums.gram) @ sums.score[..., None])[..., 0], inverse(sums.gram))
        refitted, ratio = self._refitted(plain, first)
        information = sums.gram.copy()
        for fold in np.unique(folds).tolist() if model else []:
            assert model
            at, test = folds == fold, MixedTest.of(model, fold)
            unit[at] = np.sqrt(test.dispersion)
            s = test.solved / unit[at][0]
            own = two_terms.sums(x[at], totals[at], s, self.leverage, weighting.df)
            sums.score[at], sums.spread[at] = own.score, own.spread
            along = x[at] @ model.approximation.directions.T
            excess = along @ model.approximation.excess(fold) @ along.swapaxes(1, 2)
            information[at] = model.approximation.ratio * own.gram + excess
        parts = (
            *sums,
            information,
            first.beta,
            *refitted,
            ratio,
            np.full(len(x), weighting.df),
            unit,
        )
        return np.hstack([each.reshape(len(x), -1) for each in parts])

    @staticmethod
    def unpacked(table: NDArray) -> _Parts:
        def take(*shape: int) -> NDArray:
            nonlocal table
            first, table = np.split(table, [int(np.prod(shape))], axis=1)
            return first.reshape(-1, *shape)

        sums = Sums(take(2), take(2, 2), take(2, 2), take())
        return _Parts(
            sums, take(2, 2), take(2), Effects(take(2), take(2, 2)), take(), take(), take()
        )

    def _refitted(self, plain: NDArray, first: Effects) -> tuple[Effects, NDArray]:
        """By maximum likelihood, where the first step is long. A fit that fails gives NaN."""
        beta, covariance, ratio = first.beta.copy(), first.covariance.copy(), np.ones(len(plain))
        if self.trait.family.quadratic:
            return first, ratio
        moves = np.square((beta[:, None] @ plain)[:, 0])
        weight = self.weighting.root**2
        for k in np.flatnonzero(moves**2 @ weight > LONG_STEP**2 * (moves @ weight)):
            start = np.append(self.null.parameters, [0, 0])
            full = fit(self.trait.family, self.trait.design(plain[k]), start)
            beta[k] = full.coefficients[-2:] * self.unit**-1 if full.converged else np.nan
            covariance[k] = full.covariance[-2:, -2:]
            if self.by_ratio:
                wald = Effects(beta[[k]], covariance[[k]]).chi2[0]
                ratio[k] = 2 * max(full.loglik - self.null.loglik, 0) / self.unit**2 / wald
        return Effects(beta, covariance), ratio

    def finished(self, parts: _Parts, information: NDArray) -> _Tests:
        """A refit moves the effects, and scales their errors, as much as without a mixed model."""
        sums, df = parts.sums, parts.df - 2
        covariance = inverse(information)
        beta = (covariance @ sums.score[..., None])[..., 0]
        if not self.trait.family.quadratic:
            beta += parts.refitted.beta - parts.first_step
            covariance = inverse(
                rescaled(inverse(parts.refitted.covariance), sums.gram, information)
            )
            df = np.full(len(df), np.inf)
        elif self.leverage is None:
            explained = (beta * sums.score).sum(axis=1)
            covariance *= (np.maximum(parts.df - explained, LEAST_LEFT) / df)[:, None, None]
        else:
            covariance = covariance @ rescaled(sums.spread, sums.gram, information) @ covariance
            df = np.where(sums.carriers < FEW_CARRIERS, sums.carriers, df)
        unit = parts.unit[:, None]
        effects = Effects(beta * unit, covariance * np.square(unit)[..., None])
        return _Tests(effects, effects.chi2 * parts.ratio, df)


def _with_solves(
    parts: _Parts, terms: _Terms, columns: Columns, model: MixedModel, journal: Journal
) -> NDArray:
    """XPX' of each variant. In a large cohort the approximation serves, but for the strongest.

    It is calibrated anew, as relatives share a second term less than they do a count.
    """
    if not model.can_solve:
        raise InputError(
            "This test needs the variants that --null was fitted to. Give them with --grm-bfile."
        )
    information = parts.information.copy()
    tested = np.flatnonzero(~np.isnan(information[:, 0, 0]))
    n = len(model.trait.y)

    def solve_for(variants: NDArray) -> None:
        for at in (variants[span] for span in spans(len(variants), max(SOLVED_AT_ONCE // n, 1))):
            x = terms.of(columns[at])[1]
            folds = model.folds[columns.rows[at]].repeat(2)
            solved = model.solve(x.reshape(-1, n), folds, "Solving for variants", ROUGH)
            products = x @ solved.reshape(x.shape).swapaxes(1, 2)
            information[at] = (products + products.swapaxes(1, 2)) / 2

    if model.algebra is Exact:
        solve_for(tested)
        return information
    mean = columns.summary.mean
    bands = np.digitize(np.minimum(mean, 2 - mean), FREQUENCY_BANDS)
    for members in (tested[bands[tested] == band] for band in np.unique(bands[tested])):
        solve_for(solved := members[evenly(len(members), PANEL)])
        first, second = np.mean(
            _pivots(information[solved]) / _pivots(parts.information[solved]), 0
        )
        rest = np.setdiff1d(members, solved)
        left = _pivots(information[rest])[:, 1]
        information[rest] *= first
        information[rest, 1, 1] += (second - first) * left
    effects, chi2, _ = terms.finished(parts, information)
    alone = chi2_log_p(effects.beta[:, 1] ** 2 / effects.covariance[:, 1, 1])
    log_p = np.minimum(alone, -chi2 / 2)
    wanted = np.argsort(log_p, kind="stable")[: np.count_nonzero(log_p < DOUBTFUL)]
    most = int(model.algebra.most_solves(n, model.stored.marker_count)) // 2
    solve_for(np.sort(wanted[:most]))
    if len(wanted) > most:
        journal.note(
            f"For {len(wanted) - most:,} of the weaker hits of {model.trait.name}, the variance of "
            "the two terms is approximate."
        )
    return information


def _pivots(matrices: NDArray) -> NDArray:
    """(variants, 2): the first term's information, and the second's given the first."""
    (a, b), (_, d) = matrices.transpose(1, 2, 0)
    return np.column_stack([a, d - b * b / a])
