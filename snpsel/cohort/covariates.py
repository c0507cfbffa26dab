"""Covariates: parsed, dummy-coded, standardised, and rid of columns that add nothing."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from snpsel.errors import InputError, some, suggest
from snpsel.io.tables import SampleTables
from snpsel.io.text.values import Parser
from snpsel.journal import Journal
from snpsel.options.common import ALL, Names, as_list, expand_names
from snpsel.stats.design import independent_columns

MOST_COLUMNS = 1000
DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}( [\d:]+)?")
USUAL_NAMES = re.compile(  # Of covariates, as against traits.
    r"cov|(?<![a-z])age|sex|gender|pc_?\d|batch|site|cent(re|er)|array|chip|plate", re.IGNORECASE
)


@dataclass(frozen=True)
class Covariate:
    path: Path
    name: str
    values: NDArray  # For every sample of the cohort; NaN where missing.
    levels: list[str] | None = None  # If categorical, `values` index these.


@dataclass(frozen=True)
class Term:
    """A column of the model: a number, a level's indicator, or a conditioned variant."""

    name: str
    level: str | None = None
    row: int | None = None

    def __str__(self) -> str:
        return self.name if self.level is None else f"{self.name}={self.level}"


@dataclass(frozen=True)
class Covariates:
    matrix: NDArray  # (1 + terms, samples): ones, then each term standardised.
    terms: list[Term]
    mean: NDArray
    sd: NDArray
    levels: dict[str, list[str]]  # Of each categorical covariate, the reference first.

    @property
    def conditioned_rows(self) -> NDArray:
        """The variants of --condition, which are the last terms."""
        return np.array([term.row for term in self.terms if term.row is not None], np.intp)

    def plus(self, terms: list[Term], values: NDArray) -> "Covariates":
        """With further terms, (terms, samples), less any that add nothing.

        The conditioned variants stay last.
        """
        mean = values.mean(axis=1)
        sd = values.std(axis=1)
        standard = (values - mean[:, None]) / np.where(sd > 0, sd, np.inf)[:, None]
        matrix = np.vstack([self.matrix, standard])
        terms = [*self.terms, *terms]
        more = Covariates(matrix, terms, np.append(self.mean, mean), np.append(self.sd, sd), {})
        more = more.only(independent_columns(matrix @ matrix.T))
        order = np.argsort([term.row is not None for term in more.terms], kind="stable")
        return Covariates(
            more.matrix[np.append(0, order + 1)],
            [more.terms[k] for k in order],
            more.mean[order],
            more.sd[order],
            self.levels,
        )

    def only(self, keep: NDArray) -> "Covariates":
        """Those of the matrix's rows that are marked."""
        terms = [term for term, kept in zip(self.terms, keep[1:], strict=True) if kept]
        matrix = self.matrix if keep.all() else self.matrix[keep]
        return Covariates(matrix, terms, self.mean[keep[1:]], self.sd[keep[1:]], self.levels)


def read_covariates(
    tables: SampleTables, names: Names | None, categorical: Names | None, parser: Parser
) -> list[Covariate]:
    further = [name for name in as_list(categorical) if name != ALL]
    columns = tables.join([*as_list(names), *further] if names else None)
    found = [joined.column.name for joined in columns]
    known = set(map(str.lower, found))
    marked = {name.lower(): name for name in expand_names(categorical, found)}
    if ALL in marked.keys() - known:
        marked = {name.lower(): name for name in found}
    for name in (marked[folded] for folded in marked.keys() - known):
        raise InputError(f"{tables} has no column {name!r}. {suggest(name, found)}")
    covariates = []
    for joined in columns:
        column = joined.column
        if column.name.lower() in marked or parser.is_text(column):
            values, levels = parser.categories(column)
        else:
            values = parser.measurements(column, ", or name the column in --cat-covar-name")
            levels = None
        covariates.append(
            Covariate(column.path, column.name, joined.spread(column, values), levels)
        )
    return covariates


def warn_of_traits_among(covariates: list[Covariate], trait: str, journal: Journal) -> None:
    """For covariates that are all the other columns of the trait's own table."""
    if doubtful := [each.name for each in covariates if not USUAL_NAMES.search(each.name)]:
        journal.warn(
            f"Every other column beside {trait} is a covariate, even {some(doubtful, 10)}. Another "
            "trait among them would hide signals. Name those that you want with --covar-name."
        )


def encode(
    covariates: list[Covariate],
    conditioned: dict[Term, NDArray],
    samples: NDArray,
    journal: Journal,
) -> Covariates:
    """The model's fixed columns over these samples, with each conditioned variant's values last.

    A categorical covariate gets an indicator for each level present but the first, its reference.
    """
    present = {c.name: np.unique(c.values[samples]).astype(int) for c in covariates if c.levels}
    _check_count(covariates, present)
    columns: dict[Term, NDArray] = {}
    levels = {}
    for covariate in covariates:
        name = covariate.name
        values = covariate.values[samples]
        if np.ptp(values) == 0 and np.isnan(covariate.values).any():
            journal.warn(
                f"{covariate.path}: {name} has one value or none, and samples with none are left "
                "out. If a blank means no, fill it in."
            )
        if covariate.levels is None:
            columns[Term(name)] = values
            continue
        levels[name] = [covariate.levels[code] for code in present[name]]
        _warn_of_misspelt_levels(covariate, levels[name], values, journal)
        for code in present[name][1:] if len(present[name]) > 1 else present[name]:
            columns[Term(name, covariate.levels[code])] = values == code
    return _standardise(columns | conditioned, levels, len(samples), journal)


def _warn_of_misspelt_levels(
    covariate: Covariate, present: list[str], values: NDArray, journal: Journal
) -> None:
    """`present` are the levels that occur among `values`, in the order of their codes."""
    where = f"{covariate.path}:"
    if all(map(DATE.fullmatch, present)):
        journal.warn(
            f"{where} {covariate.name} holds dates, and each of its {len(present):,} counts as a "
            "category. For a trend, give it as a number, such as of days."
        )
        return
    if len({level.lower() for level in present}) < len(present):
        journal.warn(
            f"{where} {covariate.name} has levels that differ only in case. They stay apart, so "
            f"spell each one way: {some(present, 10)}."
        )
    sizes = np.bincount(values.astype(int))
    if lone := some(present[k] for k in np.flatnonzero(sizes[sizes > 0] == 1)):
        journal.warn(f"{where} only one sample has {covariate.name} {lone}. Check its spelling.")


def _check_count(covariates: list[Covariate], present: dict[str, NDArray]) -> None:
    widths = {c.name: len(present[c.name]) - 1 if c.levels else 1 for c in covariates}
    if sum(widths.values()) > MOST_COLUMNS:
        widest = max(widths, key=lambda name: widths[name])
        cause = f" ({widest} alone has {widths[widest] + 1:,} levels)" if widths[widest] > 1 else ""
        raise InputError(
            f"{covariates[0].path}: the covariates make {sum(widths.values()):,} columns{cause}, "
            f"over the limit of {MOST_COLUMNS:,}. Choose fewer with --covar-name."
        )


def _standardise(
    columns: dict[Term, NDArray], levels: dict[str, list[str]], n: int, journal: Journal
) -> Covariates:
    """Ones, then each column as (x - mean) / sd, less those that are constant or collinear."""
    matrix = np.ones((1 + len(columns), n))
    mean, sd = np.zeros((2, len(columns)))
    for k, values in enumerate(columns.values()):
        matrix[k + 1] = values
        constant = np.ptp(matrix[k + 1]) == 0
        mean[k] = matrix[k + 1].mean()
        sd[k] = 0 if constant else matrix[k + 1].std()
        matrix[k + 1] = 0 if constant else (matrix[k + 1] - mean[k]) / sd[k]
    keep = independent_columns(matrix @ matrix.T)[1:]
    for what, dropped in (("constant", sd == 0), ("collinear with others", ~keep & (sd > 0))):
        if dropped.any():
            names = some((term for term, gone in zip(columns, dropped, strict=True) if gone), 20)
            journal.warn(f"Covariates left out as {what}: {names}.")
    return Covariates(matrix, list(columns), mean, sd, levels).only(np.append(True, keep))


def warn_of_pure_levels(
    covariates: list[Covariate], samples: NDArray, y: NDArray, journal: Journal
) -> None:
    """A level without cases, or without controls, fits perfectly and tells nothing of variants."""
    for covariate in covariates:
        values = covariate.values[samples]
        levels = covariate.levels
        if levels is None:
            low = values.min()
            high = values.max()
            if not ((values == low) | (values == high)).all():
                continue
            values = values == high
            levels = [f"{low:g}", f"{high:g}"]
        sizes = np.bincount(values.astype(int))
        cases = np.bincount(values.astype(int), y)
        for what, pure in (("cases", cases == 0), ("controls", cases == sizes)):
            if names := some(levels[code] for code in np.flatnonzero(pure & (sizes > 0))):
                journal.warn(
                    f"Covariate {covariate.name} has no {what} at {names}. Those samples say "
                    "nothing about the variants; consider merging levels."
                )
