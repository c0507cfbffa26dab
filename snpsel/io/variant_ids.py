"""The variants that names stand for, and names that stand for one variant each.

A variant answers to its ID field, to each of several IDs in it (rs3;rs103), and to its place and
alleles (1:4000:G:A). One without an ID answers to its place alone too (1:4000).
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.io.text.lines import characters, to_mask
from snpsel.io.variants import NO_ID, Species
from snpsel.journal import Journal
from snpsel.words import counted

BETWEEN_IDS = ";"
PLACE = r"^(?P<chromosome>.+?):(?P<position>-?\d{1,18})(?P<alleles>(?::.+:.+)?)$"


class Named(NamedTuple):
    """Pairs of a name and a row that answers to it. Either may occur in several pairs."""

    names: pa.Array
    rows: NDArray

    def by_name(self) -> dict[str, list[int]]:
        """Each name's rows, in the order of the file."""
        found = defaultdict(set)
        for name, row in zip(self.names.to_pylist(), self.rows.tolist(), strict=True):
            found[name].add(row)
        return {name: sorted(rows) for name, rows in found.items()}


def _joined(*parts: Named) -> Named:
    names, rows = zip(*parts, strict=True)
    return Named(pa.concat_arrays(names), np.concatenate(rows))


def _only(named: Named, names: pa.Array) -> Named:
    is_listed = pc.is_in(named.names, names)
    return Named(named.names.filter(is_listed), named.rows[to_mask(is_listed)])


def every_id(variants: pa.Table) -> Named:
    """Each variant's ID field, and then the single IDs of fields that hold several."""
    ids = variants["SNP"].combine_chunks()
    whole = Named(ids, np.arange(len(ids)))
    if BETWEEN_IDS.encode() not in characters(ids):
        return whole
    rows = np.flatnonzero(to_mask(pc.match_substring(ids, BETWEEN_IDS)))
    parts = pc.split_pattern(ids.take(rows), BETWEEN_IDS)
    return _joined(whole, Named(parts.flatten(), rows[pc.list_parent_indices(parts).to_numpy()]))


def with_ids(variants: pa.Table, names: pa.Array) -> Named:
    """The variants whose ID field is one of the names, or holds one."""
    return _only(every_id(variants), names)


def look_up(variants: pa.Table, names: pa.Array) -> Named:
    """A name that is no variant's ID may be several IDs, of which any counts, or a place."""
    found = with_ids(variants, names)
    text = characters(names)
    if b":" not in text and BETWEEN_IDS.encode() not in text:
        return found
    unknown = names.filter(pc.invert(pc.is_in(names, found.names)))
    return _joined(found, _with_any_id(variants, unknown), _at_places(variants, unknown))


def _with_any_id(variants: pa.Table, names: pa.Array) -> Named:
    several = names.filter(pc.match_substring(names, BETWEEN_IDS))
    parts = pc.split_pattern(several, BETWEEN_IDS)
    found = with_ids(variants, parts.flatten())
    owners = pc.list_parent_indices(parts).take(pc.index_in(found.names, parts.flatten()))
    return Named(several.take(owners), found.rows)


def _spelt(*columns: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(*(column.cast(pa.string()) for column in columns), ":")


def _at_places(variants: pa.Table, names: pa.Array) -> Named:
    """A SNP's alleles may come in either order. An insertion's, turned round, are a deletion's."""
    species = Species.of(variants)

    def places(chromosomes: pa.Array, positions: pa.Array) -> pa.Array:
        encoded = chromosomes.dictionary_encode()
        named = pa.array(species.named(encoded.dictionary.to_pylist()), pa.string())
        return _spelt(named.take(encoded.indices), positions)

    names = names.filter(pc.match_substring_regex(names, PLACE))
    chromosome, position, alleles = pc.extract_regex(names, PLACE).flatten()
    wanted = pc.binary_join_element_wise(places(chromosome, position), alleles, "")
    rows = np.flatnonzero(pc.is_in(variants["BP"], position.cast(pa.int64())).to_numpy())
    chromosome, ids, position, a1, a2 = (column.combine_chunks() for column in variants.take(rows))
    place = places(chromosome, position)
    is_snp = pc.equal(pc.binary_length(a1), pc.binary_length(a2))
    spellings = (
        _spelt(place, a2, a1),
        pc.if_else(is_snp, _spelt(place, a1, a2), None),
        pc.if_else(pc.equal(ids, NO_ID), place, None),
    )
    found = _only(_joined(*(Named(each, rows) for each in spellings)), wanted)
    return Named(names.take(pc.index_in(found.names, wanted)), found.rows)


def place_names(variants: pa.Table) -> pa.Array:
    """CHR:BP:A2:A1, which for a VCF has REF before ALT. Null for a feature of a matrix."""
    return _spelt(*(variants[name].combine_chunks() for name in ("CHR", "BP", "A2", "A1")))


def distinct_names(chosen: pa.Table, variants: pa.Table, journal: Journal) -> list[str]:
    """For a list that gives --extract the chosen variants, and no other of all the `variants`."""
    ids = chosen["SNP"].combine_chunks()
    rows = with_ids(variants, ids).by_name()
    unclear = pa.array([name == NO_ID or len(rows[name]) > 1 for name in ids.to_pylist()], "bool")
    names = pc.if_else(unclear, pc.coalesce(place_names(chosen), ids), ids)
    if unclear.true_count:
        journal.warn(
            f"The list has {counted(unclear.true_count, 'variant')} whose ID is absent or shared, "
            f"written by place and alleles, as {names.filter(unclear)[0]}. --extract reads that; "
            "for PLINK, first give the variants such IDs with --set-all-var-ids '@:#:$r:$a'."
        )
    return list(names.to_pylist())
