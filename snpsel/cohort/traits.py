"""A trait's column, coded for its family."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.errors import InputError, some
from snpsel.io.text.table import TextColumn
from snpsel.io.text.values import Parser
from snpsel.stats.families import FAMILIES, LOGISTIC, Family

RANK_NORMAL = {"transform": "rank-normal"}  # As a trait's coding.
CONTROL_WORDS = ("control", "controls", "ctrl", "no", "n", "false", "unaffected")
CASE_WORDS = ("case", "cases", "yes", "y", "true", "affected")


@dataclass(frozen=True)
class CodedTrait:
    family: Family
    values: NDArray  # NaN where missing; 0 and 1 for controls and cases.
    coding: dict[str, str]  # How controls and cases were written.


def code_trait(column: TextColumn, family: str, parser: Parser, one: bool = False) -> CodedTrait:
    """With `family` "auto", a trait of words, or of only 0, 1 and 2, is logistic; else linear.

    `one` is PLINK's --1.
    """
    if parser.is_text(column):
        values, coding = from_words(column, parser)
        named = FAMILIES.get(family, LOGISTIC)
        return CodedTrait(_in_range(column, named, values), values, coding)
    if one and family in ("auto", "logistic") and (coded := _from_zero_and_one(column, parser)):
        return coded
    values = parser.measurements(column)
    distinct = set(np.unique(values[~np.isnan(values)]).tolist()[:4])  # Enough to exceed 0, 1, 2.
    if family == "auto":
        family = "logistic" if distinct <= {0, 1, 2} else "linear"
    if family != "logistic":
        return CodedTrait(_in_range(column, FAMILIES[family], values), values, {})
    return _from_codes(column, values, distinct, parser)


def _from_codes(
    column: TextColumn, values: NDArray, distinct: set[float], parser: Parser
) -> CodedTrait:
    """Controls and cases coded 0/1, or 1/2 with 0 for missing, as in PLINK."""
    if (stray := ~np.isin(values, [0, 1, 2]) & ~np.isnan(values)).any():
        raise column.error(
            int(stray.argmax()),
            "is not a case or a control. Code a logistic trait 0/1 or 1/2, or choose another "
            "--family.",
        )
    if 2 not in distinct:
        return CodedTrait(LOGISTIC, values, {"control": "0", "case": "1"})
    if 0 in distinct:
        parser.journal.warn(
            f"{column.path}: {column.name} has 0 as well as 2, so by PLINK's rule 0 is missing, 1 "
            "a control and 2 a case. If these are amounts, give --family linear."
        )
    is_case = np.where(values == 0, np.nan, values - 1)
    return CodedTrait(LOGISTIC, is_case, {"control": "1", "case": "2"})


def _from_zero_and_one(column: TextColumn, parser: Parser) -> CodedTrait | None:
    """None if most values are others, as those of a quantitative trait beside it are."""
    values = parser.numbers(column)
    is_other = ~np.isin(values, [0, 1]) & ~np.isnan(values)
    if 2 * is_other.sum() > np.count_nonzero(~np.isnan(values)):
        parser.journal.warn(f"Most of {column.name} is neither 0 nor 1, so --1 passes it over.")
        return None
    if is_other.any():
        parser.journal.warn(
            f"{column.path}: with --1, the {is_other.sum():,} values of {column.name} that are "
            f"neither 0 nor 1 count as missing: {some(np.unique(values[is_other]))}."
        )
    return CodedTrait(LOGISTIC, np.where(is_other, np.nan, values), {"control": "0", "case": "1"})


def rank_normal(y: NDArray) -> NDArray:
    """Blom's scores, as in REGENIE: the normal quantile of (rank - 3/8) / (n + 1/4).

    Ties share their mean rank.
    """
    _, level, counts = np.unique(y, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return special.ndtri((ranks[level] - 3 / 8) / (len(y) + 1 / 4))


def _in_range(column: TextColumn, family: Family, values: NDArray) -> Family:
    if (outside := ~family.allows(values) & ~np.isnan(values)).any():
        raise column.error(
            int(outside.argmax()),
            f"does not suit --family {family.name}, which takes {family.takes}. Correct it, or "
            "choose another family.",
        )
    if (
        family.most_values
        and (count := len(np.unique(values[~np.isnan(values)]))) > family.most_values
    ):
        raise InputError(
            f"{column.path}: {column.name} has {count:,} distinct values, and --family "
            f"{family.name} takes at most {family.most_values}. Group them, or give --rank-normal."
        )
    return family


def from_words(column: TextColumn, parser: Parser) -> tuple[NDArray, dict[str, str]]:
    codes, levels = parser.categories(column)
    values = np.full(len(codes), np.nan)
    coding = {}
    for code, level in enumerate(levels):
        if level.lower() not in CONTROL_WORDS + CASE_WORDS:
            raise column.error(
                int(np.argmax(codes == code)),
                "is not a number, nor one of case/control, yes/no and true/false. Recode it, "
                "or list it in --missing-values.",
            )
        is_case = level.lower() in CASE_WORDS
        values[codes == code] = is_case
        coding["case" if is_case else "control"] = level.lower()
    return values, coding


def check_spread(column: TextColumn, trait: CodedTrait, y: NDArray) -> None:
    """Refuse a trait that does not vary among the samples to analyse."""
    where = f"{column.path}: trait {column.name}"
    if np.ptp(y) > 0:
        return
    if trait.family.has_events:
        raise InputError(f"{where} cannot be tested: at each event, all who are at risk have one.")
    if trait.family is LOGISTIC:
        label = "case" if y[0] else "control"
        raise InputError(
            f"{where} has one class only: all {len(y):,} analysed samples are coded "
            f"{some([trait.coding[label]])}. Give a trait with cases and controls with --pheno."
        )
    raise InputError(f"{where} has no variance: it is {y[0]:g} in all {len(y):,} analysed samples.")
