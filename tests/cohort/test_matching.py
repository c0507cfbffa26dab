"""Matching as arrays gives what matching one by one does."""

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from snpsel.cohort.alleles import Sought, _Index
from snpsel.cohort.matching import (
    ABSENT,
    UNDECIDED,
    _match_plain_ones,
    canonical_names,
    occurrences,
)
from snpsel.cohort.records import trimmed
from snpsel.io.variants import SCHEMA

ALLELES = st.sampled_from(["A", "C", "G", "T", "a", "0", "AT", "GT", "TA", "TG", "<*>"])
VARIANTS = st.lists(
    st.tuples(
        st.sampled_from(["1", "chr1", "X", "23"]),
        st.sampled_from([".", "rs1", "rs2", "rs3", "rs4", "rs1;rs5", "rs5", "1:2"]),
        st.integers(0, 4),
        ALLELES,
        ALLELES,
    ),
    min_size=1,
    max_size=5,
)


def table(rows):
    return pa.table(list(map(list, zip(*rows, strict=True))), schema=SCHEMA)


@given(st.lists(st.tuples(VARIANTS, VARIANTS), min_size=10, max_size=10))
def test_what_the_arrays_decide(cohorts):
    for ours, theirs in cohorts:
        ours = [*ours, theirs[0], (*theirs[-1][:3], theirs[-1][4], theirs[-1][3])]
        wanted, variants, rows = table(ours), table(theirs), np.arange(len(theirs))
        canonical = canonical_names(wanted, variants)
        index = _Index(variants, rows, canonical)
        found = zip(*_match_plain_ones(wanted, variants, rows, canonical), strict=True)
        for variant, plain in zip(ours, found, strict=True):
            if plain[0] != UNDECIDED:
                match, doubt = index.match(Sought(*variant, 0), trimmed(*variant[2:]))
                assert plain == (match or (ABSENT, False, False)) and not doubt


@given(VARIANTS)
def test_occurrences(rows):
    rows = [*rows, *rows[::2], *rows[:1]]
    expected = [rows[:k].count(row) for k, row in enumerate(rows)]
    assert occurrences(table(rows), np.arange(len(rows))[::-1]).tolist() == expected[::-1]
