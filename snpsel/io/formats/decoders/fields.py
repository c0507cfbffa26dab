"""From the fields of one VCF record to its dosages: which to take, and which calls to distrust."""

from collections import Counter
from contextlib import suppress
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

NO_CALL = -1  # In cyvcf2's array of alleles,
NO_COPY = -2  # which has this beyond a sample's ploidy.
FLOAT_DOT = 0x7F800001  # The NaN that htslib reads a "." as. Another NaN pads a short list.
ROUNDING = 0.01
IMPUTED_FIELDS = frozenset(("DS", "HDS", "GP"))
PASSING = ("PASS", ".", "")
FEWEST_TO_JUDGE = 5  # Samples with one call, before their dosages can be said to contradict it.
EVIDENT_COPIES = 10  # Of ALT. If so many are expected, it is no chance that there are none.


class Reading(NamedTuple):
    """What the options ask for, and allow."""

    hard_calls: bool
    min_dp: int | None
    min_gq: int | None
    most_alts: int  # In one record, for which there is memory.


class Seen(Enum):
    """What a file's reader counts. The first two are calls, and the others records."""

    NO_READS = auto()
    FAILED_FT = auto()
    NO_GENOTYPES = auto()
    DS_OF_REF = auto()
    DS_AGAINST_CALLS = auto()
    DP = auto()
    GQ = auto()


class Calls(NamedTuple):
    dosages: NDArray  # (ALTs, samples), on the scale of 0 to 2. One row if ALTs cannot be told.
    ploidy: NDArray | None = None  # (samples,), unless all are diploid.
    is_phased: NDArray | bool = False

    @property
    def mean_ploidy(self) -> float:
        """The harmonic mean, of those who have a dosage."""
        if self.ploidy is None or not len(called := self.ploidy[~np.isnan(self.dosages[0])]):
            return 2
        return float(1 / np.mean(1 / called))


class Records(NamedTuple):
    """A child's answer."""

    rows: list[tuple[Any, ...]]  # For each ALT: its variant's columns, and its record's number.
    dosages: NDArray  # (rows, samples)
    ploidy: NDArray  # (records,)
    failed: NDArray  # (records,): whether FILTER is neither PASS nor a dot.
    seen: Counter[Seen]


def read_calls(record: Any, alts: int, n: int, reading: Reading, seen: Counter[Seen]) -> Calls:
    """DS where a sample has it, else GT. A record without GT has HDS or GP read in its place."""
    fields = record.FORMAT
    has_ds = "DS" in fields and not reading.hard_calls
    calls = None
    if "GT" in fields:
        calls = _from_gt(record, alts)
    elif not reading.hard_calls and ("HDS" in fields or "GP" in fields):
        with suppress(*[ValueError] * has_ds):  # DS can do without them.
            if alts == 1:
                calls = _from_hds(record) if "HDS" in fields else _from_gp(record)
            elif not has_ds:
                return Calls(_nothing(1, n))
    elif not has_ds:
        seen[Seen.NO_GENOTYPES] += 1
    calls = calls or Calls(_nothing(alts, n))
    if has_ds:
        calls = calls._replace(dosages=_from_ds(record, calls, seen))
    if len(fields) > 1:
        _blank_doubtful(record, fields, calls, reading, seen)
    return calls


def _nothing(rows: int, n: int) -> NDArray:
    return np.full((rows, n), np.nan, np.float32)


def _numbers(record: Any, field: str) -> NDArray:
    """(samples, values), with NaN for a dot and beyond the end of a sample's list."""
    given = record.format(field)
    if given.dtype.kind == "f":
        return given
    if given.dtype.kind == "i":
        return np.where(given <= np.iinfo(given.dtype).min + 1, np.nan, given.astype(np.float32))
    lists = [cell.split(",") for cell in given.astype(str).tolist()]  # The header has no type.
    width = max(map(len, lists))
    padded = (each + [""] * (width - len(each)) for each in lists)
    return np.array([["nan" if x in ("", ".") else x for x in each] for each in padded], np.float32)


def _scaled(counts: NDArray, ploidy: NDArray, is_missing: NDArray) -> Calls:
    """From (ALTs, samples) copies. A missing call's dots need not show the sample's ploidy."""
    dosages = counts * np.where(
        is_missing, np.float32(np.nan), 2 / np.maximum(ploidy, 1, dtype="f")
    )
    is_odd = ploidy != 2
    if not len(called := ploidy[~is_missing]):
        return Calls(dosages, np.maximum(ploidy, 2))
    if not (is_odd & ~is_missing).any():
        return Calls(dosages)
    return Calls(dosages, np.where(np.isin(ploidy, np.unique(called)), ploidy, called.max()))


def _from_gt(record: Any, alts: int) -> Calls:
    """A half call is missing."""
    table = np.ascontiguousarray(record.genotype.array().T)
    copies, is_phased = table[:-1], table[-1]
    if copies.max() > len(record.ALT):
        raise ValueError(f"a call has allele {copies.max()}, and there are {len(record.ALT)} ALTs")
    counts = np.empty((alts, copies.shape[1]), np.float32)
    for allele, row in enumerate(counts, 1):
        row[:] = (copies == allele).sum(axis=0, dtype=np.int16)
    least = copies.min()
    if len(copies) == 2 and least > NO_COPY:
        if least == NO_CALL:
            np.copyto(counts, np.nan, where=copies.min(axis=0) == NO_CALL)
        return Calls(counts, None, is_phased)
    ploidy = (copies != NO_COPY).sum(axis=0, dtype=np.int16)
    is_missing = (copies == NO_CALL).any(axis=0) | (ploidy == 0)
    # cyvcf2 calls every haploid sample phased.
    return _scaled(counts, ploidy, is_missing)._replace(is_phased=is_phased * (ploidy > 1))


def _lists(record: Any, field: str) -> tuple[NDArray, NDArray, NDArray]:
    """(values, samples) with 0 for none; each sample's number of them; whether it lacks one."""
    given = np.ascontiguousarray(_numbers(record, field).T)
    is_none = np.isnan(given)
    lacks = is_none[0] | (given.view(np.uint32) == FLOAT_DOT).any(axis=0)
    values = np.where(is_none, 0, given)
    if values.min() < -ROUNDING:
        raise ValueError(f"it has a negative {field}")
    return values, len(given) - is_none.sum(axis=0), lacks


def _from_hds(record: Any) -> Calls:
    """Each haplotype's chance of carrying ALT."""
    chances, ploidy, is_missing = _lists(record, "HDS")
    if chances.max() > 1 + ROUNDING:
        raise ValueError(f"it has an HDS of {chances.max():g}, which is outside 0 to 1")
    return _scaled(chances.sum(axis=0)[None], ploidy, is_missing)


def _from_gp(record: Any) -> Calls:
    """The chances of 0, 1, 2... copies of ALT. Up to VCF 4.2 they may be Phred-scaled."""
    chances, lengths, is_missing = _lists(record, "GP")
    is_missing |= ~chances.any(axis=0)
    if (lengths[~is_missing] < 2).any():
        raise ValueError("it has one value of GP for a sample, and not one for each genotype")
    copies = np.arange(len(chances), dtype=np.float32)
    if chances.max() > 1 + ROUNDING:
        chances = 10 ** (-chances / 10) * (copies[:, None] < lengths)
        if np.median(np.abs(chances.sum(axis=0)[~is_missing] - 1)) > 0.25:
            raise ValueError("its GP is neither probabilities nor Phred-scaled ones")
    counts = copies @ chances / np.where(is_missing, 1, chances.sum(axis=0))
    return _scaled(counts[None], lengths - 1, is_missing)


def _from_ds(record: Any, calls: Calls, seen: Counter[Seen]) -> NDArray:
    """The calls show its scale and which allele it counts, and stand in where it is missing."""
    given = _numbers(record, "DS").T
    is_missing = np.isnan(given)
    if is_missing.all():
        return calls.dosages
    if len(given) != len(calls.dosages):
        if len(calls.dosages) > 1:
            return _nothing(1, given.shape[1])
        raise ValueError(f"it has {len(given)} values of DS for one ALT")
    if calls.ploidy is not None:
        given = _on_two_copies(given, calls.dosages, calls.ploidy)
    if (np.abs(given - calls.dosages) > 1 - ROUNDING).any():
        if len(given) == 1 and _counts_ref(given, calls.dosages):
            seen[Seen.DS_OF_REF] += 1
            given = 2 - given
        seen[Seen.DS_AGAINST_CALLS] += _contradicts(given, calls.dosages)
    return np.where(is_missing, calls.dosages, given)


def _on_two_copies(given: NDArray, called: NDArray, ploidy: NDArray) -> NDArray:
    """DS counts a sample's own copies, unless it is evidently on the scale of 0 to 2 already."""
    scale = np.float32(2) / ploidy
    if (given[:, ploidy == 1] > 1 + ROUNDING).any():
        scale[ploidy == 1] = 1
    if (many := ploidy > 2).any() and not (given[:, many] > 2 + ROUNDING).any():
        as_given, as_copies = (
            min(np.nansum(np.abs(each - called)[:, many]) for each in (values, 2 - values))
            for values in (given, given * scale)
        )
        if 4 * as_given < as_copies:
            scale[many] = 1
    return given * scale


def _counts_ref(given: NDArray, called: NDArray) -> bool:
    """However uncertain a homozygous call is, ALT's dosage lies on the call's side of 1."""
    agreement = (given - 1) * (called - 1)
    against, along = np.sum(agreement < -ROUNDING), np.sum(agreement > ROUNDING)
    return bool(against > 9 * along and np.nansum(agreement) < -0.5)  # Not one near miss.


def _contradicts(given: NDArray, called: NDArray) -> bool:
    """Whether most of the samples that share some call have a dosage a whole copy away from it."""
    gap = np.abs(given - called)
    known = ~np.isnan(gap)
    call = np.rint(called[known]).clip(0, 2).astype(np.intp)
    sizes = np.bincount(call)
    far = np.bincount(call, gap[known] > 1 - ROUNDING)
    return bool(((far >= FEWEST_TO_JUDGE) & (2 * far > sizes)).any())


def _blank_doubtful(
    record: Any, fields: list[str], calls: Calls, reading: Reading, seen: Counter[Seen]
) -> None:
    """Make calls missing that are under the least DP or GQ, fail their FT, or rest on no read."""
    dosages = calls.dosages

    def blank(which: NDArray) -> int:
        count = np.count_nonzero(which & ~np.isnan(dosages[0]))
        np.copyto(dosages, np.nan, where=which)
        return int(count)

    for field, least in ((Seen.DP, reading.min_dp), (Seen.GQ, reading.min_gq)):
        if least and field.name in fields:
            seen[field] += 1
            blank(_numbers(record, field.name)[:, 0] < least)
    if "FT" in fields and (verdicts := record.format("FT")).dtype.kind in "SU":
        verdicts = verdicts.astype(str)
        seen[Seen.FAILED_FT] += blank(np.all([verdicts != word for word in PASSING], axis=0))
    if reading.min_dp != 0 and (unread := _without_reads(record, fields, dosages)) is not None:
        is_imputed = IMPUTED_FIELDS.intersection(fields) or (calls.is_phased * unread).any()
        if not is_imputed or _are_filled_with_ref(dosages, unread):
            seen[Seen.NO_READS] += blank(unread)


def _without_reads(record: Any, fields: list[str], dosages: NDArray) -> NDArray | None:
    """The calls, if any, with a DP of 0. For a sample without DP, AD tells, or else a GQ of 0.

    A 0 for every call, and some of them ALT, only fills the field, as in files from arrays.
    """
    depth = None
    for field in (each for each in ("DP", "AD", "GQ") if each in fields):
        with suppress(ValueError):  # Some callers put other things under these names.
            own = record.format(field)
            if own.dtype.kind == "i" and own.shape[1] == 1 and own.min() >= 0:  # No dots.
                own = own[:, 0]
            else:
                own = np.fmax.reduce(np.ascontiguousarray(_numbers(record, field).T), axis=0)
            depth = own if depth is None else np.where(np.isnan(depth), own, depth)
            if own.dtype.kind == "i" or not (np.isnan(depth) & ~np.isnan(dosages[0])).any():
                break
    if depth is None or depth.all() or (not (depth > 0).any() and (dosages > 0).any()):
        return None
    unread = (depth == 0) & ~np.isnan(dosages[0])
    return unread if unread.any() else None


def _are_filled_with_ref(dosages: NDArray, unread: NDArray) -> bool:
    """Imputation gives the samples without reads their share of ALT. A caller gives them none."""
    if dosages[:, unread].any():
        return False
    others = np.count_nonzero(~unread & ~np.isnan(dosages[0]))
    return bool(np.nansum(dosages) * unread.sum() > EVIDENT_COPIES * others)
