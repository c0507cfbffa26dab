import zipfile

import openpyxl
import pytest
from numpy.testing import assert_allclose

import snpsel
from tests.support import column, read_tsv, write_fileset, write_table


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def rows_of(study):
    table = read_tsv(f"{study.prefix}.pheno").merge(read_tsv(f"{study.prefix}.covar"))
    return [list(table.columns), *table.to_numpy().tolist()]


def scan(study, path, **more):
    given = {"pheno": path, "covar": path, "covar_name": "AGE,SITE"} | more
    return column(snpsel.scan(**study.options("QUANT", **given)).table, "STAT")


def test_a_sheet_as_people_keep_it_gives_the_clean_result(study, tmp_path):
    """With a title, blank rows, empty cells, notes of several lines, and a sheet before it."""
    rows = rows_of(study)
    rows[0] = [*rows[0], "Notes, by nurse"]
    rows[3] = [*rows[3], 'said "no";\n\ttwice']
    rows[5][3] = None
    rows[6][3] = "#N/A"
    sheet = [["Clinic visits, spring"], [], *rows[:9], [], *rows[9:]]
    path = write_workbook(tmp_path / "traits.xlsx", About=[["Ask the lab"]], Data=sheet)
    (tmp_path / "lacking").write_text("f4 i4\nf5 i5\n")
    clean = snpsel.scan(**study.options("QUANT"), remove=tmp_path / "lacking").table
    assert_allclose(scan(study, path), column(clean, "STAT"), rtol=1e-6)


def test_numbers_as_ids_match_and_another_sheets_numbers_do_not(study, tmp_path):
    ids = list(range(1, len(study.genotypes) + 1))
    names = list(map(str, ids))
    bfile = write_fileset(tmp_path / "x", study.genotypes, fid=names, iid=names)
    rows = [["ID", "Y"], *zip(map(float, ids), study.traits["QUANT"], strict=True)]
    path = write_workbook(tmp_path / "y.xlsx", Codes=[["male", 1], ["female", 2]], Data=rows)
    clean = write_table(tmp_path / "y", Y=study.traits["QUANT"])
    expected = snpsel.scan(bfile=study.prefix, pheno=clean).table
    assert snpsel.scan(bfile=bfile, pheno=path).table.equals(expected)


def test_what_cannot_be_read_surely_is_refused(study, tmp_path):
    rows, path = rows_of(study), tmp_path / "traits.xlsx"
    with pytest.raises(snpsel.InputError, match="sheets 'First', 'Second'"):
        scan(study, write_workbook(path, First=rows, Second=rows))
    rows[7][3] = "=E8*2"
    with pytest.raises(snpsel.InputError, match=r"row 8: the formula '=E8\*2' has no saved"):
        scan(study, write_workbook(path, Data=rows))
    rows[7][3] = "#DIV/0!"
    with pytest.raises(snpsel.InputError, match="8: '#DIV/0!' in column QUANT"):
        scan(study, write_workbook(path, Data=rows))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "cut short")
    with pytest.raises(snpsel.InputError, match=r"traits\.xlsx is damaged"):
        scan(study, path)
