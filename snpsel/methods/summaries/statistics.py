"""Each row's z and N, from whichever of P, a statistic and a standard error its file has."""

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.harmonising import (
    Ledger,
    Reason,
)
from snpsel.cohort.quality import Alleles
from snpsel.errors import InputError, some
from snpsel.io.formats.sumstats import SummaryRows
from snpsel.io.variants import names_of
from snpsel.journal import Journal

FEWEST_SAMPLES = 10  # In a variant's test.
NEARLY_ALL = 0.8  # Of the samples. Without a column of N, a variant with more counts as in all.
AGREEMENT = 1e-3  # Of two z, as a fraction.


def z_and_n(
    rows: SummaryRows, family: str, given_n: float | None
) -> tuple[NDArray, NDArray, NDArray]:
    """Each row's z, its z before any correction of the tail, and its N.

    P comes first. But if a file's P mostly agree with its statistics to the last digits, one that
    is weaker has been corrected, as by a saddlepoint. Only uncorrected z follow each other by r.
    """
    tests = rows.tests
    n = np.where(np.isnan(tests.n), given_n or np.nan, tests.n.astype(float))
    n[n < FEWEST_SAMPLES] = np.nan
    plain = t = tests.statistic
    if family == "linear":
        plain = np.sign(t) * np.sqrt(n * np.log1p(t**2 / n))
    z = np.where(np.isnan(tests.z_of_p), plain, tests.z_of_p)
    middling = np.flatnonzero((np.abs(plain) > 1) & (np.abs(plain) < 2))
    gaps, files = np.abs(z[middling] / plain[middling] - 1), rows.file[middling]
    precise = [file for file in np.unique(files) if np.median(gaps[files == file]) < AGREEMENT]
    is_corrected = np.isin(rows.file, precise) & (np.abs(plain) > np.abs(z) * (1 + AGREEMENT))
    return z, np.where(is_corrected, np.copysign(plain, z), z), n


def leave_out_untested(ledger: Ledger, n: NDArray, journal: Journal) -> None:
    name = ledger.rows.name
    ledger.leave_out(~ledger.rows.tests.is_additive, Reason.OTHER_TEST)
    ledger.leave_out(np.isnan(ledger.z + n), Reason.NO_TEST)
    if not len(ledger.kept):
        raise InputError(f"{name} has no row with both a test and a sample size.")
    if len(huge := np.flatnonzero((ledger.z**2 > n) & (ledger.reason == Reason.NONE))):
        journal.warn(
            f"By its P and N in {name}, one variant explains most of the trait: "
            f"{some(names_of(ledger.rows.variants, huge))}. If none does, N is too small."
        )


def sample_sizes(
    ledger: Ledger, rows: NDArray, n: NDArray, panel: Alleles, journal: Journal
) -> NDArray:
    """Where --n stands for all rows, a large standard error shows a variant that many lacked.

    se^2 p (1 - p) N is about the same for every variant. The panel's p is known only roughly.
    """
    tests = ledger.rows.tests
    own = tests.frequency[rows].astype(float)
    is_own = (own > 0) & (own < 1)
    p = np.where(is_own, own, panel.frequency)
    information = 1 / (tests.se[rows] ** 2 * p * (1 - p))
    is_unknown = np.isnan(tests.n[rows]) & ~np.isnan(information)
    if not is_unknown.any():
        return n
    share = information / np.quantile(information[is_unknown], 0.75)
    doubt = np.where(is_own, 0, 3 / np.sqrt(panel.minor))
    is_fewer = is_unknown & (share * (1 + doubt) < NEARLY_ALL)
    if is_fewer.any():
        journal.note(
            f"By their standard errors, {is_fewer.sum():,} variants have fewer samples than --n, "
            "or are poorly imputed. Their N is lowered to match."
        )
    return np.where(is_fewer, np.maximum(n * share, FEWEST_SAMPLES), n)
