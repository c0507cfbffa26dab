"""However a table was saved, it gives the values of the clean one."""

import gzip
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from snpsel import InputError
from tests.inputs import IDS, ROWS, VALUES, columns, load, messages, table

CLEAN = table()


def read(tiny, content, **more):
    """The trait's value for each sample."""
    trait = load(tiny, pheno=content, **more)[0].traits[0]
    values = np.full(len(IDS), np.nan)
    values[trait.samples] = trait.y
    return values


SAME = {
    "clean": CLEAN,
    "spaces": CLEAN.replace("\t", "   ").replace("\n", " \n "),
    "tabs and spaces": re.sub(r"(?m)^(\S+)\t", r"\1 ", CLEAN),
    "commas": CLEAN.replace("\t", ","),
    "commas and spaces": CLEAN.replace("\t", ", "),
    "semicolons": CLEAN.replace("\t", ";"),
    "quoted": re.sub(r"[^\t\n]+", r'"\g<0>"', CLEAN).replace("\t", ","),
    "quoted, with spaces": re.sub(r"[^\t\n]+", r'"\g<0>"', CLEAN).replace("\t", " "),
    "decimal commas and semicolons": CLEAN.replace("\t", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(".", ","),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "accents apart from their letters": unicodedata.normalize("NFD", CLEAN),
    "wide digits": CLEAN.replace("-2.25", "\uff0d\uff12\uff0e\uff12\uff15"),
    "remarks": table(("FID", "IID", "Y", "Notes"), [(*r, "ab"[r[2] > 2]) for r in ROWS]),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n") + "\t\t\n",
    "no final newline": CLEAN.rstrip(),
    "trailing delimiters": CLEAN.replace("\n", "\t\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": "Heights of 2024\n\n" + CLEAN,
    "padded title": ("Heights\t\t\n" + CLEAN).replace("\t", ","),
    "## lines": "## one\n##two three four\n" + CLEAN,
    "#FID": "#" + CLEAN,
    "no header": table(None),
    "no header, but a title": "Heights\n" + table(None),
    "no header and no FID": table(None, [row[1:] for row in ROWS]),
    "unknown ID names": table(("family", "person", "Y")),
    "R's row names": table(rows=[(k + 1, *row) for k, row in enumerate(ROWS)]),
    "R's write.csv": table(
        ('""', "FID", "IID", "Y"), [(k + 1, *row) for k, row in enumerate(ROWS)], ","
    ),
    "another order": table(rows=ROWS[::-1]),
    "extra samples": table(rows=[("x", "stranger", 5), *ROWS]),
    "an extra sample first, and no header": table(None, [("x", "stranger", 5), *ROWS]),
    "other FIDs": table(rows=[(0, *row[1:]) for row in ROWS]),
    "a row twice": table(rows=[*ROWS, ROWS[2]]),
    **{
        f"only {name}": table((name, "Y"), [row[1:] for row in ROWS])
        for name in ("#IID", "iid", "eid", "ID", "sample_id")
    },
}


@pytest.mark.parametrize("how", SAME)
def test_same_as_clean(tiny, how):
    assert_array_equal(read(tiny, SAME[how]), VALUES)
    covariates = (
        load(
            tiny,
            covar=SAME[how],
            pheno=table(("FID", "IID", "T"), [(*r[:2], k**2) for k, r in enumerate(ROWS)]),
        )[0]
        .traits[0]
        .covariates
    )
    assert covariates.matrix[1] * covariates.sd + covariates.mean == pytest.approx(VALUES)
    assert len(load(tiny, pheno=CLEAN, keep=SAME[how])[0].traits[0].y) == len(IDS)


def test_parquet(tiny):
    assert_array_equal(
        read(tiny, pd.DataFrame(ROWS[::-1], columns=["FID", "IID", "Y"]).to_parquet()), VALUES
    )


def test_id_lists(tiny):
    for text in (
        "f0 007\nf3 a#1\n",
        "007\na#1",
        "IID\r\n007\r\na#1\r\n",
        "f0,007,x\nf3,a#1,y\n",
        "Sample ID\n007\na#1",
    ):
        assert list(load(tiny, pheno=CLEAN, remove=text)[0].traits[0].samples) == [
            1,
            2,
            *range(4, 12),
        ]
    assert len(load(tiny, pheno=CLEAN, remove="")[0].traits[0].samples) == 12
    for text in (
        "v1\nv3\n",
        "v1 v3",
        "v1,v3",
        "SNP\tP\nv1\t0.1\nv3\t0.2\n",
        '\ufeff"v3"\r\n"v1"\r\nabsent',
    ):
        assert list(load(tiny, pheno=CLEAN, extract=text)[0].rows) == [1, 3]


def test_absent_samples_are_counted_and_a_join_by_iid_is_told(tiny):
    _, journal = load(
        tiny, pheno=table(("IID", "Y"), [("stranger", 1.5), *(row[1:] for row in ROWS[2:])])
    )
    assert (
        "10 rows match by ID; 1 are not in the genotypes, and 2 genotyped samples have no row"
        in messages(journal)
    )
    assert "joined by IID" in messages(journal)


def test_ids_are_text(tiny):
    as_numbers = table(rows=[("f0", 7, 1.5), ("f1", 100000, 2.5), *ROWS[2:]])
    assert np.isnan(read(tiny, as_numbers)[:2]).all()
    _, journal = load(
        tiny, pheno=table(rows=[*((f, f"x{i}", y) for f, i, y in ROWS[:7]), *ROWS[7:]])
    )
    assert "look like 'x007'" in journal.warnings[0]
    assert "like '007'" in journal.warnings[0]


@pytest.mark.parametrize(
    "spelling", ["NA", "na", "NaN", ".", "-9", "-9.0", "", "#N/A", "NONE", "None"]
)
def test_missing_values(tiny, spelling):
    assert_array_equal(
        read(tiny, table(rows=[(*ROWS[0][:2], spelling), *ROWS[1:]])), [np.nan, *VALUES[1:]]
    )


def test_minus_nine_within_the_range_is_a_warning_and_can_be_kept(tiny):
    text = table(rows=[(*ROWS[0][:2], -9), (*ROWS[1][:2], -20), (*ROWS[2][:2], "?"), *ROWS[3:]])
    assert "--missing-values" in load(tiny, pheno=text.replace("?", "NA"))[1].warnings[0]
    assert_array_equal(read(tiny, text, missing_values="?")[:3], [-9, -20, np.nan])


def test_of_thousands_of_columns_only_those_named_are_parsed(tiny):
    text = table(
        ("FID", "IID", *(f"c{k}" for k in range(5000)), "Y"),
        [(*row[:2], *["?"] * 5000, row[2]) for row in ROWS],
    )
    assert_array_equal(read(tiny, text, pheno_name="Y"), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            table(rows=[*ROWS, (*ROWS[2][:2], 99)]),
            "lines 4 and 14: sample 'NA12878' has different values",
        ),
        (
            table(rows=[*ROWS[:5], (*ROWS[5][:2], "tall"), *ROWS[6:]]),
            "line 7: 'tall' in column Y is not a plain number",
        ),
        (table(rows=[*ROWS[:5], ROWS[5][:2], *ROWS[6:]]), "line 7: 2 cells"),
        (table(rows=[(*ROWS[0][:2], "1,234"), *ROWS[1:]]), "line 2: .* decimals or thousands"),
        (table(rows=[(*ROWS[0][:2], "1,234.5"), *ROWS[1:]]), "line 2: .* without thousands"),
        (table(rows=[(*ROWS[0][:2], "(1.5)"), *ROWS[1:]]), "line 2: .* minus sign"),
        (table(rows=[(f, f"x{i}", y) for f, i, y in ROWS]), "no sample of .*'x007'.*'007'"),
        (table(("FID", "IID", "A", "B"), [(*row, 1) for row in ROWS]), "several traits: 'A', 'B'"),
        ("", "is empty"),
        ("FID IID Y\n", "no rows"),
        (b"PK\x03\x04....", "spreadsheet"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "cut short"),
        (CLEAN + "x" * (2**24 + 9), "line 14: longer than the limit of 16 MiB"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_refused(tiny, content, message):
    with pytest.raises(InputError, match=f"pheno.*{message}"):
        read(tiny, content)


def test_levels_that_look_alike_are_one(tiny):
    sites = ["Lom\xe9", "Lome\u0301", "Kara", "\uff2bara"] * 3
    cohort, _ = load(tiny, pheno=CLEAN, covar=columns(SITE=sites))
    assert cohort.traits[0].covariates.levels == {"SITE": ["Kara", "Lom\xe9"]}


def test_a_line_break_in_a_quoted_cell(tiny):
    rows = [(*row, '"one,\n\ntwo"' if k % 5 == 1 else "none") for k, row in enumerate(ROWS)]
    assert_array_equal(
        read(tiny, table(("FID", "IID", "Y", "REMARK"), rows, ","), pheno_name="Y"), VALUES
    )


@pytest.mark.parametrize("id_columns", [("IID",), ("IID", "FID")])
def test_a_sample_called_like_an_id_column_does_not_make_its_row_the_header(tiny, id_columns):
    """The columns ID_1 and ID_2 of a .sample file are also known as id1 and id2."""
    tiny.with_suffix(".fam").write_text("".join(f"id{k} id{k} 0 0 1 -9\n" for k in range(len(IDS))))
    rows = [(y, k, -k, *[f"id{k}"] * len(id_columns)) for k, y in enumerate(VALUES)]
    content = table(("Y", "A", "B", *id_columns), rows)
    assert_array_equal(read(tiny, content, pheno_name="Y"), VALUES)
