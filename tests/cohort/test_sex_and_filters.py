"""Filters against PLINK 1.9, and X and Y against PLINK 2."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snpsel
from tests.support import (
    ROOT,
    chosen,
    cli,
    column,
    plink,
    read_genotypes,
    read_tsv,
    write_fileset,
    write_table,
)

N = 900
IS_MAN = np.arange(N) % 2 == 0
CHROMOSOMES = np.repeat(["1", "2", "X", "Y", "XY", "MT"], [30, 30, 40, 20, 10, 5])


def sexed(folder, errors):
    """Women have the reference allele on Y. `errors` is the share of men's calls made 0/1."""
    rng, m = np.random.default_rng(0), len(CHROMOSOMES)
    frequency = rng.uniform(0.03, 0.5, m)
    g = rng.binomial(2, frequency, (N, m)) * 1.0
    doubled = 2 * rng.binomial(1, frequency, (N, m))
    g = np.where(rng.random((N, m)) < rng.uniform(0, 0.2, m), doubled, g)
    is_single = IS_MAN[:, None] & np.isin(CHROMOSOMES, ["X", "Y"]) | (CHROMOSOMES == "MT")
    g = np.where(is_single, doubled, g)
    g[~IS_MAN[:, None] & (CHROMOSOMES == "Y")] = 0
    y = 1.5 * IS_MAN + g[:, [3, 70, 105]] @ [1.5, 0.8, 0.9] + rng.normal(size=N)
    if errors:
        g[is_single & (CHROMOSOMES != "MT") & (rng.random((N, m)) < errors)] = 1
        g[rng.random((N, m)) < np.outer(rng.uniform(0, 0.3, N), rng.uniform(0, 0.5, m))] = np.nan
    place = {"chromosome": CHROMOSOMES, "bp_position": 5_000_000 + 1000 * np.arange(m)}
    return {
        "bfile": write_fileset(folder / "x", g, sex=np.where(IS_MAN, 1, 2), **place),
        "pheno": write_table(folder / "y", Y=y, CASE=1 + (y > np.median(y))),
        "covar": write_table(folder / "z", MAN=IS_MAN * 1, AGE=rng.normal(size=N)),
        "pheno_name": "Y",
    }


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return sexed(tmp_path_factory.mktemp("clean"), errors=0)


@pytest.fixture(scope="module")
def messy(tmp_path_factory):
    return sexed(tmp_path_factory.mktemp("messy"), errors=0.02)


def assert_filters_as_plink(options, filters, folder):
    (folder / "ranges").write_text("X 5065000 5070000 A\n2 5030000 5031000 B\n21 1 20000000 C\n")
    filters = {k: folder / v if "range" in k else v for k, v in filters.items()}
    words = []
    for name, value in filters.items():
        words += ("--" + name.replace("_range", " range").replace("_", "-")).split()
        words += [] if value is True else [value]
    inputs = ["--bfile", options["bfile"], "--pheno", options["pheno"], "--allow-no-sex"]
    inputs += ["--pheno-name", options["pheno_name"]]
    plink("plink1.9", *inputs, *words, "--make-bed", "--out", folder / "p")
    theirs = [line.split()[1] for line in (folder / "p.bim").read_text().splitlines()]
    everything = snpsel.scan(**options, mac=0)
    result = snpsel.scan(**options, mac=0, **filters)
    table = result.table.to_pandas()
    ours = table["SNP"][~table["NOTE"].fillna("").str.match("under_|over_")]
    constant = set(table["SNP"][table["NOTE"] == "monomorphic"])
    assert set(ours) - constant == set(theirs) - constant
    (facts,) = result.record["samples"].values()
    assert facts["kept"] == len((folder / "p.fam").read_text().splitlines())
    assert (len(ours), facts["kept"]) != (len(everything.table), facts["read"])


@pytest.mark.parametrize(
    "filters",
    [
        {"hwe": 0.01},
        {"mind": 0.05},
        {"geno": 0.04},
        {"maf": 0.2},
        {"mind": 0.06, "geno": 0.05, "hwe": 0.001, "maf": 0.1},
        {"autosome": True, "mind": 0.05},
        {"not_chr": "X,2"},
        {"chr": "2-X"},
        {"snps": "v3-v40,v100"},
        {"chr": "X", "from_bp": 5_065_000, "to_bp": 5_070_000},
        {"extract_range": "ranges"},
        {"exclude_range": "ranges"},
    ],
    ids=str,
)
def test_filters_on_x_and_y(messy, tmp_path, filters):
    assert_filters_as_plink(messy, filters, tmp_path)


def test_hardy_weinberg_goes_by_the_controls(messy, tmp_path):
    assert_filters_as_plink(messy | {"pheno_name": "CASE"}, {"hwe": 0.05}, tmp_path)


@pytest.mark.parametrize(
    "filters", [{"hwe": 0.01, "maf": 0.05}, {"not_chr": "17", "exclude_range": "ranges"}], ids=str
)
def test_filters_on_real_people(eur, tmp_path, filters):
    fam = pd.read_csv(f"{eur}.fam", sep=r"\s+", usecols=[0, 1], names=["FID", "IID"])
    fam.assign(Y=np.sin(np.arange(len(fam)))).to_csv(tmp_path / "y", sep="\t", index=False)
    options = {"bfile": eur, "pheno": tmp_path / "y", "pheno_name": "Y"}
    assert_filters_as_plink(options, filters, tmp_path)


@pytest.mark.parametrize("model", [1, 2])
@pytest.mark.parametrize("source", ["bfile", "pfile", "bgen"])
def test_x_and_y_agree_with_plink2(clean, tmp_path, model, source):
    bfile = ["--bfile", clean["bfile"], "--out", tmp_path / "p"]
    covariates = {"X": "MAN,AGE", "Y": "AGE"}
    inputs = dict(clean)
    if source != "bfile":
        plink("plink2", *bfile, "--make-pgen", "--export", "bgen-1.2", "ref-first")
        bgen = {"bgen": tmp_path / "p.bgen", "sample": tmp_path / "p.sample"}
        inputs |= {"bfile": None} | (bgen if source == "bgen" else {"pfile": tmp_path / "p"})
    ours = snpsel.scan(**inputs, xchr_model=model).table.to_pandas().set_index("SNP")
    for name, own in covariates.items():
        tables = ["--pheno", clean["pheno"], "--pheno-name", "Y", "--covar", clean["covar"]]
        glm = ["--glm", "hide-covar", "no-x-sex", "omit-ref", "cols=+a1freq", "--xchr-model", model]
        plink("plink2", *bfile, *tables, "--covar-name", own, "--chr", name, *glm)
        theirs = pd.read_csv(tmp_path / "p.Y.glm.linear", sep="\t", index_col="ID")
        found = ours.loc[theirs.index, ["N", "A1_FREQ", "BETA", "SE", "STAT"]]
        expected = theirs[["OBS_CT", "A1_FREQ", "BETA", "SE", "T_STAT"]]
        if (name, model) == ("Y", 1):  # PLINK 2.00a3 then repeats the first variant's frequency.
            found, expected = (each.drop(columns="A1_FREQ") for each in (found, expected))
        assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_a_pseudo_autosomal_variant_on_x_keeps_two_copies(clean, tmp_path):
    g = read_genotypes(clean["bfile"])[:, [70, 125, 126]]
    place = {"chromosome": ["X"] * 3, "bp_position": [1000, 2000, 155_800_000]}
    options = clean | {"bfile": write_fileset(tmp_path / "x", g, sex=2 - IS_MAN, **place)}
    one, two = (column(snpsel.scan(**options, xchr_model=k).table, "BETA") for k in (1, 2))
    assert list(np.isclose(one, two)) == [False, True, True]


def test_a_selected_variant_on_y_has_the_error_of_the_men(clean):
    result = snpsel.select(**clean | {"covar": None}, chr="Y")
    in_men = result.scan.to_pandas().set_index("SNP").loc[chosen(result), "SE"]
    assert_allclose(column(result.selected, "SE"), in_men, rtol=0.05)


def test_x_warns_unless_sex_is_held(clean):
    def warns(**more):
        return any(
            "differs by sex" in text for text in snpsel.scan(**clean | more).record["warnings"]
        )

    assert [warns(covar_name="AGE"), warns(), warns(covar_name="AGE", not_chr="X")] == [1, 0, 0]


def test_scores_count_men_as_the_model_did(clean, tmp_path):
    result = snpsel.select(**clean, xchr_model=1, out=tmp_path / "o")
    assert sorted(chosen(result)) == ["v105", "v3", "v70"]
    g = read_genotypes(clean["bfile"])[:, [int(name[1:]) for name in chosen(result)]]
    g[IS_MAN[:, None] & (np.array(chosen(result)) != "v3")] /= 2
    on_y = chosen(result).index("v105")
    g[~IS_MAN, on_y] = g[IS_MAN, on_y].mean()
    for model in (tmp_path / "o.model.json", ROOT / "tests/samples/v3.model.json"):
        found = snpsel.predict(**clean, model=model)
        assert_allclose(
            column(found.scores, "SCORE"), g @ column(result.selected, "BETA"), rtol=1e-6
        )
        assert all("was trained on" in text for text in found.record["warnings"])
    unsexed = write_fileset(tmp_path / "x", read_genotypes(clean["bfile"]), chromosome=CHROMOSOMES)
    with pytest.raises(snpsel.InputError, match="lacks the sex of all"):
        snpsel.predict(bfile=unsexed, model=result.model)


@pytest.mark.parametrize("autosomes", [25, 26, 29])
def test_other_species_keep_their_autosomes(tmp_path, autosomes):
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.3, (N, autosomes)) * 1.0
    numbers = [str(k + 1) for k in range(autosomes)]
    bfile = write_fileset(tmp_path / "x", g, sex=2 - IS_MAN, chromosome=numbers)
    pheno = write_table(tmp_path / "y", Y=g[:, 22:26].sum(axis=1) + rng.normal(size=N))
    result = snpsel.select(
        bfile=bfile, pheno=pheno, autosome=True, xchr_model=1, out=tmp_path / "o"
    )
    assert set(column(result.scan, "N")) == {N}
    for kind in ("gwas-ssf", "pgs-catalog"):
        cli("export", kind, tmp_path / "o")
    assert list(read_tsv(tmp_path / "o.gwas-ssf.tsv")["chromosome"]) == list(map(int, numbers))
    scoring = pd.read_csv(tmp_path / "o.pgs-catalog.txt", sep="\t", comment="#")
    assert sorted(scoring["chr_name"]) == [23, 24, 25, 26][: autosomes - 22]


def test_unmapped_variants_can_be_kept(mouse):
    assert len(snpsel.scan(bfile=mouse, keep_unmapped=True).table) == 12226
