import pyarrow as pa

import snpsel
from snpsel.output.formulas import formulas_in
from tests.support import read_tsv, write_fileset, write_table


def test_which_cells_a_spreadsheet_would_run():
    formulas = ["=1+1", "+A1", "-AT", "@SUM(A1)", " =A1", '"=A1"', "-2+3"]
    others = ["rs1", "1:5:A=G", "-", "--", "+", "-9", "+1.5e3", ".", "<DEL>", "*", "", None]
    for cell in formulas + others:
        table = pa.table({"SNP": pa.array([cell], pa.string()), "BETA": [-1.0]})
        assert formulas_in(table) == [cell] * (cell in formulas)


def test_they_are_warned_of_and_left_as_they_are(study, tmp_path):
    variant, person = "=HYPERLINK(A1)", "@i7"
    sid = [variant if j == 2 else f"v{j}" for j in range(60)]
    iid = [person if i == 7 else f"i{i}" for i in range(1501)]
    bfile = write_fileset(tmp_path / "x", study.genotypes, sid=sid, iid=iid)
    pheno = write_table(tmp_path / "y", IID=iid, Y=study.traits["QUANT"])
    selection = snpsel.select(bfile=bfile, pheno=pheno, out=tmp_path / "o")
    scores = snpsel.predict(bfile=bfile, model=selection.model, out=tmp_path / "p")
    for result, cell, name, column in (
        (selection, variant, "o.weights.tsv", "SNP"),
        (scores, person, "p.scores.tsv", "IID"),
    ):
        (warning,) = [each for each in result.record["warnings"] if "spreadsheet" in each]
        assert cell in warning
        assert name in warning
        assert cell in list(read_tsv(tmp_path / name)[column])
