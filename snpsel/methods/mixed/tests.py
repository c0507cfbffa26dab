"""The mixed model's score test: z = g'Py / sqrt(sigma^2 g'Pg). `covariance` has the notation.

It is built on the plain scan, so that missing calls, thin tails and large effects get the same
care. Py / ratio is like the plain residuals less a *polygenic* part, which the other chromosomes
predict. With that part taken out, a variant can be tested on any subset of the samples.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import Features
from snpsel.genotypes.sums import SampleVectors
from snpsel.journal import Journal
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.scan.associations import Associations, Remark, score_tests
from snpsel.methods.scan.follow_up import on_usable_samples, rescan
from snpsel.methods.scan.refits import HIT, refit
from snpsel.methods.scan.scores import Scan, scan
from snpsel.methods.scan.tails import correct_tails
from snpsel.options.common import CohortOptions
from snpsel.stats.families.family import TINY
from snpsel.stats.fit import Fit, Residuals, fit
from snpsel.stats.saddlepoint import LEAST_RISK
from snpsel.stats.shape import PowerSums, ResidualShape, matters

CLUSTERED = np.log(0.05)  # The log p below which a rare allele's cases are looked into.

Factors = Callable[[NDArray], NDArray | float]  # From rows to their true g'Pg over the approximate.


@dataclass(frozen=True)
class MixedTest:
    """For variants of one fold. Vectors are given any variants that are held as covariates."""

    model: MixedModel
    fold: int
    y: NDArray
    solved: NDArray  # Py
    dispersion: float  # sigma^2

    @classmethod
    def of(cls, model: MixedModel, fold: int) -> "MixedTest":
        """Given no variant."""
        weighting = model.weighting
        solved = model.stored.solved[fold]
        own = model.stored.dispersions
        dispersion = own[fold] if len(own) else weighting.dispersion(weighting.y @ solved)
        return cls(model, fold, weighting.y, solved, float(dispersion))

    @cached_property
    def polygenic(self) -> NDArray:
        """(samples,), on the scale of y - mu."""
        return self.model.weighting.root * (self.y - self.solved / self.model.stored.ratio)

    def vectors(self, trait: Trait, null: Fit, features: Features) -> SampleVectors:
        """Their products with g are g'Py / ratio and Qg, on this trait's samples."""
        places = self._places(trait)
        _, null, residuals, r = _less_polygenic(trait, null, self.polygenic[places])
        directions = (
            np.sqrt(residuals.expected_weight()) * self.model.approximation.directions[:, places]
        )
        vectors = _off_covariates(np.vstack([r, directions]), null, residuals)
        return SampleVectors(np.zeros(features.n), features.spread(vectors, trait.samples))

    def _places(self, trait: Trait) -> NDArray:
        return np.searchsorted(self.model.trait.samples, trait.samples)

    def run(
        self,
        scan: Scan,
        products: NDArray,
        factors: Factors,
        spa: bool = True,
        hit: float = HIT,
    ) -> Associations:
        """The results for the variants of a plain scan, with their `products` on all samples.

        With a binary trait, those whose log p is under `hit` get a logistic fit of their own.
        """

        def results(part: Scan, journal: Journal) -> Associations:
            if len(part.trait.y) == len(scan.trait.y):
                own = products[np.searchsorted(scan.columns.rows, part.columns.rows)]
            else:
                vectors = self.vectors(part.trait, part.null, part.columns.features)
                own = part.columns.score_sums(vectors)[0, :, 1:]
            result = _first_look(*self._sums(part, own, factors))
            is_hit = result.log_p < hit
            if spa:
                result = self._allow_for_clusters(correct_tails(result, "score"), part)
            is_hit |= result.log_p < hit
            if is_hit.any() and not part.trait.family.quadratic:
                return _refitted(result, part, np.flatnonzero(is_hit))
            return result

        return on_usable_samples(scan, results, Journal())

    def _allow_for_clusters(self, result: Associations, plain: Scan) -> Associations:
        """Raise the P of a rare allele whose cases are each other's relatives.

        The saddlepoint takes cases as independent, but several in one family are far likelier than
        that. Their chance is the product of each one's risk given the relatives *before* it, which
        on average is halfway from its own risk to that given all its relatives. So the allele is
        tested again with those risks, and the larger P stands.
        """
        model = self.model
        doubtful = np.flatnonzero((result.log_p < CLUSTERED) & model.may_cluster(plain))
        if not len(doubtful):
            return result
        weighting = model.weighting
        # What all relatives predict of y_i is y_i - (Py)_i / P_ii.
        diagonal = 1 + weighting.shared**2 * (model.stored.unshared_ratio - 1)
        predicted = weighting.root * (self.y - self.solved / diagonal)
        risk = np.clip(special.expit(plain.eta), LEAST_RISK, 1 - LEAST_RISK)
        halfway = np.clip(risk + predicted[self._places(plain.trait)] / 2, risk / 2, (1 + risk) / 2)
        trait = plain.trait.shifted(special.logit(halfway) - special.logit(risk))
        again = correct_tails(score_tests(rescan(trait, plain.columns[doubtful])), "score")
        is_raised = matters(again.log_p - result.log_p[doubtful], result.log_p[doubtful])
        result.log_p[doubtful[is_raised]] = again.log_p[is_raised]
        result.remarks[doubtful[is_raised]] |= Remark.SPA.value
        return result

    def rough_information(self, variance: NDArray, products: NDArray) -> NDArray:
        """The approximate g'Pg, from the plain scan's V and the products with `vectors`."""
        approximation = self.model.approximation
        along = products[:, 1:]  # Qg
        excess = (along @ approximation.excess(self.fold) * along).sum(axis=1)
        return np.maximum(approximation.ratio * variance + excess, TINY)

    def _sums(self, plain: Scan, products: NDArray, factors: Factors) -> tuple[Scan, float]:
        """The scan with U / sigma for its scores and g'Pg for its variances; and sigma."""
        approximation = self.model.approximation
        polygenic = self.polygenic[self._places(plain.trait)]
        trait, null, residuals, r = _less_polygenic(plain.trait, plain.null, polygenic)
        scan = replace(plain, trait=trait, null=null, shape=_shape(null, residuals))

        score = approximation.ratio * products[:, 0]
        information = self.rough_information(plain.variance, products) * factors(plain.columns.rows)

        dispersion = self.dispersion
        if scan.trait.family.quadratic:  # Some samples may vary more than the rest.
            dispersion *= np.mean((approximation.ratio * r) ** 2) / np.mean(self.solved**2)
        sigma = max(float(np.sqrt(dispersion)), TINY)
        return replace(scan, score=score / sigma, variance=information), sigma


def scan_with_products(
    cohort: Cohort,
    test_of: Callable[[int], MixedTest],
    folds: NDArray,
    options: CohortOptions,
    journal: Journal,
) -> tuple[Scan, NDArray]:
    """The plain scan of the cohort's trait, and from the same pass each variant's products.

    Those are with the `vectors` of its fold's test. `folds` has every row's.
    """
    (trait,) = cohort.traits
    parts = []
    vectors: dict[int, SampleVectors] = {}  # Of the last fold. A chromosome has many blocks.

    def visit(null: Fit, rows: NDArray, columns: Columns) -> None:
        sums = {}
        for fold in np.unique(folds[rows]).tolist():
            if fold not in vectors:
                vectors.clear()
                vectors[fold] = test_of(fold).vectors(trait, null, cohort.features)
            sums[fold] = columns[folds[rows] == fold].score_sums(vectors[fold])[0, :, 1:]
        by_fold = np.argsort(folds[rows], kind="stable")
        parts.append(np.concatenate(list(sums.values()))[np.argsort(by_fold)])

    (plain,) = scan(cohort, options, journal, visit)
    gathered = cohort.features.workers.comm.gather(parts)
    return plain, np.concatenate([part for own in gathered for part in own])


def _less_polygenic(
    trait: Trait, null: Fit, polygenic: NDArray
) -> tuple[Trait, Fit, Residuals, NDArray]:
    """The null model to take tails from, its residuals, and y - mu less the polygenic part.

    A linear trait's tails are those of what is left. A binary one's stay Bernoulli's.
    """
    if not trait.family.quadratic:
        residuals = null.residuals(trait.design().chunk)
        return trait, null, residuals, residuals.score - polygenic
    trait = trait.shifted(polygenic)
    null = fit(trait.family, trait.design(), null.parameters)
    residuals = null.residuals(trait.design().chunk)
    return trait, null, residuals, residuals.score * null.scale


def _shape(null: Fit, residuals: Residuals) -> ResidualShape:
    """With a dispersion of 1, as the scores are already divided by sigma."""
    shape = ResidualShape.of(null, PowerSums.of(residuals.score, residuals.weight))
    return replace(shape, dispersion=1.0)


def _first_look(sums: Scan, sigma: float) -> Associations:
    """The effect U / g'Pg, and z. A linear trait gets t, with sigma^2 given the variant too."""
    family = sums.null.family
    df = max(sums.null.residual_df, 2)
    z = sums.score / np.sqrt(sums.variance)
    statistic = np.sign(z) * family.statistic(z**2, df, df - 1)
    se = sigma / np.sqrt(sums.variance)
    beta = z * se
    se = np.divide(beta, statistic, out=se, where=statistic != 0)
    log_p = family.log_p(statistic, df - 1)
    return replace(score_tests(sums), beta=beta, se=se, statistic=statistic, log_p=log_p)


def _off_covariates(vectors: NDArray, null: Fit, residuals: Residuals) -> NDArray:
    """v - WZ (Z'WZ)^-1 Z'v. Its product with g is that of v with g less its projection on Z."""
    white = vectors @ residuals.x.T @ null.of_columns(null.whitener).T
    return vectors - residuals.mix(white @ null.whitener)


def _refitted(result: Associations, plain: Scan, hits: NDArray) -> Associations:
    """A hit's logistic fit, moved by what the mixed model changes in the first Newton step.

    Where the fit has more information than that step, as with a rare allele, the move is less.
    """
    first = score_tests(plain)
    full = refit(first, hits, Journal())
    beta = result.beta.copy()
    se = result.se.copy()
    ratio = full.se[hits] / first.se[hits]
    beta[hits] = full.beta[hits] + (beta - first.beta)[hits] * np.minimum(ratio**2, 1)
    se[hits] *= ratio
    return replace(result, beta=beta, se=se, remarks=result.remarks | full.remarks)
