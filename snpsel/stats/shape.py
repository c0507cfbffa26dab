"""What a null model's residuals show of the trait's spread and tails, and so of a test's trust."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.stats.families import LOGISTIC
from snpsel.stats.families.family import TINY
from snpsel.stats.fit import Fit

EVIDENT = 3.0  # Standard errors by which residuals must depart from what the family expects.
LEAST_DISPERSION = 0.03  # A smaller departure from 1 changes no conclusion.
MANY_TERMS = 1.1  # Samples over degrees of freedom, from which a logistic V is too small.
OUTLIER = 1e-3  # The chance that a normal trait has a value so far out.
GENOME_WIDE_Z = 5.5  # A tail that is right out to here is taken to be right.
LEAST_Z = 2.0  # Nearer to the centre the normal tail serves, and the saddlepoint is unstable.
LEAST_EXCESS = 0.05  # In log p, by a generous guess.
FEW_CASES = 5.0  # Expected among the carriers. With more, a binary likelihood ratio is calibrated.
LARGEST_COSH_ARGUMENT = 20  # Far past LEAST_EXCESS, and short of overflow.
# A correction must change log p by both of these: about 10% of p, and 1% of log p itself.
LEAST_CHANGE = 0.1
LEAST_RELATIVE_CHANGE = 0.01


class PowerSums(NamedTuple):
    """Sums over some samples of powers of the score residuals r and their weights w."""

    w: float
    w2: float
    r2: float
    r3: float
    r4: float
    largest: float  # max |r|

    @classmethod
    def of(cls, r: NDArray, w: NDArray) -> "PowerSums":
        r = r.astype(float)
        w = w.astype(float)
        square = r * r
        return cls(w.sum(), w @ w, r @ r, square @ r, square @ square, np.abs(r).max(initial=0))

    @classmethod
    def pooled(cls, parts: list["PowerSums"]) -> "PowerSums":
        return cls(*np.sum(parts, axis=0))._replace(largest=max(part.largest for part in parts))


@dataclass(frozen=True)
class ResidualShape:
    """How far a null model's score residuals are from normal, and from the family's variance."""

    is_binary: bool
    is_of_chances: bool  # Its family models the chances of events or classes, and so always fits.
    is_normal: bool  # A linear trait whose residuals give no reason to doubt the t test.
    dispersion: float  # Their variance over the family's; exactly 1 unless evidently otherwise.
    skew: float  # The size of their third cumulant over their second.
    kurtosis: float  # Their fourth cumulant over their second, or 0 if that is negative.

    @classmethod
    def of(cls, null: Fit, sums: PowerSums) -> "ResidualShape":
        """From the power sums over all the null model's samples.

        The dispersion is sum(r^2) / sum(w) * n / df, with standard error sqrt(2 / df). The skew and
        kurtosis of a normal trait have standard errors sqrt(6 / n) and sqrt(24 / n).

        Cases and controls cannot vary more than their family expects. But each fitted term takes
        its share from V and not from U, as when matched pairs each have one. A dispersion of n / df
        mends that: for pairs it is 2, which gives the conditional score test, McNemar's.
        """
        n = null.n
        family = null.family
        r2 = max(sums.r2, TINY)
        ratio = r2 / sums.w
        skew = abs(sums.r3) / r2
        kurtosis = max(sums.r4 / r2 - 3 * ratio * sums.w2 / sums.w, 0)
        is_normal = (
            family.quadratic
            and skew < EVIDENT * np.sqrt(6 / n)
            and kurtosis < EVIDENT * np.sqrt(24 / n)
            and 2 * n * special.ndtr(-sums.largest) > OUTLIER
        )
        df = max(null.residual_df, 1)
        dispersion = ratio * n / df
        departs = abs(dispersion - 1) > max(LEAST_DISPERSION, EVIDENT * np.sqrt(2 / df))
        departs &= family.has_dispersion
        if family is LOGISTIC:
            dispersion = n / df
            departs = dispersion > MANY_TERMS
        dispersion = dispersion if departs and not family.quadratic else 1.0
        return cls(
            family is LOGISTIC,
            not family.has_dispersion,
            bool(is_normal),
            dispersion,
            skew,
            kurtosis,
        )

    def score_in_doubt(self, z: NDArray, variance: NDArray, max_deviation: NDArray) -> NDArray:
        """Mark the score tests, z = U / sqrt(V), for which the saddlepoint could change p.

        To fourth order the two tails are cosh(k3 z^3 / 6) exp(k4 z^4 / 24) times the normal ones,
        where the cumulants k of z are bounded through the genotype's largest distance from its
        mean, `max_deviation`. The excess is a generous guess at the logarithm of that factor.
        All arrays are (variants,).
        """
        z = np.abs(z) / np.sqrt(self.dispersion)
        if self.is_binary:  # Its tails are known exactly, so they are mended however far out.
            tilt = z * max_deviation / np.sqrt(variance)
            excess = z**2 * tilt / 6 * (self.skew + tilt / 2)
            return (z > LEAST_Z) & matters(excess, z**2 / 2)
        z = np.minimum(z, GENOME_WIDE_Z)
        tilt = z * max_deviation / np.sqrt(self.dispersion * variance)
        third = z**2 * tilt / 6 * self.skew
        fourth = (z * tilt) ** 2 / 24 * self.kurtosis
        excess = np.log(np.cosh(np.minimum(third, LARGEST_COSH_ARGUMENT))) + fourth
        return (z > LEAST_Z) & (excess > LEAST_EXCESS) & (not self.is_normal)

    def likelihood_ratio_in_doubt(
        self, z: NDArray, variance: NDArray, max_deviation: NDArray
    ) -> NDArray:
        """Mark the likelihood-ratio tests whose p the saddlepoint should check.

        For cases or events, V / max_deviation^2 is about those expected among the carriers. For
        a measurement the test relies on the family's tails, and is in doubt where the score's is.
        """
        if self.is_of_chances:
            return (np.abs(z) > LEAST_Z) & (variance < FEW_CASES * max_deviation**2)
        return self.score_in_doubt(z, variance, max_deviation)


def matters(change: NDArray, log_p: NDArray) -> NDArray:
    """Mark the changes in log p that are large enough to be worth making."""
    return change > np.maximum(LEAST_CHANGE, LEAST_RELATIVE_CHANGE * np.abs(log_p))
