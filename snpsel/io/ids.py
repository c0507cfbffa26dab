"""Which of a table's columns identify its samples, by their names and by what they hold."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snpsel.errors import InputError
from snpsel.io.text.cells import NUMBER
from snpsel.io.text.table import TextColumn, key

IID_NAMES = (
    *("iid", "id2", "individualid", "sampleid", "eid", "feid", "id", "sample"),
    *("subjectid", "participantid", "personid"),
)  # In order of preference.
FORMAT_NAMES = IID_NAMES[:2]  # Those of PLINK and of .sample files, which leave no doubt.
FID_NAMES = ("fid", "id1", "familyid")
# What R and pandas call their row numbers, as `key`s. R's X may also be a user's own column.
UNNAMED = ("", "unnamed0", "1")
ROW_NAMES = (*UNNAMED, "x", "index", "level0", "row", "rowname", "rownames", "rn")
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
    return key(name) in IID_NAMES or bool(re.search(r"(^|[\W_])(?i:id)|[a-z]I[dD]|id$", name))


def worth_reading(names: list[str]) -> list[int]:
    """The columns that `find_ids` needs."""
    fid, iid = named_ids(names)
    named = [i for i in (fid, iid) if i is not None]
    if iid is not None and key(names[iid]) in FORMAT_NAMES:
        return named
    likely = [i for i, name in enumerate(names) if i < LEADING or _sounds_like_id(name)]
    return sorted({*named, *likely})


def counts_rows(cells: pa.Array) -> bool:
    """Whether the cells are 0, 1, 2 and so on, or 1, 2, 3."""
    if len(cells) < 2 or (first := cells[0].as_py()) not in ("0", "1"):
        return False
    return bool(cells.equals(pa.array(np.arange(len(cells)) + int(first)).cast(pa.string())))


def _are_whole(cells: pa.Array) -> bool:
    return bool(pc.all(pc.utf8_is_digit(cells)).as_py())


def _could_be_ids(cells: pa.Array) -> bool:
    """Words can be. Numbers must be whole, and most of them distinct."""
    is_number = pc.match_substring_regex(cells, f"^({NUMBER}|NA|)$")
    if is_number.true_count < len(cells):
        return True
    is_whole = pc.utf8_is_digit(cells).true_count
    return min(is_whole, len(pc.unique(cells))) * 2 > len(cells)


def find_ids(
    names: list[str], read: dict[int, TextColumn], known: pa.Array, values: int
) -> IdColumns:
    """`read` has the columns `worth_reading`, and `known` the IDs to expect.

    `values` is the number of columns that must be left for measurements: 0 or 1.
    """
    fid, named = named_ids(names)
    if named is not None and key(names[named]) in FORMAT_NAMES:
        return IdColumns(fid, named, 0)
    has_header = any(names)
    usable = [i for i in worth_reading(names) if has_header or i < min(len(names) - values, 3)]
    usable = [i for i in usable if i != fid or named is None]
    matched = {i: pc.is_in(known, read[i].cells).true_count for i in usable}
    like = [i for i in usable if i == named or _could_be_ids(read[i].cells)]
    if values and (len(names) == 1 or not (like or max(matched.values()) * 2 > len(known))):
        raise InputError(
            f"{read[0].path} has no ID column beside its values, and rows are never matched by "
            "their order. Put each sample's FID and IID first, as in the .fam."
            + " Or check its delimiter."
            * (len(names) == 1)
        )
    like = like or [max(usable, key=matched.__getitem__)]
    iid = _choose(names, read, {i: matched[i] for i in like}, named)
    if iid == named or iid >= LEADING or (iid and not _could_be_fids(names, read, iid - 1)):
        return IdColumns(fid, iid, 0 if has_header else iid)
    return IdColumns(iid - 1 if iid else None, iid, iid)


def _could_be_fids(names: list[str], read: dict[int, TextColumn], column: int) -> bool:
    """For the column before the IIDs, in a table that does not call them so."""
    cells = read[column].cells
    if any(names) and key(names[column]) in ROW_NAMES:
        return not _are_whole(cells)
    return not pc.any(pc.match_substring_regex(cells, r"^-?\d*\.\d+$")).as_py()


def _choose(
    names: list[str], read: dict[int, TextColumn], matched: dict[int, int], named: int | None
) -> int:
    """Among columns that could be IDs, each with the number of samples that it matches."""

    def numbers_rows(i: int) -> bool:
        if not any(names):
            return i == 0 and counts_rows(read[i].cells)
        return key(names[i]) in ROW_NAMES and _are_whole(read[i].cells)

    # Row numbers match numeric IDs by accident, often better than the true column does.
    others = [i for i in matched if not numbers_rows(i)]
    sure = [i for i in others if matched[i] and (_sounds_like_id(names[i]) or not any(names))]
    if sure or any(matched[i] for i in others):
        doubtful = [i for i in matched if not (i in others or sure or counts_rows(read[i].cells))]
        matched = {i: matched[i] for i in sorted([*others, *doubtful])}
    elif unmatched := [i for i in others if _sounds_like_id(names[i])]:
        return unmatched[-1] if named is None else named
    if not (most := max(matched.values())):
        return named if named is not None else 1 if 1 in matched else min(matched)
    rivals = [i for i in matched if matched[i] * 2 > most]
    if not any(names):  # PLINK's layout, in which the FID may well be an IID too.
        return max(rivals, key=lambda i: (i == 1 or (i == 2 and numbers_rows(0)), matched[i], i))
    if named in rivals and not counts_rows(read[named].cells):
        rivals = [i for i in rivals if key(names[i]) in IID_NAMES]
    rivals = [
        i for i in rivals if key(names[i]) not in FID_NAMES and "fam" not in key(names[i])
    ] or rivals
    rivals = [i for i in rivals if _sounds_like_id(names[i])] or rivals
    best = named if named in rivals else rivals[-1]
    if differing := [i for i in rivals if not read[i].cells.equals(read[best].cells)]:
        one, other = (
            repr(names[i]) if names[i] else "the unnamed one" for i in (differing[0], best)
        )
        raise InputError(
            f"{read[best].path}: two columns could hold the samples' IDs, {one} and {other}. Call "
            "the right one IID."
        )
    return best
