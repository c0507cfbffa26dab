"""Which chromosomes are autosomes: by --chr-set, by their names, and by their calls."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel import InputError
from snpsel.jobs import export
from snpsel.journal import Journal
from snpsel.options.results import ExportOptions, ScoringFileOptions
from tests.support import column, plink, read_tsv, variant_ids, write_fileset, write_table

N = 200
IS_MAN = np.arange(N) % 2 == 0
YEAST = [f"chr{k}" for k in "I II III IV V VI VII VIII IX X XI XII".split()]  # noqa: SIM905


def numbered(last):
    return [str(k + 1) for k in range(last)]


def cohort(folder, names, each=1, inbred=False, change=lambda g: None, **properties):
    """The last four variants bear on the trait."""
    rng = np.random.default_rng(0)
    g = rng.binomial(2 - inbred, 0.4, (N, each * len(names))) * (1.0 + inbred)
    pheno = write_table(folder / "y", Y=g[:, -4:].sum(axis=1) + rng.normal(0, 0.3, N))
    change(g)
    bfile = write_fileset(folder / "x", g, chromosome=np.repeat(names, each), **properties)
    return {"bfile": bfile, "pheno": pheno}


def scanned(options, name="CHR", **more):
    return snpsel.scan(**options, **more).table[name].to_pylist()


@pytest.mark.parametrize("autosomes", [7, 22, 23, 26, 29])
def test_chr_set_chooses_as_plink_does(tmp_path, autosomes):
    options = cohort(tmp_path, [*numbered(autosomes + 4), "X", "MT"]) | {"chr_set": autosomes}
    for words, ours in (
        (["--autosome"], {"autosome": True}),
        (["--chr", "X"], {"chr": "X"}),
        (["--not-chr", "Y,MT"], {"not_chr": "Y,MT"}),
        (["--chr", f"5,{autosomes + 1}"], {"chr": f"5,{autosomes + 1}"}),
    ):
        # PLINK wants each chromosome's variants together.
        source = "--bfile", options["bfile"], "--chr-set", autosomes, "--sort-vars"
        plink("plink2", *source, *words, "--make-pgen", "--out", tmp_path / "p")
        theirs = [line.split()[2] for line in (tmp_path / "p.pvar").open() if line[0] != "#"]
        assert sorted(scanned(options, "SNP", **ours)) == sorted(theirs)


def test_a_chromosome_beyond_chr_set_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"--chr-set 5 allows chromosomes up to 9.*'10'"):
        snpsel.scan(**cohort(tmp_path, numbered(10)), chr_set=5)


def exported(out, **more):
    export.gwas_ssf(ExportOptions(prefix=str(out), **more), Journal())
    export.pgs_catalog(ScoringFileOptions(prefix=str(out), **more), Journal())
    scoring = pd.read_csv(f"{out}.pgs-catalog.txt", sep="\t", comment="#", dtype=str)
    return list(read_tsv(f"{out}.gwas-ssf.tsv")["chromosome"]), sorted(scoring["chr_name"])


@pytest.mark.parametrize("flag", [{}, {"chr_set": 26}])
def test_inbred_cotton_has_26_autosomes(tmp_path, flag):
    options = cohort(tmp_path, numbered(26), each=4, inbred=True) | flag
    loadings = snpsel.pca(bfile=options["bfile"], pcs=1, **flag).loadings
    assert loadings["SNP"].to_pylist() == variant_ids(options["bfile"])
    snpsel.select(**options, out=tmp_path / "o")
    assert exported(tmp_path / "o") == (list(np.repeat(range(1, 27), 4)), ["26"] * 4)
    assert exported(tmp_path / "o", chr_set=22)[1] == ["MT"] * 4


def test_chr_set_holds_for_the_fileset_of_relatedness(tmp_path):
    bfile = cohort(tmp_path, numbered(31), each=4)["bfile"]
    loadings = snpsel.pca(bfile=bfile, grm_bfile=bfile, chr_set=29, pcs=1).loadings
    assert loadings["CHR"].unique().to_pylist() == numbered(29)


def lacks_y_in_women(g):
    g[~IS_MAN, 23] = np.nan


@pytest.mark.parametrize(
    ("names", "more", "autosomes"),
    [
        (numbered(23), {}, numbered(22)),
        (numbered(24), {"inbred": True}, numbered(24)),
        (numbered(24), {"inbred": True, "change": lacks_y_in_women}, numbered(22)),
        ([*numbered(19), "23"], {"inbred": True}, numbered(19)),
        (["1", "23", "26"], {"bp_position": [5, 5, 16_000]}, ["1"]),
        (["1", "23", "26"], {"bp_position": [5, 5, 60_000_000]}, ["1", "23", "26"]),
        ([*YEAST, "chrM"], {}, YEAST),
        ([*YEAST[:5], "chrX"], {}, YEAST[:5]),
        (["NC_000022.11", "NC_000023.11", "CM000686.2", "NC_012920.1"], {}, ["NC_000022.11"]),
    ],
)
def test_autosomes_without_the_flag(tmp_path, names, more, autosomes):
    assert scanned(cohort(tmp_path, names, **more), autosome=True) == autosomes


def test_roman_numerals_are_numbers(tmp_path):
    options = cohort(tmp_path, YEAST, sex=2 - IS_MAN)
    assert scanned(options, chr="9-11") == scanned(options, chr="IX-XI") == YEAST[8:11]
    assert scanned(options, "BETA", xchr_model=1) == scanned(options, "BETA")
    snpsel.select(**options, out=tmp_path / "o")
    assert exported(tmp_path / "o") == (list(range(1, 13)), ["IX", "X", "XI", "XII"])


def test_cattle_x_and_y_by_number_are_as_by_letter(tmp_path):
    def haploid_bulls(g):
        g[IS_MAN, -4:] = 2 * (g[IS_MAN, -4:] > 0)

    def fitted(names, **flag):
        options = cohort(tmp_path, names, each=2, change=haploid_bulls, sex=2 - IS_MAN)
        result = snpsel.select(**options, xchr_model=1, alpha=0.01, **flag)
        scores = snpsel.predict(bfile=options["bfile"], model=result.model, **flag).scores
        return result, column(scores, "SCORE")

    lettered, expected = fitted(["1", "29", "X", "Y"])
    result, scores = fitted(["1", "29", "30", "31"], chr_set=29)
    assert {result.model.variants["CHR"][k].as_py() for k in result.model.haploid} == {"30", "31"}
    assert result.scan.drop(["CHR"]) == lettered.scan.drop(["CHR"])
    assert_allclose(scores, expected)
    with pytest.raises(InputError, match="Give the --chr-set"):
        snpsel.predict(bfile=tmp_path / "x", model=result.model)
