"""A time to an event: its columns in the table of traits, and their checks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.traits import from_words
from snpsel.errors import InputError, some
from snpsel.io.samples import Joined
from snpsel.io.text.values import Parser
from snpsel.options.common import CohortOptions, expand_names
from snpsel.words import counted


class TraitColumns(NamedTuple):
    """Each has one column."""

    value: Joined  # The trait, or its time.
    event: Joined | None = None
    entry: Joined | None = None

    @property
    def name(self) -> str:
        return self.value.column.name


def paired(found: list[Joined], options: CohortOptions, known: list[str]) -> list[TraitColumns]:
    """The traits among the columns that were read, each with its event and its entry, if any."""
    by_name = {each.column.name.lower(): each for each in found}
    events, entries = (
        [by_name.get(name.lower()) for name in expand_names(given, known)]
        for given in (options.event_name, options.entry_name)
    )
    taken = [each.column.name for each in events + entries if each]
    if len(set(taken)) < len(events + entries):
        raise InputError("--event-name and --entry-name must each name columns of their own.")
    times = [each for each in found if each.column.name not in taken]
    if not events:
        return list(map(TraitColumns, times))
    if len(times) != len(events) or len(entries) not in (0, 1, len(events)):
        raise InputError(
            f"The times ({some(each.column.name for each in times)}) do not pair up with "
            f"{counted(len(events), 'column')} of events and {len(entries)} of entry. Name as many "
            "with --pheno-name as with --event-name, and with --entry-name one or as many."
        )
    entries = entries if len(entries) == len(events) else (entries or [None]) * len(events)
    return list(map(TraitColumns, times, events, entries))


def with_follow_up(time: NDArray, columns: TraitColumns, parser: Parser) -> NDArray:
    """(samples, 3): the time, 1 for an event, and the entry. A row that lacks one is all NaN.

    So is that of a sample who is never at risk.
    """
    assert columns.event
    values = np.column_stack([time, _events(columns.event, parser), np.full(len(time), -np.inf)])
    if entry := columns.entry:
        values[:, 2] = entry.spread(entry.column, parser.measurements(entry.column))
        if never := np.count_nonzero(is_late := values[:, 2] >= time):
            parser.journal.warn(
                f"{entry.column.path}: {entry.column.name} is at or after {columns.name} in "
                f"{counted(never, 'sample')}. They are never at risk, and are left out."
            )
            values[is_late] = np.nan
    values[np.isnan(values).any(axis=1)] = np.nan
    return values


def _events(joined: Joined, parser: Parser) -> NDArray:
    """Coded 1 and 0, or 2 and 1, as in R's Surv; or in words such as yes and no."""
    column = joined.column
    if parser.is_text(column):
        return joined.spread(column, from_words(column, parser)[0])
    values = parser.numbers(column)
    lowest = 1 if 2 in values and 0 not in values else 0
    if (stray := ~np.isin(values - lowest, [0, 1]) & ~np.isnan(values)).any():
        raise column.error(
            int(stray.argmax()),
            "is a third kind of value. Code an event 1 and censoring 0, or 2 and 1. A competing "
            "event counts as censoring.",
        )
    return joined.spread(column, values - lowest)


def check_events(columns: TraitColumns, values: NDArray) -> None:
    """`values` are those of the samples to analyse."""
    if columns.event and not values[:, 1].any():
        column = columns.event.column
        raise InputError(
            f"{column.path}: {column.name} has no event in the {len(values):,} analysed samples. "
            "Code an event 1 and censoring 0, or 2 and 1."
        )
