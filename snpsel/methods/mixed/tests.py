"""The mixed model's score test: z = g'Py / sqrt(sigma^2 g'Pg). `covariance` has the notation.

It is built on the plain scan, so that missing calls, thin tails and large effects get the same
care. Py / ratio is like the plain residuals less a *polygenic* part, which the other chromosomes
predict. With that part taken out, a variant can be tested on any subset of the samples.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.sums import SampleVectors
from snpsel.journal import Journal
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.scan.associations import Associations, score_tests
from snpsel.methods.scan.follow_up import on_usable_samples
from snpsel.methods.scan.refits import HIT, refit
from snpsel.methods.scan.scores import Scan
from snpsel.methods.scan.tails import correct_tails
from snpsel.stats.families.family import TINY
from snpsel.stats.fit import Fit, Residuals, fit
from snpsel.stats.shape import PowerSums, ResidualShape


@dataclass(frozen=True)
class MixedTest:
    """For variants of one system. Vectors are given any variants that are held as covariates."""

    model: MixedModel
    system: int
    y: NDArray
    solved: NDArray  # Py
    dispersion: float  # sigma^2

    @classmethod
    def of(cls, model: MixedModel, system: int) -> "MixedTest":
        """Given no variant. sigma^2 = y'Py / df."""
        weighting = model.weighting
        solved = model.stored.solved[system]
        return cls(model, system, weighting.y, solved, weighting.y @ solved / weighting.df)

    @cached_property
    def polygenic(self) -> NDArray:
        """(samples,), on the scale of y - mu."""
        return self.model.weighting.root * (self.y - self.solved / self.model.stored.ratio)

    def run(
        self, scan: Scan, exact: dict[int, float], spa: bool = True, refits: bool = True
    ) -> Associations:
        """The results for the variants of a plain scan of the model's trait.

        `exact` has, by row, the true g'Pg over its approximation, for those that were solved for.
        """

        def results(part: Scan, journal: Journal) -> Associations:
            result = _first_look(*self._sums(part, exact))
            is_hit = result.log_p < HIT
            result = correct_tails(result, "score") if spa else result
            if refits and part.trait.is_binary:
                return _refitted(result, part, np.flatnonzero(is_hit | (result.log_p < HIT)))
            return result

        return on_usable_samples(scan, results, Journal())

    def _sums(self, plain: Scan, exact: dict[int, float]) -> tuple[Scan, float]:
        """The scan with U / sigma for its scores and g'Pg for its variances; and sigma."""
        approximation = self.model.approximation
        places = np.searchsorted(self.model.trait.samples, plain.trait.samples)
        scan, residuals, r = self._less_polygenic(plain, self.polygenic[places])
        directions = np.sqrt(residuals.weight) * approximation.directions[:, places]
        vectors = _off_covariates(np.vstack([r, directions]), scan.null, residuals)

        columns = scan.columns
        comm = columns.features.workers.comm
        spread = columns.features.spread(vectors, scan.trait.samples)
        own = columns[comm.own_part(len(columns))]
        sums = comm.join(own.score_sums(SampleVectors(np.zeros(spread.shape[1]), spread))[0])
        score = approximation.ratio * sums[:, 1]
        along = sums[:, 2:]  # Qg
        excess = (along @ approximation.excess(self.system) * along).sum(axis=1)
        information = np.maximum(approximation.ratio * plain.variance + excess, TINY)
        for row, factor in exact.items():
            information[columns.rows == row] *= factor

        dispersion = self.dispersion
        if not scan.trait.is_binary:  # Some samples may vary more than the rest.
            dispersion *= np.mean((approximation.ratio * r) ** 2) / np.mean(self.solved**2)
        sigma = max(float(np.sqrt(dispersion)), TINY)
        return replace(scan, score=score / sigma, variance=information), sigma

    @staticmethod
    def _less_polygenic(scan: Scan, polygenic: NDArray) -> tuple[Scan, Residuals, NDArray]:
        """The null model to take tails from, its residuals, and y - mu less the polygenic part.

        A linear trait's tails are those of what is left. A binary one's stay Bernoulli's.
        """
        if scan.trait.is_binary:
            residuals = scan.null.residuals(scan.trait.design().chunk)
            return scan, residuals, residuals.score - polygenic
        trait = replace(scan.trait, offset=polygenic)
        null = fit(trait.family, trait.design(), scan.null.parameters)
        residuals = null.residuals(trait.design().chunk)
        shape = ResidualShape.of(null, PowerSums.of(residuals.score, residuals.weight))
        scan = replace(scan, trait=trait, null=null, shape=shape)
        return scan, residuals, residuals.score * null.scale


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
    return vectors - residuals.mix(vectors @ residuals.x.T @ null.whitener.T @ null.whitener)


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
