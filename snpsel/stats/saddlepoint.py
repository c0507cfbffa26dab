"""Saddlepoint (SPA) tails of the score U = sum(g * r), for any family.

With a rare allele U is a sum of few residuals, so their skew shows and its tail is not normal. U's
cumulant function is K(t) = sum over samples of K_i(g_i t), where g is the genotype less its
projection on the null model and K_i is that of sample i's residual.

Samples with nearly the same fitted mean and spread form a *stratum*, and share one K_i. Those
of a stratum with nearly the same g form a *cell*, so the cost does not grow with the cohort.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.kernels import saddlepoint
from snpsel.stats.binary import LEAST_RANGE, nearest_step, risk_bins
from snpsel.stats.families import LOGISTIC, Family
from snpsel.stats.families.family import TINY
from snpsel.stats.shape import GENOME_WIDE_Z, matters
from snpsel.stats.tails import chi2_critical, chi2_log_p

ETA_STEPS = 8  # Strata of the fitted mean, where residuals' distribution is taken from the data.
LEAST_STRATUM = 200  # Samples. Fewer would say too little of a distribution.
SPREAD_STEPS = 4  # Strata of the fitted spread, each split again by the mean.
LEAST_GROUP = 30  # Samples that are kept apart for their spread, though they say little.
SPREAD_ALPHA = 1e-6  # The level at which the covariates are taken to predict the spread.
# For each unit of asinh(value / sd). Rounding to them loses 0.1% and 0.5% of the variance.
RESIDUAL_LEVELS = 8
GENOTYPE_LEVELS = 4
LARGE_SHARE = 0.05  # Of a linear trait's variance.
MANY_CARRIERS = 20
AT_THE_END = 1 - 1e-6  # Of the largest possible score. From here on there is no saddlepoint.
LEAST_RISK = 1e-12  # Keeps both outcomes possible in every stratum of a binary trait.
LEAST_W_SQUARED = 1e-12  # Barndorff-Nielsen's formula divides by w, which is 0 at the centre.


class Tails(NamedTuple):
    """Log probabilities of a score as far out as the observed one, on its side and on the other."""

    near: NDArray
    far: NDArray

    @property
    def both(self) -> NDArray:
        """The two-sided log p of the score test."""
        with np.errstate(invalid="ignore"):  # NaN stays NaN.
            return np.minimum(np.logaddexp(self.near, self.far), 0)

    @property
    def likelihood_ratio(self) -> NDArray:
        """A check on a likelihood-ratio test, which gives each side half of its level."""
        return np.minimum(self.both, self.near + np.log(2))


@dataclass(frozen=True)
class Strata:
    """The null distribution of each sample's score residual."""

    labels: NDArray  # (samples,): each one's stratum.
    support: NDArray  # (strata, values): the values that a residual can take.
    chance: NDArray  # (strata, values): their probabilities, with zeros as padding.
    weight: NDArray  # (strata,): the variance that the family expects.
    is_estimated: bool  # From the observed residuals, rather than known from the family.

    @classmethod
    def of(
        cls, family: Family, y: NDArray, covariates: NDArray, eta: NDArray, r: NDArray, w: NDArray
    ) -> "Strata":
        """From the linear predictor, score residuals and weights of a null model, all (samples,).

        The `covariates` are (columns, samples).

        A binary trait's residual is Bernoulli. Any other is a draw from the residuals of its
        stratum, as in SPACox, which holds whether or not the family fits.
        """
        if family is LOGISTIC:
            return cls._bernoulli(risk_bins(y, eta), eta)
        spread = _fitted_spread(covariates, np.abs(r) / np.sqrt(w + TINY))
        return cls._empirical(_strata(eta, spread), r, w)

    @classmethod
    def _bernoulli(cls, labels: NDArray, eta: NDArray) -> "Strata":
        """With p the stratum's mean risk, a residual is 1 - p with probability p, and else -p."""
        risk = np.clip(_means(labels, special.expit(eta)), LEAST_RISK, 1 - LEAST_RISK)[:, None]
        support = np.hstack([-risk, 1 - risk])
        chance = np.hstack([1 - risk, risk])
        return cls(labels, support, chance, (risk * (1 - risk))[:, 0], is_estimated=False)

    @classmethod
    def _empirical(cls, labels: NDArray, r: NDArray, w: NDArray) -> "Strata":
        """Each stratum's residuals: centred, rounded, and scaled back to their mean square."""
        support, count = _rounded(r - _means(labels, r)[labels], labels, RESIDUAL_LEVELS)
        chance = count / count.sum(axis=1, keepdims=True)
        rounded_variance = np.maximum((chance * support**2).sum(axis=1), TINY)
        support *= np.sqrt(_means(labels, r**2) / rounded_variance)[:, None]
        return cls(labels, support, chance, _means(labels, w), is_estimated=True)

    def tails(self, z: NDArray, x: NDArray, stratum: NDArray, count: NDArray) -> Tails:
        """The saddlepoint tails of z = U / sqrt(V), (variants,), with V as the family has it.

        The genotype `x` and the `count` of each cell are (variants, cells); `stratum` is (cells,).

        Estimated distributions say little of the farthest tail. So a score beyond the genome-wide
        level gets NaN if the normal tail is right at that level.
        """
        tails = self._tails(z, x, stratum, count)
        beyond = np.flatnonzero((np.abs(z) > GENOME_WIDE_Z) & self.is_estimated)
        if len(beyond):
            at_level = np.sign(z[beyond]) * GENOME_WIDE_Z
            normal = chi2_log_p(at_level**2)
            change = self._tails(at_level, x[beyond], stratum, count[beyond]).both - normal
            tails.near[beyond[~matters(change, normal)]] = np.nan
        return tails

    def _tails(self, z: NDArray, x: NDArray, stratum: NDArray, count: NDArray) -> Tails:
        """Centre x, and scale it so that S = sum(x * r) has variance 1 and is observed above 0."""
        weight = count * self.weight[stratum]
        x = x - (weight * x).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
        residual_variance = (self.chance * self.support**2).sum(axis=1)
        variance = np.maximum((count * residual_variance[stratum] * x**2).sum(axis=1), TINY)
        score = np.abs(z) * np.sqrt((weight * x**2).sum(axis=1) / variance)
        x = x * (np.sign(z) / np.sqrt(variance))[:, None]
        near = self._upper_tail(score, x, stratum, count, is_observed=True)
        far = self._upper_tail(score, -x, stratum, count, is_observed=False)
        return Tails(near, far)

    def tails_by_sample(self, z: float, adjusted: NDArray) -> Tails:
        """For one variant, from its genotypes less their projection on the model, (samples,)."""
        x, count = _rounded(adjusted, self.labels, GENOTYPE_LEVELS)
        stratum = np.arange(len(x)).repeat(x.shape[1])
        return self.tails(np.array([z]), x.reshape(1, -1), stratum, count.reshape(1, -1))

    def _upper_tail(
        self, score: NDArray, x: NDArray, stratum: NDArray, count: NDArray, is_observed: bool
    ) -> NDArray:
        """Barndorff-Nielsen's formula: P(S > s) = 1 - Phi(w + log(v / w) / w).

        Here K'(t) = s, w = sqrt(2 (ts - K(t))) and v = t sqrt(K''(t)). Near the end of the range of
        S that fails, and Chernoff's bound exp(-w^2 / 2) takes over. At the end or past it, a score
        that `is_observed` gets the probability of the most extreme outcome, and any other gets 0.

        Returns log P, (variants,).
        """
        log_chance = np.full(self.chance.shape, saddlepoint.NEVER)
        np.log(self.chance, out=log_chance, where=self.chance > 0)
        highest = np.where(self.chance > 0, self.support, -np.inf).argmax(axis=1)
        lowest = np.where(self.chance > 0, self.support, np.inf).argmin(axis=1)
        extreme = np.where(x > 0, highest[stratum], lowest[stratum])
        inside = score < AT_THE_END * (count * x * self.support[stratum, extreme]).sum(axis=1)
        at_the_end = (count * (x != 0) * log_chance[stratum, extreme]).sum(axis=1)
        log_p = at_the_end if is_observed else np.full(len(score), -np.inf)

        solved = np.empty((np.count_nonzero(inside), 3))
        saddlepoint.solve(
            score[inside],
            x[inside],
            stratum.astype(np.intp),
            count[inside].astype(float),
            self.support,
            log_chance,
            solved,
        )
        t, cumulant, curvature = solved.T  # t, K(t) and K''(t)
        w = np.sqrt(np.maximum(2 * (t * score[inside] - cumulant), LEAST_W_SQUARED))
        v = np.maximum(t * np.sqrt(curvature), TINY)
        log_p[inside] = np.minimum(special.log_ndtr(-(w + np.log(v / w) / w)), -(w**2) / 2)
        return log_p


def is_large_and_common(z: NDArray, max_deviation: NDArray, n: int) -> NDArray:
    """Mark the variants whose own effect on a linear trait would bend its estimated tails."""
    is_large = np.square(z) > max(GENOME_WIDE_Z**2, LARGE_SHARE * n)
    return is_large & (np.square(max_deviation) < n / MANY_CARRIERS)


def without_own_effect(g: NDArray, r: NDArray) -> tuple[float, NDArray]:
    """For such a variant g, less its projection on the model: a z, and the residuals beside it.

    The null's residuals r hold the variant's effect, which would pass for skew of the noise. And
    z^2 = n R^2 falls short of the t test where R^2 is large, so z is the likelihood ratio's root.
    With many carriers, taking the effect out hides no outlier.
    """
    left = r - g * (g @ r) / (g @ g)
    squares = max(left @ left, TINY)
    z = np.sign(g @ r) * np.sqrt(len(r) * np.log(r @ r / squares))
    return float(z), left * np.sqrt(len(r) / squares)


def _means(labels: NDArray, values: NDArray) -> NDArray:
    return np.bincount(labels, values) / np.bincount(labels)


def _fitted_spread(covariates: NDArray, size: NDArray) -> NDArray | None:
    """The least-squares fit of the residuals' `size`, (samples,), on the covariates.

    None unless n R^2 is significant, as chi-squared on the covariates other than the intercept.
    """
    if len(covariates) == 1:
        return None
    fitted = np.linalg.lstsq(covariates @ covariates.T, covariates @ size)[0] @ covariates
    critical = chi2_critical(SPREAD_ALPHA, len(covariates) - 1)
    is_evident = len(size) * fitted.var() > size.var() * critical
    return fitted if is_evident else None


def _strata(eta: NDArray, spread: NDArray | None) -> NDArray:
    """Each sample's stratum: a band of eta, within a band of the fitted spread if there is one."""
    if spread is None:
        return _bands(eta, ETA_STEPS, LEAST_STRATUM)
    groups = _bands(spread, SPREAD_STEPS, LEAST_GROUP)
    labels = np.empty(len(eta), np.intp)
    count = 0
    for group in range(groups.max() + 1):
        members = groups == group
        labels[members] = count + _bands(eta[members], ETA_STEPS // 2, LEAST_STRATUM)
        count = labels[members].max() + 1
    return labels


def _bands(values: NDArray, most: int, least: int) -> NDArray:
    """Each value's band, of up to `most` equal steps. One of under `least` joins its neighbour."""
    if len(values) < 2 * least:
        return np.zeros(len(values), np.intp)
    low, high = np.sort(values)[[least - 1, -least]]
    position = (np.clip(values, low, high) - low) / max(high - low, LEAST_RANGE)
    steps = nearest_step(position * (most - 1))
    band_of_step = []
    band = 0
    size = 0
    remaining = len(values)
    for count in np.bincount(steps):
        band_of_step.append(band)
        size += count
        remaining -= count
        if min(size, remaining) >= least:
            band += 1
            size = 0
    return np.array(band_of_step)[steps]


def _rounded(values: NDArray, labels: NDArray, levels: int) -> tuple[NDArray, NDArray]:
    """Group each stratum's values, at so many `levels` for each unit of asinh(value / sd).

    Returns the groups' means and counts, both (strata, groups).
    """
    sd = max(np.sqrt(np.mean(values**2)), TINY)
    level = np.rint(levels * np.arcsinh(values / sd)).astype(np.intp)
    level -= level.min()
    shape = labels.max() + 1, level.max() + 1
    cell = labels * shape[1] + level
    count = np.bincount(cell, minlength=shape[0] * shape[1])
    mean = np.bincount(cell, values, len(count)) / np.maximum(count, 1)
    return mean.reshape(shape), count.reshape(shape)
