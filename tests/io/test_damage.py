"""Damaged files give a right result or a clear error: never a traceback, a hang or a crash."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import snpsel
from tests.inputs import IDS, VALUES, columns, load, table
from tests.support import column, read_genotypes

PIECES = [
    b"",
    b"\0",
    b"\n",
    b"\r",
    b"\t",
    b" ",
    b",",
    b";",
    b'"',
    b"#",
    b"-",
    b"e999",
    b"\xff\xfe",
    b"\xe9",
    b"NA",
    b"IID",
]
damages = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 30), st.sampled_from(PIECES) | st.binary(max_size=4)),
    min_size=1,
    max_size=3,
)
many = settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])


def damaged(data, edits):
    for place, length, piece in edits:
        start = int(place * len(data))
        data = data[:start] + piece + data[start + length * (length % 3 == 0) :]
    return data


@pytest.mark.parametrize(
    "name", ["pheno", "covar", "keep", "extract", "tiny.fam", "tiny.bim", "tiny.bed"]
)
@many
@given(edits=damages)
def test_any_file(tiny, name, edits):
    texts = {
        "pheno": table(),
        "covar": columns(A=np.arange(12) % 5, B=list("xy") * 6),
        "keep": table(None),
        "extract": "v0\nv2\nv3\n",
    }
    for key, text in texts.items():
        tiny.with_name(key).write_bytes(text.encode())
    path = tiny.with_name(name)
    whole = path.read_bytes()
    path.write_bytes(damaged(whole, edits))
    try:
        p = column(
            snpsel.scan(bfile=tiny, mac=0, **{key: tiny.with_name(key) for key in texts}).table, "P"
        )
        assert not ((p <= 0) | (p > 1)).any()
    except snpsel.InputError as error:
        assert str(tiny.parent) in str(error) or "is left" in str(error)
    finally:
        path.write_bytes(whole)


@many
@given(edits=damages)
def test_lines_that_are_whole_keep_their_values(tiny, edits):
    text = damaged(table().encode(), edits)
    try:
        trait = load(tiny, pheno=text, family="linear")[0].traits[0]
    except snpsel.InputError:
        return
    found = dict(zip(trait.samples, trait.y, strict=True))
    for k, line in enumerate(table(None).encode().splitlines()):
        if line in text.splitlines():
            assert found.get(k) == VALUES[k], IDS[k]


@many
@given(st.binary(min_size=15, max_size=15))
def test_any_bytes_of_the_right_size_are_genotypes(tiny, data):
    tiny.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + data)
    g = np.ma.masked_invalid(read_genotypes(tiny))
    assert_allclose(
        column(snpsel.scan(bfile=tiny, mac=0).table, "A1_FREQ"), g.mean(axis=0).filled(np.nan) / 2
    )
