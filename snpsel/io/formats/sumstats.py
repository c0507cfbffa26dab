"""Summary statistics: each variant's test in a study, as text or Parquet."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from scipy import special

from snpsel.errors import InputError
from snpsel.io.formats.layouts import IN_A_HEADER, Layout, find_layout
from snpsel.io.formats.patterns import expand
from snpsel.io.text.lines import characters, to_mask
from snpsel.io.text.table import TextColumn, key, open_table
from snpsel.io.text.values import MISSING, Parser
from snpsel.io.variants import NO_ID, SCHEMA
from snpsel.journal import Journal
from snpsel.options.analysis import SelectOptions
from snpsel.options.common import as_list, split_names
from snpsel.stats.tails import chi2_log_p
from snpsel.words import counted

# -9 is a z like any other, and an infinite statistic is none.
NO_VALUE = (*(word for word in MISSING if word != "-9"), "inf", "-inf", "+inf", "infinity")
PLACE_IN_ID = r"^(?i:chr)?(?P<chr>\d{1,2}|[XY])[:_](?P<bp>\d{1,12})(?:[:_]|$)"
SCIENTIFIC = r"^\+?(?P<mantissa>\d+[.,]?\d*)[eE](?P<exponent>-\d+)$"
TINY_P = 1e-290  # From here on a P is read as a mantissa and an exponent.
ENOUGH_ROWS = 20  # To judge a whole column by.


class Tests(NamedTuple):
    """Arrays are (rows,), with NaN for what a file lacks. An effect is of the row's A1."""

    line: NDArray
    is_additive: NDArray
    frequency: NDArray
    beta: NDArray  # Or the log of an odds ratio.
    se: NDArray
    statistic: NDArray  # The file's z or U / sqrt(V), or else beta / se.
    z_of_p: NDArray  # The signed normal deviate that has the file's P.
    n: NDArray


@dataclass(frozen=True)
class SummaryRows:
    """All rows of all files, in order."""

    paths: list[Path]
    file: NDArray  # (rows,): a place in `paths`.
    variants: pa.Table  # `SCHEMA`, with the effect allele as A1. CHR and BP may be null.
    tests: Tests
    is_binary: bool  # Whether the columns show that the trait is.

    @property
    def name(self) -> str:
        """For messages."""
        others = f" (and {counted(len(self.paths) - 1, 'other file')})"
        return f"{self.paths[0]}{others * (len(self.paths) > 1)}"


def read_sumstats(options: SelectOptions, journal: Journal) -> SummaryRows:
    names = (each for name in as_list(options.sumstats) for each in expand(str(name), "", journal))
    paths = list(dict.fromkeys(map(Path, names)))
    given = [name.lower() for name in split_names(options.missing_values)]
    parser = Parser(("", *(given or NO_VALUE)), journal)
    layouts, variants, tests = zip(*(_read(path, options, parser) for path in paths), strict=True)
    file = np.repeat(np.arange(len(paths), dtype=np.int16), list(map(len, variants)))
    is_binary = any(layout.places.keys() & {"or", "cases", "logistic"} for layout in layouts)
    return SummaryRows(paths, file, pa.concat_tables(variants), _joined(tests), is_binary)


def _joined(parts: Iterable[Tests]) -> Tests:
    columns = zip(*parts, strict=True)
    return Tests(*(each[0] if len(each) == 1 else np.concatenate(each) for each in columns))


def _read(path: Path, options: SelectOptions, parser: Parser) -> tuple[Layout, pa.Table, Tests]:
    journal = parser.journal
    named = options.named_columns()
    in_header = IN_A_HEADER | {key(named[each]) for each in named.keys() & {"snp", "a1", "a2"}}
    table = open_table(journal.read(path), in_header, pa.array([], pa.string()))
    if not table.has_header:
        raise InputError(f"{path} has no header. Summary statistics need their columns' names.")
    layout = find_layout(path, table.names, named)
    has_n = "n" in layout.places or layout.places.keys() >= {"cases", "controls"}
    if not (has_n or options.n):
        raise InputError(
            f"{path} has no column for the sample size. Give the study's with --n, "
            "or name one with --sumstats-cols n=NAME."
        )
    if has_n and options.n:
        journal.note(f"{path} has its own sample sizes, so --n serves only where one is missing.")
    variants, parts = [], []
    for batch in table.batches(list(layout.places.values())):
        columns = dict(zip(layout.places, batch, strict=True))
        variants.append(_variants(columns, parser))
        parts.append(_tests(columns, parser))
        journal.progress(f"Reading {path.name}", len(parts))
    if not sum(map(len, variants)):
        raise InputError(f"{path} has a header, but no rows.")
    tests = _joined(parts)
    del parts
    _check(path, layout, tests, journal)
    writer = f" as {layout.writer} writes them" if layout.writer else ""
    journal.note(
        f"{path}: {counted(len(tests.line), 'row')}{writer}. Effects are of the allele in column "
        f"{table.names[layout.places['a1']]}."
    )
    return layout, pa.concat_tables(variants), tests


def _variants(columns: dict[str, TextColumn], parser: Parser) -> pa.Table:
    """Without columns for the place, an ID such as 1:5000:A:G gives it."""
    count = len(columns["a1"].cells)

    def text(name: str) -> pa.Array:
        if name not in columns:
            return pa.nulls(count, pa.string())
        cells = columns[name].cells
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(parser.spellings)), None, cells)

    ids = text("snp").fill_null(NO_ID)
    if columns.keys() >= {"chr", "bp"}:
        position = parser.numbers(columns["bp"])
        _refuse(columns["bp"], (position % 1 > 0) | (np.abs(position) > 2**39), "is no position")
        chromosome = text("chr")
        if b"." in characters(chromosome):  # As pandas saves a column of numbers with a gap.
            chromosome = pc.replace_substring_regex(chromosome, r"^(\d+)\.0$", r"\1")
        bp = pa.array(position, mask=np.isnan(position))
    else:
        chromosome, bp = pc.extract_regex(ids, PLACE_IN_ID).flatten()
    a1 = pc.ascii_upper(columns["a1"].cells)
    if "a2" in columns:
        a2 = pc.ascii_upper(columns["a2"].cells)
    else:
        ref, alt = (pc.ascii_upper(columns[name].cells) for name in ("ref", "alt"))
        a2 = pc.if_else(pc.equal(a1, ref), alt, ref)
    return pa.table([chromosome, ids, bp.cast(pa.int64()), a1, a2], schema=SCHEMA)


def _refuse(column: TextColumn, is_wrong: NDArray, problem: str) -> None:
    if is_wrong.any():
        advice = "Correct it, or name the right column with --sumstats-cols."
        raise column.error(int(is_wrong.argmax()), f"{problem}. {advice}")


@np.errstate(divide="ignore", invalid="ignore")
def _tests(columns: dict[str, TextColumn], parser: Parser) -> Tests:
    lines = columns["a1"].lines

    def numbers(name: str, least: float = -np.inf, most: float = np.inf) -> NDArray:
        if name not in columns:
            return np.full(len(lines), np.nan)
        values = parser.numbers(columns[name])
        values = np.where((values == -9) & (least == 0), np.nan, values)
        _refuse(columns[name], (values < least) | (values > most), f"is out of range for {name}")
        return values

    beta = numbers("beta") if "beta" in columns else np.log(numbers("or", 0))
    se = numbers("se", 0)
    beta, se = _finite(beta), np.where(se > 0, se, np.nan)
    statistic = numbers("z")
    statistic = np.copysign(statistic, np.where(np.abs(beta) > 0, beta, statistic))
    for other in (
        np.sign(beta) * np.abs(numbers("score")) / numbers("variance", 0) ** 0.5,
        beta / se,
    ):
        statistic = np.where(np.isfinite(statistic), statistic, other)
    if "log10p" in columns:  # Some write log10 P, and others its negative.
        log_p = -np.abs(numbers("log10p")) * np.log(10)
    else:
        log_p = _log_p(columns["p"], parser) if "p" in columns else numbers("p")
    sign = np.sign(np.where((np.abs(beta) > 0) | np.isnan(statistic), beta, statistic))
    is_unsigned = (sign == 0) & (log_p < np.log(0.05))  # Its effect was rounded to nothing.
    sign[is_unsigned] = statistic[is_unsigned] = np.nan
    if "p" in columns:  # To leave out the strongest variants would pass off their tags as signals.
        is_lost = np.isneginf(log_p) & np.isnan(statistic) & (np.abs(beta) > 0)
        _refuse(columns["p"], is_lost, "is too small to give z, and there is no standard error")
    z_of_p = _finite(-sign * special.ndtri_exp(log_p - np.log(2)))
    n = numbers("n", 0) if "n" in columns else numbers("cases", 0) + numbers("controls", 0)
    is_additive = np.ones(len(lines), bool)
    if "test" in columns:
        is_additive = to_mask(pc.equal(pc.ascii_upper(columns["test"].cells), "ADD"))
    if "alt" in columns and "a2" not in columns:  # PLINK 2 tests a site's alleles jointly.
        is_additive &= ~to_mask(pc.match_substring(columns["alt"].cells, ","))
    frequency = numbers("freq", 0, 1).astype(np.float32)
    return Tests(lines, is_additive, frequency, beta, se, statistic, z_of_p, n.astype(np.float32))


def _finite(values: NDArray) -> NDArray:
    return np.where(np.isfinite(values), values, np.nan)


def _log_p(column: TextColumn, parser: Parser) -> NDArray:
    """The natural log, however small P is. A bound, such as <1e-300, counts as 0."""
    cells = column.cells
    if b"<" in characters(cells):
        cells = pc.if_else(pc.match_substring_regex(cells, r"^<\s*[\d.]"), "0", cells)
    p = parser.numbers(TextColumn(column.path, column.name, cells, column.lines, column.unit))
    _refuse(column, (p < 0) | (p > 1), "is no P-value")
    log_p = np.log(p)
    for row in np.flatnonzero(p < TINY_P).tolist():
        if parts := pc.extract_regex(cells[row], SCIENTIFIC).as_py():
            mantissa = float(parts["mantissa"].replace(",", "."))
            log_p[row] = np.log(mantissa) + int(parts["exponent"]) * np.log(10)
    return log_p


def _may_be_floor(z: float) -> bool:
    """Whether its P is one at which programs stop: 1e-30, R's 2.2e-16, or a double's end."""
    digits = -float(chi2_log_p(z**2)) / np.log(10)
    is_power = digits > 7 and abs(digits - round(digits)) < 1e-6
    return is_power or 15.65 < digits < 15.7 or 307.6 < digits < 307.7 or 323.2 < digits < 323.4


def _check(path: Path, layout: Layout, tests: Tests, journal: Journal) -> None:
    """Look at whole columns. A P at which the writer stopped is struck out, for beta / se."""
    if not tests.is_additive.any():
        raise InputError(f"{path} has no row whose TEST is ADD. Selection needs additive tests.")
    beta = tests.beta[~np.isnan(tests.beta)]
    is_like_odds = len(beta) >= ENOUGH_ROWS and beta.min() > 0 and abs(np.median(beta) - 1) < 0.05
    if is_like_odds and "beta" in layout.places:
        raise InputError(
            f"{path}: all effects are positive and near 1, as odds ratios are. If they are those, "
            "name their column with --sumstats-cols or=NAME."
        )
    by_p, by_ratio = np.abs(tests.z_of_p), np.abs(tests.statistic)
    most = np.nanmax(by_p, initial=0)
    at_most = np.flatnonzero(by_p == most)
    if _may_be_floor(most) and len(at_most) > 1 and np.isnan(by_ratio[at_most]).all():
        raise InputError(
            f"{path}: P seems to stop at a floor in {len(at_most):,} rows, and there is no z or "
            "standard error to tell them apart. Give a file that has one."
        )
    understated = at_most[by_ratio[at_most] > most]
    if _may_be_floor(most) or (len(understated) and np.ptp(by_ratio[understated]) > 0.5):
        tests.z_of_p[understated] = np.nan
    is_middling = (by_ratio > 1) & (by_ratio < 3) & ~np.isnan(by_p)
    ratios = by_p[is_middling] / by_ratio[is_middling]
    if len(ratios) >= ENOUGH_ROWS and np.median(np.abs(ratios - 1)) > 0.2:
        journal.warn(
            f"{path}: P disagrees with the effect and its standard error in most rows. P is used. "
            "If it is of another test, name the right column with --sumstats-cols p=NAME."
        )
