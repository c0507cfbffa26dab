"""A study's allele frequencies against its panel's: wrong alleles, and another ancestry."""

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.harmonising import Ledger, Reason
from snpsel.cohort.matching import read_the_same
from snpsel.errors import InputError
from snpsel.journal import Journal
from snpsel.stats.frequencies import FAR, beyond_chance

LOPSIDED = 0.15  # A frequency this far from a half shows which allele it is of.
ENOUGH = 10  # Variants, to judge the whole column by.
OTHER_ANCESTRY = 0.01  # Fst. Europe's north and south differ by less, and continents by 0.1.


def check_frequency_column(ledger: Ledger, panel_frequency: NDArray, journal: Journal) -> None:
    """See that it is the effect allele's, where no strand is in doubt. The panel's is by its row.

    A column of the minor allele's is turned into that, as far as the panel can tell.
    """
    name, given = ledger.rows.name, ledger.rows.tests.frequency
    rows = ledger.kept[~np.isnan(given[ledger.kept])]
    is_ambiguous = read_the_same(ledger.rows.variants.select(["A1", "A2"]).take(rows))
    panel = panel_frequency[ledger.at[rows]]
    is_telling = (np.abs(panel - 0.5) > LOPSIDED) & ~is_ambiguous
    is_reversed = ((ledger.frequency(rows) - 0.5) * (panel - 0.5) < 0)[is_telling]
    if len(is_reversed) >= ENOUGH and is_reversed.mean() > 0.9:
        raise InputError(
            f"{name}: the frequencies are those of the other allele, not of the effect allele. So "
            "which allele the effects are of is in doubt. Name the columns with --sumstats-cols "
            "a1=NAME,a2=NAME, or remove that of the frequencies."
        )
    if is_reversed.sum() >= ENOUGH and given[rows].max() <= 0.5:
        journal.warn(f"{name}: the frequencies seem to be the minor allele's, and are taken so.")
        is_major = (panel > 0.5) != ledger.swapped[rows]
        given[rows] = np.where(is_major, 1 - given[rows], given[rows])
        given[rows[is_ambiguous]] = np.nan


def compare_frequencies(
    ledger: Ledger, rows: NDArray, panel: NDArray, copies: NDArray, n: NDArray, journal: Journal
) -> None:
    """Leave out those of these rows that differ too much to be the same variant.

    The other arrays are (rows,): the panel's frequency of A1, its copies of both alleles, and the
    study's sample size.
    """
    name = ledger.rows.name
    study = ledger.frequency(rows)
    rows, study, panel, copies, n = (
        each[~np.isnan(study)] for each in (rows, study, panel, copies, n)
    )
    if not len(rows):
        journal.note(f"{name} has no allele frequencies, to check alleles and ancestry by.")
        return
    chance = 1 / copies + 1 / (2 * n)
    gap = np.abs(np.arcsin(np.sqrt(study)) - np.arcsin(np.sqrt(panel)))
    is_far = (gap > FAR) & beyond_chance(gap, chance)
    ledger.leave_out(rows[is_far], Reason.FREQUENCY)
    fst = journal.facts["sumstats"]["fst"] = _fst(study[~is_far], panel[~is_far], chance[~is_far])
    if len(rows) >= ENOUGH and fst > OTHER_ANCESTRY:
        journal.warn(
            f"{name} and the panel seem to be of different ancestries: their allele frequencies "
            f"differ by an Fst of {fst:.3f} or more. Their LD then differs too, which makes false "
            "signals. Give a panel of the study's ancestry, with --keep if need be."
        )
    elif is_far.mean() > 0.01:
        journal.warn(
            f"{name}: {is_far.sum():,} of {len(rows):,} allele frequencies are far from the "
            "panel's, so those variants are left out. Check the build and the alleles."
        )


def _fst(p: NDArray, q: NDArray, chance: NDArray) -> float:
    """Hudson's, as a ratio of sums (Bhatia et al. 2013), less what sampling alone would give."""
    mean = (p + q) / 2
    between = (p - q) ** 2 - mean * (1 - mean) * chance
    return float(between.sum() / max((p * (1 - q) + q * (1 - p)).sum(), 1e-9))
