"""Tables and command lines as the users of R, pandas, PLINK and REGENIE bring them."""

import bz2
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from snpsel.io.text.sentinels import sentinels
from tests.support import (
    EXAMPLE,
    cli,
    column,
    random_genotypes,
    read_tsv,
    write_fileset,
    write_table,
)

N = 200


@pytest.fixture(scope="module")
def numbered(tmp_path_factory):
    """A fileset whose IDs are 1 to N, a shuffled table that lacks ten, and its right scan."""
    folder, rng = tmp_path_factory.mktemp("numbered"), np.random.default_rng(0)
    ids = np.arange(1, N + 1).astype(str)
    bfile = write_fileset(folder / "x", random_genotypes(rng, N, 6), fid=ids, iid=ids)
    table = pd.DataFrame({"IID": [*ids[10:], *map(str, range(901, 911))], "Y": rng.normal(size=N)})
    table = table.sample(frac=1, random_state=0)
    table.to_csv(folder / "clean", index=False)
    return bfile, table, snpsel.scan(bfile=bfile, pheno=folder / "clean").table


@pytest.mark.parametrize("name", ["userId", "person", "whoever", "eid", "IID"])
@pytest.mark.parametrize("style", ["pandas", "write.csv", "write.table", "read back", "no header"])
def test_row_numbers_are_not_taken_for_ids(numbered, tmp_path, name, style):
    bfile, table, expected = numbered
    table = table.rename(columns={"IID": name}).set_axis(np.arange(N) + (style != "pandas"))
    ways = {
        "write.table": {"sep": " ", "index_label": False},
        "read back": {"index_label": "X"},
        "no header": {"header": False},
    }
    table.to_csv(tmp_path / "y", **ways.get(style, {}))
    assert snpsel.scan(bfile=bfile, pheno=tmp_path / "y").table.equals(expected)
    table.iloc[:50, :1].to_csv(tmp_path / "keep", **ways.get(style, {}))
    if style != "write.table":  # Its one name could be a title.
        kept = snpsel.scan(bfile=bfile, pheno=tmp_path / "y", keep=tmp_path / "keep", mac=0)
        table.iloc[:50].to_csv(tmp_path / "part", index=False, header=["IID", "Y"])
        assert kept.table.equals(snpsel.scan(bfile=bfile, pheno=tmp_path / "part", mac=0).table)


@pytest.mark.parametrize(
    "header",
    ["rowid,subject,Y", "row_id,subject,Y", "subject,lipid,Y", ",Y,a,b,c,subject", "Obs,subject,Y"],
)
def test_the_ids_are_found_among_other_whole_numbers(numbered, tmp_path, header):
    bfile, table, expected = numbered
    known = {"subject": table["IID"].to_numpy(), "Y": table["Y"].to_numpy()}
    known |= dict.fromkeys("abc", np.sin(np.arange(N)))
    columns = {name: known.get(name, np.arange(1, N + 1)) for name in header.split(",")}
    pd.DataFrame(columns).to_csv(tmp_path / "y", index=False)
    assert snpsel.scan(bfile=bfile, pheno=tmp_path / "y", pheno_name="Y").table.equals(expected)


def test_row_numbers_alone_get_a_warning(numbered, tmp_path):
    bfile, table, _ = numbered
    table[["Y"]].set_axis(np.arange(1, N + 1)).to_csv(tmp_path / "y")
    (warning,) = snpsel.scan(bfile=bfile, pheno=tmp_path / "y", pheno_name="Y").record["warnings"]
    assert "row numbers are taken as the IDs" in warning


def test_row_names_may_be_the_ids_and_two_likely_columns_are_an_error(numbered, tmp_path):
    bfile, table, expected = numbered
    table.set_index("IID").rename_axis(None).to_csv(tmp_path / "y")
    assert snpsel.scan(bfile=bfile, pheno=tmp_path / "y").table.equals(expected)
    table.rename(columns={"IID": "Y2"}).rename_axis(None).to_csv(tmp_path / "y")
    with pytest.raises(snpsel.InputError, match=r"two columns.*unnamed column 1 and 'Y2'"):
        snpsel.scan(bfile=bfile, pheno=tmp_path / "y", pheno_name="Y")
    both = {"lab_id": table["IID"], "study_id": table["IID"].to_numpy()[::-1], "Y": table["Y"]}
    pd.DataFrame(both).to_csv(tmp_path / "y", index=False)
    with pytest.raises(snpsel.InputError, match=r"two columns.*'lab_id' and 'study_id'"):
        snpsel.scan(bfile=bfile, pheno=tmp_path / "y", pheno_name="Y")


@pytest.mark.parametrize("line", ["{y}", "{case}", "1 {case} {y}", "{y},{y}", "F {y}"])
def test_a_table_without_ids_says_so(numbered, tmp_path, line):
    bfile, table, _ = numbered
    lines = [line.format(y=y, case=int(y > 0)) for y in table["Y"]]
    (tmp_path / "y").write_text("\n".join(lines))
    with pytest.raises(snpsel.InputError, match="has no ID column"):
        snpsel.scan(bfile=bfile, pheno=tmp_path / "y")


@pytest.mark.parametrize("level", [1, 5, 9, "zstd", "pzstd"])
def test_compression_at_any_level(numbered, tmp_path, level):
    bfile, table, expected = numbered
    text = table.to_csv(index=False).encode()
    skippable = bytes.fromhex("502a4d180400000000000000") * (level == "pzstd")
    zstd = skippable + pa.compress(text, "zstd", asbytes=True)
    (tmp_path / "y").write_bytes(zstd if isinstance(level, str) else bz2.compress(text, level))
    assert snpsel.scan(bfile=bfile, pheno=tmp_path / "y").table.equals(expected)


def test_files_and_lists_add_up_and_other_flags_warn(study, tmp_path):
    def lines(name, *words):
        (tmp_path / name).write_text("\n".join(words))
        return tmp_path / name

    people = [f"f{i} i{i}" for i in range(1501)]
    halves = {
        "keep": (people[:600], people[500:1400]),
        "remove": (people[:20], people[40:60]),
        "extract": (["v1", "v2", "v9"], ["v3", "v20", "v30"]),
        "exclude": (["v1"], ["v30"]),
        "condition": (["v4"], ["v50"]),
    }
    apart = {k: [lines(f"{k}1", *a), lines(f"{k}2", *b)] for k, (a, b) in halves.items()}
    joined = {k: lines(k, *a, *b) for k, (a, b) in halves.items()}
    apart["covar"] = [write_table(tmp_path / k, **{k: v}) for k, v in study.covariates.items()]
    apart["pheno"] = [write_table(tmp_path / k, **{k: v}) for k, v in study.traits.items()]
    done = cli("scan", **study.options("QUANT", **apart, maf=[0.4, 0.01], out=tmp_path / "o"))
    assert "--maf was given twice. The last one won: 0.01." in done.stderr
    expected = snpsel.scan(**study.options("QUANT", **joined)).table
    assert expected["SNP"].to_pylist() == ["v2", "v3", "v9", "v20"]
    assert_allclose(read_tsv(tmp_path / "o.scan.tsv")["STAT"], column(expected, "STAT"), rtol=1e-5)


def test_one_column_in_two_files_must_agree(study, tmp_path):
    again = write_table(tmp_path / "again", AGE=study.covariates["AGE"])
    files = [study.options()["covar"], again]
    assert snpsel.scan(**study.options(covar=files)).table.equals(
        snpsel.scan(**study.options()).table
    )
    write_table(again, AGE=study.covariates["AGE"] + 1)
    with pytest.raises(snpsel.InputError, match="different values of AGE"):
        snpsel.scan(**study.options(covar=files))


def test_each_trait_gets_the_result_that_it_gets_alone(study, tmp_path):
    rng, y = np.random.default_rng(0), study.traits["QUANT"]
    traits = {"BMI": y, "LDL": y + rng.normal(size=1501), "CASE": study.traits["BINARY"]}
    unusable = {"NO_CASES": np.zeros(1501, int), "OLD": study.covariates["AGE"] > 50}
    table = write_table(tmp_path / "all", **traits, **unusable, AGE=study.covariates["AGE"])
    options = {"bfile": study.prefix, "pheno": table, "covar": table, "covar_name": "AGE,BMI"}
    result = snpsel.scan(**options, pheno_name="BMI-OLD", out=tmp_path / "o")
    assert list(result.tables) == list(traits)
    for name in traits:
        alone = snpsel.scan(**options, pheno_name=name).table
        assert_allclose(column(result.tables[name], "STAT"), column(alone, "STAT"), atol=1e-5)
    assert list(result.record["unusable_traits"]) == list(unusable)
    assert all(
        f"Trait {name} is left out" in " ".join(result.record["warnings"]) for name in unusable
    )
    snpsel.scan(**options, pheno_name="NO_CASES,LDL", out=tmp_path / "p")
    assert (tmp_path / "p.LDL.scan.tsv").exists()
    assert list(snpsel.select(**options, pheno_name="NO_CASES,LDL").traits) == ["LDL"]


@pytest.mark.parametrize(
    ("usual", "odd", "are_codes"),
    [
        (np.linspace(150, 195, 90), [-1, -1, -3], True),
        (np.linspace(0, 40, 90), [-1], True),
        (np.linspace(150, 195, 90), [999], True),
        (np.linspace(150, 195, 90), [0, 0, 0], True),
        (np.linspace(-3, 3, 90), [-9999, 99.9], True),
        ([0, 1] * 40, [9], True),
        ([1, 2] * 40, [-1, -1], True),
        ([0, 1] * 40, [-1] * 3, True),
        ([0, 1, 2, 3] * 20, [-1, -3], True),
        (np.arange(20), [-818, -10, -1], True),
        (np.arange(50, 700), [999] * 20, True),
        (np.arange(-8, 25), [-1], False),
        (np.arange(18, 91), [99], False),
        ([0, 1] * 40, [-1] * 30, False),
        (np.linspace(-3.5, 3.1, 90), [-1, -3], False),
        (np.arange(1, 60), [0] * 500, False),
        ([0, 1, 2, 3, 4, 5, 6], [9], False),
    ],
)
def test_codes_for_missing_are_told_from_values(usual, odd, are_codes):
    expected = {value: odd.count(value) for value in odd} if are_codes else {}
    assert sentinels(np.append(usual, odd).astype(float)) == expected


@pytest.mark.parametrize("form", ["({})", "{}-"])
def test_a_spreadsheets_negatives_are_not_categories(study, tmp_path, form):
    cells = [form.format(k / 100) if k % 3 else k / 100 for k in range(1501)]
    with pytest.raises(snpsel.InputError, match=r"line 3.*is not a plain number"):
        snpsel.scan(**study.options(covar=write_table(tmp_path / "z", W=cells)))


def test_the_advice_on_such_codes_works(study, tmp_path):
    age = np.where(np.arange(1501) % 100, study.covariates["AGE"], 999)
    options = study.options(covar=write_table(tmp_path / "z", AGE=age))
    warning, *_ = snpsel.scan(**options).record["warnings"]
    assert "AGE has 999 (16 times)" in warning
    record = snpsel.scan(**options, missing_values=warning.split()[-1][:-1]).record
    assert (len(record["warnings"]), record["samples"]["BINARY"]["kept"]) == (0, 1485)


@pytest.mark.parametrize(
    ("wanted", "expected"),
    [
        ("PC1-PC3", "PC1 PC2 PC3"),
        ("PC{2:4},AGE", "PC2 PC3 PC4 AGE"),
        ("PC1-PC2", "PC1-PC2"),
        ("all", "AGE PC1 PC2 PC3 PC4 PC1-PC2"),
    ],
)
def test_names_may_be_runs(study, tmp_path, wanted, expected):
    names = ["AGE", "PC1", "PC2", "PC3", "PC4", "PC1-PC2"]
    values = np.random.default_rng(0).normal(size=(6, 1501))
    covar = write_table(tmp_path / "z", **dict(zip(names, values, strict=True)))
    snpsel.select(**study.options(covar=covar, covar_name=wanted, max_vars=1, out=tmp_path / "o"))
    terms = json.loads((tmp_path / "o.model.json").read_text())["terms"]
    assert [term["covariate"] for term in terms] == expected.split()


def test_rank_normal_is_bloms_and_predict_remembers_it(study, tmp_path):
    y = np.exp(study.traits["QUANT"].round(1))
    scores = stats.norm.ppf((stats.rankdata(y) - 3 / 8) / (1501 + 1 / 4))
    options = study.options("Y", pheno=write_table(tmp_path / "y", Y=y, Z=scores))
    expected = snpsel.select(**options | {"pheno_name": "Z"})
    result = snpsel.select(**options, apply_rint=True)
    assert_allclose(column(result.scan, "STAT"), column(expected.scan, "STAT"), atol=1e-5)
    r2 = snpsel.predict(**options | {"pheno_name": "Z"}, model=expected.model).metrics["R2"]
    assert snpsel.predict(**options, model=result.model).metrics["R2"] == pytest.approx(r2)


def test_one_makes_zero_a_control(study, tmp_path):
    y = np.where(np.arange(1501) < 5, 2, study.traits["BINARY"])
    options = study.options("Y", pheno=write_table(tmp_path / "y", Y=y), out=tmp_path / "o")
    cli("scan", "--1", **options)
    facts = json.loads((tmp_path / "o.run.json").read_text())["samples"]["Y"]
    assert (facts["kept"], facts["cases"]) == (1496, study.traits["BINARY"][5:].sum())
    assert snpsel.scan(**options, one=True).record["samples"]["Y"] == facts


@pytest.mark.parametrize(
    ("words", "ours"),
    [
        ("scan --phenoFile y", "use --pheno."),
        ("select --covarColList=A,B", "use --covar-name."),
        ("--bfile x --glm", "run snpsel scan"),
        ("scan --bfile x --extract range y", "--extract-range FILE"),
    ],
)
def test_another_programs_flag_names_ours(words, ours):
    assert ours in cli(*words.split(), status=2).stderr


def test_nothing_undue_is_said_of_sound_cohorts(mouse, eur):
    example = {"bfile": EXAMPLE, "pheno": f"{EXAMPLE}.pheno", "covar": f"{EXAMPLE}.covar"}
    people = {"bfile": eur, "pheno": f"{eur}.pheno.covars", "pheno_name": "PHENO"}
    people |= {"covar": people["pheno"], "covar_name": "QCOV{1:2},CAT_COV"}
    for options in (example | {"pheno_name": "QUANT"}, {"bfile": mouse}, people):
        result = snpsel.select(**options, max_vars=3, no_swap=True, alpha=1e-5)
        said = (
            result.record["warnings"]
            + snpsel.predict(**options, model=result.model).record["warnings"]
        )
        due = ["ancestry or relatives", "reached the cap", "-9 is read as missing", "spelling"]
        due += ["was trained on", *["has the genotypes of 6"] * (options["bfile"] == mouse)]
        assert [text for text in said if not any(words in text for words in due)] == []
