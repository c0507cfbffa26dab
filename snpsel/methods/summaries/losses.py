"""What to say when rows of summary statistics are left out: too many, all, or strong ones."""

import numpy as np
import pyarrow as pa

from snpsel.cohort.harmonising import (
    Ledger,
    Reason,
)
from snpsel.cohort.matching import canonical_names, places_of
from snpsel.errors import InputError, some
from snpsel.io.variants import names_of
from snpsel.journal import Journal
from snpsel.options.analysis import SelectOptions
from snpsel.stats.tails import chi2_critical
from snpsel.words import counted

CLEARLY_STRONGER = 10  # In chi-squared.
FEW_MATCHED = 0.2  # Of the rows or of the panel's variants, whichever are fewer.


def check_matches(ledger: Ledger, in_panel: int, source: str, journal: Journal) -> None:
    matched = len(ledger.kept)
    counts = np.bincount(ledger.reason, minlength=len(Reason)).tolist()
    others = counts[Reason.OTHER_ALLELES]
    tested = matched + others + counts[Reason.ABSENT]
    if matched >= max(FEW_MATCHED * min(tested, in_panel), others):
        return
    found = (
        f"Of the {tested:,} variants in {ledger.rows.name}, {source} has {matched:,}, and "
        f"{others:,} more with other alleles. The genome builds may differ, or the kinds of ID."
    )
    if not matched:
        raise InputError(f"{found} Give files that share their positions or their IDs.")
    journal.warn(found)


def require_some(ledger: Ledger, source: str) -> None:
    if not len(ledger.kept):
        words = [*(each.name.lower() for each in Reason), "left out by the panel's filters"]
        counts = zip(np.bincount(np.minimum(ledger.reason, len(Reason))), words, strict=False)
        reasons = ", ".join(f"{count:,} {word}" for count, word in counts if count)
        raise InputError(f"No row of {ledger.rows.name} can be used with {source}: {reasons}.")


def warn_of_lost_hits(
    ledger: Ledger, panel: pa.Table, is_subset: bool, options: SelectOptions, journal: Journal
) -> None:
    """Of rows that pass alpha and are left out, where no row that stays is as strong nearby."""
    hits = np.flatnonzero(ledger.z**2 > chi2_critical(options.alpha or 0))
    hits = hits[~np.isin(ledger.reason[hits], [Reason.OTHER_TEST, Reason.NOT_CHOSEN])]
    own = ledger.rows.variants.take(hits)
    canonical = canonical_names(own, panel)
    is_found = ledger.at[hits] >= 0
    place = places_of(own, canonical)[0]
    place[is_found] = places_of(panel.take(ledger.at[hits[is_found]]), canonical)[0]
    is_placed = own["BP"].is_valid().to_numpy() & (not journal.facts["sumstats"]["builds_differ"])
    strength = np.abs(ledger.z[hits])
    kept = np.flatnonzero(ledger.reason[hits] == Reason.NONE)
    kept = kept[np.argsort(place[kept])]
    out = np.flatnonzero((ledger.reason[hits] != Reason.NONE) & (is_found | is_placed))
    reach = 1000 * options.ld_window_kb
    first, last = (np.searchsorted(place[kept], place[out] + side) for side in (-reach, reach))
    best = [strength[kept[a:b]].max(initial=0) for a, b in zip(first, last, strict=True)]
    is_lost = (strength[out] ** 2 > np.square(best) + CLEARLY_STRONGER) & (
        is_found[out] | (last > first) | (not is_subset)  # An absent one may be outside the subset.
    )
    if len(lost := out[is_lost]):
        names = some(names_of(own, lost[np.argsort(-strength[lost], kind="stable")]))
        journal.warn(
            f"Left out, though significant and clearly stronger than any variant that is used "
            f"nearby: {counted(len(lost), 'row')} of {ledger.rows.name}, such as {names}. Those "
            "signals are missed, or led by a tag. OUT.harmonised.tsv says why."
        )
