"""Tables of samples, joined to the cohort by ID and never by position."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError, some, suggest
from snpsel.io import ids
from snpsel.io.text.cells import NUMBER
from snpsel.io.text.lines import characters, one_spelling, to_mask
from snpsel.io.text.table import Table, TextColumn, key, open_table
from snpsel.journal import Journal
from snpsel.options.common import Names, split_names

MOST_SAMPLES = 5_000_000
MALE, FEMALE = 1, 2
SEXES = {"1": MALE, "m": MALE, "male": MALE, "2": FEMALE, "f": FEMALE, "female": FEMALE}
PEDIGREE_NAMES = ("pat", "mat", "sid")
REMARK_NAMES = ("remark", "remarks", "comment", "comments", "note", "notes")


@dataclass(frozen=True)
class Samples:
    path: Path
    fid: pa.Array
    iid: pa.Array
    sex: NDArray | None = None  # From `sexes`, where the format has it.

    @classmethod
    def of(
        cls, path: Path, fid: pa.Array | None, iid: pa.Array, sex: NDArray | None = None
    ) -> "Samples":
        """Checked. Without FIDs, each is 0, as in PLINK 2."""
        return cls(path, pa.repeat("0", len(iid)) if fid is None else fid, iid, sex).check()

    def __len__(self) -> int:
        return len(self.iid)

    @cached_property
    def ends_of_ids(self) -> list[pa.Array]:
        """Each ID's parts before and after its first _, and its last; null where it has none.

        PLINK writes FID_IID into a VCF or BGEN as one ID, and sequencers append their own tags.
        """
        if not pc.all(pc.equal(self.fid, "0")).as_py() or b"_" not in characters(self.iid):
            return []
        patterns = "^(?P<a>[^_]*)_", "^[^_]*_(?P<a>.*)", "^(?P<a>.*)_", "_(?P<a>[^_]*)$"
        return [pc.struct_field(pc.extract_regex(self.iid, each), "a") for each in patterns]

    @cached_property
    def id_parts(self) -> pa.Array:
        """What a table's ID cells may hold."""
        return pa.concat_arrays([self.iid, *(each.drop_null() for each in self.ends_of_ids)])

    @property
    def keys(self) -> pa.Array:
        return _pair(self.fid, self.iid)

    @property
    def pasted(self) -> pa.Array:
        """FID_IID, as PLINK writes it into a VCF or BGEN."""
        return pc.binary_join_element_wise(self.fid, self.iid, "_")

    def are_fids(self, fid: pa.Array, iid: pa.Array) -> bool:
        """Whether a table's cells are the FIDs of most of the samples that stand beside them."""
        if pc.all(pc.equal(self.fid, "0")).as_py():  # There are none, unless within the IIDs.
            pasted = pc.binary_join_element_wise(fid, iid, "_")
            return bool(pc.all(pc.equal(fid, "0")).as_py() or pc.is_in(pasted, self.iid).true_count)
        paired = pc.is_in(_pair(fid, iid), self.keys).true_count
        return bool(2 * paired > pc.is_in(iid, self.iid).true_count)

    def take(self, which: NDArray) -> "Samples":
        sex = None if self.sex is None else self.sex[which]
        return Samples(self.path, self.fid.take(which), self.iid.take(which), sex)

    def places_in(self, other: "Samples") -> NDArray:
        """Where each sample is among another file's, or -1, by the way that finds most.

        Formats differ in whether they have FIDs, and whether they write FID_IID as one ID.
        """
        found = positions(self.keys, other.keys)
        if (found >= 0).all():
            return found
        ways = (self.iid, other.iid), (self.pasted, other.iid), (self.iid, other.pasted)
        distinct = (way for way in ways if all(len(ids.unique()) == len(ids) for ids in way))
        return max([found, *(positions(*way) for way in distinct)], key=lambda at: (at >= 0).sum())

    def check(self) -> "Samples":
        if len(self) > MOST_SAMPLES:
            raise InputError(f"{self.path} has more samples than the limit of {MOST_SAMPLES:,}.")
        if not len(self):
            raise InputError(f"{self.path} has no samples.")
        if len(pc.unique(self.iid)) == len(self):
            return self
        repeated = np.flatnonzero(positions(self.keys, self.keys) != np.arange(len(self)))
        if len(repeated):
            name = self.keys[repeated[0]].as_py().replace("\t", " ")
            raise InputError(f"{self.path} lists sample {name!r} twice. Give each its own ID.")
        return self


def _pair(fid: pa.Array, iid: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(fid, iid, "\t")


def _has_numbers(cells: pa.Array) -> bool:
    return bool(pc.match_substring_regex(cells, f"^{NUMBER}$").true_count)


def _spelt_as(column: TextColumn, known: pa.Array) -> TextColumn:
    """With each cell that is not known, but looks just like a known one, replaced by that."""
    if characters(column.cells).isascii() and characters(known).isascii():
        return column
    alike = known.take(pc.index_in(one_spelling(column.cells), one_spelling(known)))
    cells = pc.if_else(pc.is_in(column.cells, known), column.cells, alike)
    return replace(column, cells=pc.coalesce(cells, column.cells))


def positions(items: pa.Array, among: pa.Array) -> NDArray:
    """Where each item first stands among others, or -1."""
    return pc.index_in(items, among).fill_null(-1).to_numpy().astype(np.intp)


def sexes(cells: pa.Array) -> NDArray:
    """MALE, FEMALE, or 0 for anything else."""
    encoded = cells.dictionary_encode()
    words = [word.lower().removesuffix(".0") for word in encoded.dictionary.to_pylist()]
    return np.array([SEXES.get(word, 0) for word in words], np.int8)[encoded.indices.to_numpy()]


@dataclass(frozen=True)
class Joined:
    """Columns of a table, cut down to the rows that belong to samples of the cohort."""

    samples: NDArray  # The sample of each row. A sample may have several rows.
    columns: list[TextColumn]
    cohort: Samples

    @property
    def column(self) -> TextColumn:
        """Where there is just one."""
        (column,) = self.columns
        return column

    def spread(self, column: TextColumn, values: NDArray) -> NDArray:
        """One value for each sample of the cohort, and NaN where it has no row."""
        out = np.full(len(self.cohort), np.nan)
        out[self.samples] = values
        kept = out[self.samples]
        differ = np.flatnonzero((kept != values) & ~(np.isnan(kept) & np.isnan(values)))
        if len(differ):
            sample = self.samples[differ[0]]
            lines = " and ".join(map(str, column.lines[self.samples == sample][:4]))
            raise InputError(
                f"{column.path}, {column.unit}s {lines}: sample "
                f"{self.cohort.iid[sample].as_py()!r} has different values of {column.name}. Keep "
                "one row for it."
            )
        return out


class SampleTable:
    def __init__(self, path: Path, cohort: Samples, journal: Journal) -> None:
        self.path = journal.read(path)
        self.cohort = cohort
        self.journal = journal
        self.table: Table = open_table(
            path, frozenset(ids.IID_NAMES + ids.FID_NAMES), cohort.id_parts
        )

    def listed(self, needed: bool) -> NDArray:
        """Mark the samples that an ID list names. Naming none is an error if some are `needed`."""
        mask = np.zeros(len(self.cohort), bool)
        if not needed and not self.table.names:
            return mask
        fid, iid, _ = self._read([], spare=0)
        samples = self._match(fid, iid)
        mask[samples[samples >= 0]] = True
        if mask.any() and len(strangers := iid.cells.filter(samples < 0)):
            self.journal.note(
                f"{self.path}: {len(strangers):,} of its {len(samples):,} IDs are not in the "
                f"genotypes: {some(strangers)}."
            )
        if not mask.any():
            if needed:
                raise InputError(self._no_match(iid))
            if len(samples):  # As from a qc that found no fault, a list may be a header alone.
                self.journal.warn(self._no_match(iid))
        return mask

    def join(self, wanted: Names | None, stem: str, before: int = 0) -> Joined:
        """The named columns, or all.

        Without a header all are taken, and named by the stem and a number that follows `before`.
        """
        table = self.table
        by_name = table.has_header and wanted
        names = split_names(wanted, table.names) if by_name else []
        indices = [self._index(name) for name in names]
        fid, iid, columns = self._read(indices or list(range(len(table.names))), spare=1)
        if not table.has_header:
            columns = [replace(c, name=f"{stem}{k}") for k, c in enumerate(columns, before + 1)]
        if not columns:
            raise InputError(f"{self.path} has IDs but no column of values. Check its delimiter.")
        if not by_name and table.has_header:
            for column in columns:
                self._index(column.name)
        samples = self._match(fid, iid)
        if (samples < 0).all():
            raise InputError(self._no_match(iid))
        rows = np.flatnonzero(samples >= 0)
        self._report_join(samples, rows, iid)
        return Joined(samples[rows], [column.take(rows) for column in columns], self.cohort)

    def _report_join(self, samples: NDArray, rows: NDArray, iid: TextColumn) -> None:
        """`samples` has each row's sample or -1, and `rows` are those that have one."""
        absent = len(self.cohort) - np.count_nonzero(np.bincount(samples[rows]))
        self.journal.note(
            f"{self.path}: {len(rows):,} rows match by ID; {len(samples) - len(rows):,} are not in "
            f"the genotypes, and {absent:,} genotyped samples have no row."
        )
        if len(rows) < min(len(samples), len(self.cohort)) / 2:
            self.journal.warn(f"{self.path}: under half of the IDs match. {self._show(iid)}")

    def _index(self, name: str) -> int:
        names = self.table.names
        found = [i for i, other in enumerate(names) if other == name]
        found = found or [i for i, other in enumerate(names) if other.lower() == name.lower()]
        if not found or not name:
            others = [other for other in names if other]
            raise InputError(f"{self.path} has no column {name!r}. {suggest(name, others)}")
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns called {name!r}. Rename one.")
        return found[0]

    def _read(
        self, indices: list[int], spare: int
    ) -> tuple[TextColumn | None, TextColumn, list[TextColumn]]:
        """The FIDs, the IIDs, and those of the given columns that hold values."""
        names = self.table.names
        if not names:
            raise InputError(f"{self.path} is empty.")
        known = self.cohort.id_parts
        holding = ids.holding_ids(self.table, known)
        order = list(dict.fromkeys([*ids.worth_reading(names), *indices, *holding]))
        read = dict(zip(order, self.table.read(order, ragged=not spare), strict=True))
        if spare and not len(read[order[0]].cells):
            raise InputError(f"{self.path} has a header but no rows.")
        fid, iid, first = ids.find_ids(names, read, known, spare, self.cohort.are_fids)
        if any(names) and ids.is_row_name(names[iid]) and ids.counts_rows(read[iid].cells):
            self.journal.warn(
                f"{self.path}: its row numbers are taken as the IDs, as no other column has them. "
                "If they are not, add a column IID."
            )
        values = [i for i in indices if i >= first and i not in (fid, iid)]
        if len(indices) == len(names):  # None was named, so pass over what is not a measurement.
            values = [i for i in values if self._holds_values(names[i], read[i])]
        return read.get(-1 if fid is None else fid), read[iid], [read[i] for i in values]

    def _holds_values(self, name: str, column: TextColumn) -> bool:
        if self.table.has_header:
            numbers_rows = ids.is_row_name(name) and ids.counts_rows(column.cells)
            is_unnamed = name in ("", "Unnamed: 0", "...1")
            is_remark = key(name) in REMARK_NAMES and not _has_numbers(column.cells)
            if is_remark:
                self.journal.note(f"{self.path}: {name} is passed over, as it holds remarks.")
            return not (is_unnamed or numbers_rows or is_remark or key(name) in PEDIGREE_NAMES)
        return bool(to_mask(pc.binary_length(column.cells)).any())

    def _match(self, fid: TextColumn | None, iid: TextColumn) -> NDArray:
        """Each row's sample, or -1: by FID and IID, or by IID alone where the FIDs are no use."""
        cohort = self.cohort
        if fid and fid.cells.equals(cohort.fid) and iid.cells.equals(cohort.iid):
            return np.arange(len(cohort))
        fid, iid = fid and _spelt_as(fid, cohort.fid), _spelt_as(iid, cohort.iid)
        by_iid = positions(iid.cells, cohort.iid)
        if fid and (by_iid < 0).all():
            pasted = positions(pc.binary_join_element_wise(fid.cells, iid.cells, "_"), cohort.iid)
            if (pasted >= 0).any():
                self.journal.note(f"{self.path}: joined as FID_IID, as the genotypes have them.")
                return pasted
        if (by_iid < 0).all() and (by_end := self._match_ends(iid)) is not None:
            return by_end
        if fid:
            by_both = positions(_pair(fid.cells, iid.cells), cohort.keys)
        else:
            by_both = np.full(len(by_iid), -1)
        if 2 * np.count_nonzero(by_both >= 0) > np.count_nonzero(by_iid >= 0) or (by_iid < 0).all():
            if unmatched := np.count_nonzero((by_both < 0) & (by_iid >= 0)):
                self.journal.warn(
                    f"{self.path}: {unmatched:,} rows have a known IID under another FID, and are "
                    "not used. Correct their FIDs, or remove the FID column."
                )
            return by_both
        shared = np.bincount(positions(cohort.iid, cohort.iid), minlength=len(cohort)) > 1
        ambiguous = np.flatnonzero((by_iid >= 0) & shared[by_iid])
        if len(ambiguous) and (by_both >= 0).any():
            return by_both
        if len(ambiguous):
            raise iid.error(
                ambiguous[0],
                f"is the IID of several samples in {cohort.path}. Give their FIDs too.",
            )
        reason = "its FIDs do not match the genotypes'" if fid else "it has no FID column"
        self.journal.note(f"{self.path}: joined by IID, as {reason}.")
        return by_iid

    def _match_ends(self, iid: TextColumn) -> NDArray | None:
        """By one end of the genotypes' IDs, if it tells all samples apart and no other differs."""
        ways = [
            positions(iid.cells, ends)
            for ends in self.cohort.ends_of_ids
            if len(pc.unique(ends.drop_null())) == len(ends) - ends.null_count
        ]
        best = max(ways, key=lambda at: np.count_nonzero(at >= 0), default=np.empty(0, int))
        if (best < 0).all() or any(((at >= 0) & (at != best)).any() for at in ways):
            return None
        row = int(np.argmax(best >= 0))
        self.journal.warn(
            f"{self.path}: no ID is quite that of a genotyped sample, so each is taken to be the "
            f"sample whose ID starts or ends with it: {some([iid.cells[row]])} is "
            f"{some([self.cohort.iid[best[row]]])}. Check that this is so."
        )
        return best

    def _no_match(self, iid: TextColumn) -> str:
        return (
            f"{self.path} has no sample of {self.cohort.path}. {self._show(iid)} If they are the "
            "same samples, add a column IID with the genotypes' names for them."
        )

    def _show(self, iid: TextColumn) -> str:
        ours = some(iid.cells[:3].to_pylist())
        theirs = some(self.cohort.iid[:3].to_pylist())
        return f"Its IDs look like {ours}, and the genotypes' like {theirs}, as text."
