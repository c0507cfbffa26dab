"""The variants, samples and files that names stand for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel import InputError
from snpsel.io.formats.patterns import expand
from snpsel.journal import Journal
from tests.support import column, write_fileset, write_table

N = 300
IDS = ["rs0", "rs3;rs103", ".", "twin", ".", "twin", "rs30"]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("names"), np.random.default_rng(0)
    g = rng.binomial(2, 0.3, (N, len(IDS))) * 1.0
    pheno = write_table(folder / "y", Y=g[:, 1:4] @ [3, 2, 1.5] + rng.normal(size=N))
    bfile = write_fileset(folder / "x", g, sid=IDS, chromosome=["1"] * len(IDS))
    return {"bfile": bfile, "pheno": pheno}


def rows(result):
    return [position // 1000 - 1 for position in result.table["BP"].to_pylist()]


def listing(folder, text):
    (folder / "list").write_text(text)
    return folder / "list"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("rs3", [1]),
        ("rs103\nrs0", [0, 1]),
        ("SNP\nrs3;rs103\nrs3;rs103\nrs30", [1, 6]),
        ("SNP P\nrs30;rs31 0.1\nrs3;rs103 0.2", [1, 6]),
        ("1:3000\nchr1:4000:G:A\n1:7000:A:G", [2, 3, 6]),
        ("CHR SNP BP A1 A2\n1 . 5000 A G\n1 rs0 1000 A G", [0, 4]),
    ],
)
def test_lists_of_variants(cohort, tmp_path, text, expected):
    path = listing(tmp_path, text)
    assert rows(snpsel.scan(**cohort, extract=path)) == expected
    assert rows(snpsel.scan(**cohort, exclude=path)) == sorted({*range(len(IDS))} - {*expected})
    held = snpsel.scan(**cohort, condition=path).table["NOTE"].to_pylist()
    assert [k for k, note in enumerate(held) if note == "collinear"] == expected


@pytest.mark.parametrize(
    ("snps", "expected"), [("rs103", [1]), ("rs0-1:3000", [0, 1, 2]), ("RS3-RS0,rs30", [0, 1, 6])]
)
def test_snps(cohort, snps, expected):
    assert rows(snpsel.scan(**cohort, snps=snps)) == expected


def test_a_place_needs_the_right_alleles_or_no_id(cohort, tmp_path):
    path = listing(tmp_path, "rs30\n1:1000\n1:5000:G:T\n2:4000:G:A")
    assert rows(snpsel.scan(**cohort, extract=path)) == [6]


def test_a_name_of_several_variants_is_told_of(cohort, tmp_path):
    result = snpsel.scan(**cohort, extract=listing(tmp_path, "."))
    assert "all 2 variants without an ID" in result.record["warnings"][0]
    with pytest.raises(InputError, match=r"several variants are called 'twin'.* 1:4000:G:A"):
        snpsel.scan(**cohort, condition=listing(tmp_path, "twin"))


@pytest.mark.parametrize("command", [snpsel.scan, snpsel.screen])
def test_the_kept_list_gives_back_just_the_best(cohort, tmp_path, command):
    result = command(**cohort, top=3, out=tmp_path / "o")
    assert "2 variants whose ID is absent or shared" in result.record["warnings"][0]
    assert rows(snpsel.scan(**cohort, extract=tmp_path / "o.kept.txt")) == [1, 2, 3]


def test_the_filter_that_took_everything_is_named(tmp_path):
    rng = np.random.default_rng(0)
    bfile = write_fileset(tmp_path / "x", rng.binomial(1, 0.3, (N, 120)) * 2.0)
    options = {"bfile": bfile, "pheno": write_table(tmp_path / "y", Y=rng.normal(size=N))}
    for command in (snpsel.scan, snpsel.select):
        assert "120 left out by --hwe" in " ".join(command(**options, hwe=1e-6).record["warnings"])
    with pytest.raises(InputError, match="120 left out by --maf"):
        snpsel.screen(**options, maf=0.5)
    with pytest.raises(InputError, match="--hwe"):
        snpsel.pca(bfile=bfile, hwe=1e-6)


def found(folder, names):
    for name in names:
        for suffix in (".bed", ".bim"):
            (folder / f"chr{name}{suffix}").touch()
    journal = Journal()
    taken = expand(str(folder / "chr#"), ".bed", journal)
    return [each.removeprefix(str(folder / "chr")) for each in taken], " ".join(journal.warnings)


@pytest.mark.parametrize(
    "names",
    [
        "2L 2R 3L 3R 4 X",
        "1A 1B 1D 2A 2B 2D Un",
        "I II III IV V VI VII VIII IX X XI M",
        "I II III IV V X",
        "A01 A02 D01 D02",
    ],
)
def test_a_pattern_takes_every_chromosome_in_order(tmp_path, names):
    assert found(tmp_path, names.split()) == (names.split(), "")


def test_a_pattern_names_what_it_passes_over(tmp_path):
    taken, said = found(tmp_path, ["1", "2", "2_random", "v2"])
    assert taken == ["1", "2"]
    assert "2_random'" in said and "v2'" in said


NAMES = [f"CML {i} a" if i % 10 == 5 or i > 250 else f"T{i}" for i in range(N)]


@pytest.fixture(scope="module")
def spaced(tmp_path_factory):
    """Samples with spaces in their names, and a trait."""
    folder, rng = tmp_path_factory.mktemp("spaced"), np.random.default_rng(0)
    features = pd.DataFrame({"IID": NAMES, "dry mass": rng.normal(size=N), "mass": np.arange(N)})
    features.to_parquet(folder / "x.parquet")
    pd.DataFrame({"Taxa": NAMES, "Y": rng.normal(size=N)}).to_csv(folder / "y", index=False)
    return {"matrix": folder / "x.parquet", "pheno": folder / "y"}


@pytest.mark.parametrize("line", ["{}", "0\t{}", "0 {}", "{},left"])
@pytest.mark.parametrize("listed", [NAMES[:100], NAMES[251:], [*NAMES[:250:2], "T1 b", NAMES[5]]])
def test_lists_of_names_with_spaces(spaced, tmp_path, line, listed):
    listed = [name for name in listed if name in NAMES or line != "0 {}"]
    path = listing(tmp_path, "\n".join(map(line.format, listed)))
    count = len(set(listed) & set(NAMES))
    assert column(snpsel.scan(**spaced, keep=path).table, "N")[0] == count
    assert column(snpsel.scan(**spaced, remove=path).table, "N")[0] == N - count


def test_a_feature_with_a_space(spaced, tmp_path):
    table = snpsel.scan(**spaced, extract=listing(tmp_path, "dry mass\n")).table
    assert table["SNP"].to_pylist() == ["dry mass"]


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize(
    "order",
    [
        "SITE Y AGE Name",
        "AGE Name Y SITE",
        "Y Name SITE AGE",
        "SITE AGE Y A B C Name",
        "ID A B C Y AGE SITE Name",
    ],
)
def test_ids_in_any_column(cohort, tmp_path, order, kind):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.integers(2, 60, N) for name in ("Y", "AGE", "A", "B", "C")})
    table = table.assign(SITE=rng.choice(["north", "south"], N), ID=np.arange(N))
    table = table.assign(Name=[f"i{i}" for i in range(N)]).sample(frac=1, random_state=0)

    def effects(columns):
        path = tmp_path / f"y.{kind}"
        getattr(columns, f"to_{kind}")(path, index=False)
        result = snpsel.scan(bfile=cohort["bfile"], pheno=path, covar=path, pheno_name="Y")
        return column(result.table, "BETA")

    table = table[order.split()]
    assert_allclose(effects(table), effects(table.rename(columns={"Name": "IID"})))
