"""Which of a table's columns identify its samples, by their names and by what they hold."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snpsel.errors import InputError
from snpsel.io.text.cells import NUMBER
from snpsel.io.text.table import Table, TextColumn, key

IID_NAMES = (
    *("iid", "id2", "individualid", "sampleid", "eid", "feid", "id", "sample"),
    *("subjectid", "participantid", "personid"),
)  # In order of preference.
FORMAT_NAMES = IID_NAMES[:2]  # Those of PLINK and of .sample files, which leave no doubt.
FID_NAMES = ("fid", "id1", "familyid")
# What R, pandas, SAS and their users call row numbers, as `key`s. X may also be a measurement.
ROW_NAMES = re.compile(r"|unnamed0\d?|1|x\d?|v1|n[or]?|obs|index|level0|rn|row(id|n[a-z]*)?")
PEOPLE = re.compile(r"subject|person|participant|patient|individual|sample|animal|mouse|donor")
RELATIVES = re.compile(r"fam|fid|id1|father|mother|parent|sire|^dam|^[pm]at$")
FAMILY = re.compile(r"(fam|family|ped|pedigree)(name|no|number|code)?")
ENDS_IN_ID = re.compile(r"(?<!lip)(?<!ac)(?<!val)(?<!cov)(?<!br)(?<![ou])id$")  # But no lipid.
LEADING = 4  # Columns that are looked at, whatever their names.


class IdColumns(NamedTuple):
    fid: int | None
    iid: int
    first_value: int  # Earlier columns hold no measurement.


def named_ids(names: list[str]) -> tuple[int | None, int | None]:
    """The columns that a header calls FID and IID."""
    keys = [key(name) for name in names]
    fid, iid = (
        next((keys.index(name) for name in choices if name in keys), None)
        for choices in (FID_NAMES, IID_NAMES)
    )
    return fid, iid


def _sounds_like_id(name: str) -> bool:
    has_word = re.search(r"(^|[\W_])(?i:id)|[a-z]I[dD]", name)
    return bool(has_word or PEOPLE.search(key(name)) or ENDS_IN_ID.search(key(name)))


def is_row_name(name: str) -> bool:
    return bool(ROW_NAMES.fullmatch(key(name)))


def worth_reading(names: list[str]) -> list[int]:
    """The columns that `find_ids` needs. Beside row numbers, the IDs could be in any."""
    fid, iid = named_ids(names)
    named = [i for i in (fid, iid) if i is not None]
    if iid is not None and key(names[iid]) in FORMAT_NAMES:
        return named
    if iid is None and any(names) and is_row_name(names[0]):
        return list(range(len(names)))
    likely = [i for i, name in enumerate(names) if i < LEADING or _sounds_like_id(name)]
    return sorted({*named, *likely})


def holding_ids(table: Table, known: pa.Array) -> list[int]:
    """The columns with a known ID near the top, unless the header has said which one has them."""
    named = named_ids(table.names)[1]
    if not table.has_header or (named is not None and key(table.names[named]) in FORMAT_NAMES):
        return []
    if named is not None and pc.is_in(known, table.top(named)).true_count:
        return []
    tops = [table.top(i) for i in range(len(table.names))]
    seen = known.filter(pc.is_in(known, pa.concat_arrays(tops)))
    return [i for i, cells in enumerate(tops) if pc.is_in(seen, cells).true_count]


def counts_rows(cells: pa.Array) -> bool:
    """Whether the cells are 0, 1, 2 and so on, or 1, 2, 3."""
    if len(cells) < 2 or (first := cells[0].as_py()) not in ("0", "1"):
        return False
    return bool(cells.equals(pa.array(np.arange(len(cells)) + int(first)).cast(pa.string())))


def _are_whole(cells: pa.Array) -> bool:
    return bool(pc.all(pc.utf8_is_digit(cells)).as_py())


def _could_be_ids(cells: pa.Array, matched: int) -> bool:
    """Most must be distinct, unless they are words that match. Numbers must be whole."""
    are_distinct = 2 * len(pc.unique(cells)) > len(cells)
    if pc.match_substring_regex(cells, f"^({NUMBER}|NA|)$").true_count < len(cells):
        return are_distinct or matched > 0
    return are_distinct and 2 * pc.utf8_is_digit(cells).true_count > len(cells)


def find_ids(
    names: list[str],
    read: dict[int, TextColumn],
    known: pa.Array,
    values: int,
    are_fids: Callable[[pa.Array, pa.Array], bool],
) -> IdColumns:
    """`known` are the IDs to expect. `read` has the columns `worth_reading`, and any that hold one.

    `values` is the number of columns that must be left for measurements: 0 or 1. `are_fids` says
    whether some cells are the FIDs that go with some IIDs.
    """
    fid, named = named_ids(names)
    if named is not None and key(names[named]) in FORMAT_NAMES:
        return IdColumns(fid, named, 0)
    has_header = any(names)
    usable = [i for i in worth_reading(names) if has_header or i < min(len(names) - values, 3)]
    usable = [i for i in usable if i != fid or named is None]
    matched = {i: pc.is_in(known, read[i].cells).true_count for i in usable}
    like = [i for i in usable if i == named or _could_be_ids(read[i].cells, matched[i])]
    most = max((matched[i] for i in like), default=0)
    if has_header and 2 * most <= min(len(known), len(read[0].cells)):
        further = {
            i: pc.is_in(known, read[i].cells).true_count for i in read.keys() - {*usable, fid}
        }
        matched |= further
        like += sorted(
            i
            for i, count in further.items()
            if count > 2 * most and _could_be_ids(read[i].cells, 0)
        )
    if values and (len(names) == 1 or not (like or max(matched.values()) * 2 > len(known))):
        raise InputError(
            f"{read[0].path} has no ID column beside its values, and rows are never matched by "
            "their order. Put each sample's FID and IID first, as in the .fam."
            + " Or check its delimiter."
            * (len(names) == 1)
        )
    like = like or [max(usable, key=matched.__getitem__)]
    iid = _choose(names, read, {i: matched[i] for i in like}, len(known))
    if not has_header:
        return IdColumns(iid - 1 if iid and _could_be_fids(names, read, iid - 1) else fid, iid, iid)
    if iid == named:
        return IdColumns(fid, iid, 0)
    if fid is None and iid and _holds_families(names, read, iid, are_fids):
        fid = iid - 1
    has_row_numbers = is_row_name(names[0]) and _are_whole(read[0].cells)
    return IdColumns(None if fid == iid else fid, iid, int(has_row_numbers))


def _holds_families(
    names: list[str],
    read: dict[int, TextColumn],
    iid: int,
    are_fids: Callable[[pa.Array, pa.Array], bool],
) -> bool:
    """For the column before the IIDs. In a table with a header, it may as well be a measurement."""
    if iid - 1 not in read or not _could_be_fids(names, read, iid - 1):
        return False
    name, cells = names[iid - 1], read[iid - 1].cells
    are_names = not pc.match_substring_regex(cells, f"^{NUMBER}$").true_count
    return (
        bool(FAMILY.fullmatch(key(name)))
        or _sounds_like_id(name)
        or (are_names and _could_be_ids(cells, 0))
        or cells.equals(read[iid].cells)
        or are_fids(cells, read[iid].cells)
    )


def _could_be_fids(names: list[str], read: dict[int, TextColumn], column: int) -> bool:
    """For the column before the IIDs, in a table that does not call them so."""
    cells = read[column].cells
    if any(names) and is_row_name(names[column]):
        return not _are_whole(cells)
    return not pc.any(pc.match_substring_regex(cells, r"^-?\d*\.\d+$")).as_py()


def _choose(names: list[str], read: dict[int, TextColumn], matched: dict[int, int], n: int) -> int:
    """Among columns that could be IDs, each with the number that it matches of the n samples."""
    named = named_ids(names)[1]
    matched = _without_row_numbers(names, read, matched, n)
    if not (most := max(matched.values())):
        return named if named in matched else 1 if 1 in matched else min(matched)
    rivals = [i for i in matched if matched[i] * 2 > most]
    if not any(names):  # PLINK's layout, in which the FID may well be an IID too.
        is_pair = 1 in rivals and 2 in rivals and read[1].cells.equals(read[2].cells)
        return 2 if is_pair else 1 if 1 in rivals else max(rivals, key=lambda i: (matched[i], i))
    if named in rivals and not counts_rows(read[named].cells):
        rivals = [i for i in rivals if key(names[i]) in IID_NAMES]
    rivals = [i for i in rivals if not RELATIVES.search(key(names[i]))] or rivals
    rivals = [i for i in rivals if _sounds_like_id(names[i])] or rivals
    best = named if named in rivals else rivals[-1]
    if differing := [i for i in rivals if not read[i].cells.equals(read[best].cells)]:
        raise _ambiguous(names, read, differing[0], best)
    return best


def _without_row_numbers(
    names: list[str], read: dict[int, TextColumn], matched: dict[int, int], n: int
) -> dict[int, int]:
    """Those match numeric IDs by accident, often better than the true column does.

    But a table's row names may also be its IDs. Where neither is clear, that is an error.
    """
    first = read[0].cells
    if any(names):
        rows = [i for i in matched if is_row_name(names[i]) and _are_whole(read[i].cells)]
    else:
        rows = [0] if 0 in matched and counts_rows(first) else []
    others = {i: count for i, count in matched.items() if i not in rows}
    if not any(matched[i] for i in rows) or not others:
        return matched
    if any(_sounds_like_id(names[i]) for i in others):
        return {i: count for i, count in others.items() if count or _sounds_like_id(names[i])}
    best = max(others, key=others.__getitem__)
    is_likely = 2 * others[best] > min(n, len(first))
    if is_likely and counts_rows(read[rows[0]].cells):
        return others
    if is_likely or (others[best] and len(pc.unique(read[best].cells)) == len(first)):
        raise _ambiguous(names, read, rows[0], best)
    return {i: matched[i] for i in rows}


def _ambiguous(names: list[str], read: dict[int, TextColumn], *columns: int) -> InputError:
    one, other = (repr(names[i]) if names[i] else f"the unnamed column {i + 1}" for i in columns)
    return InputError(
        f"{read[0].path}: two columns could hold the samples' IDs, {one} and {other}. Call the "
        "right one IID."
    )
