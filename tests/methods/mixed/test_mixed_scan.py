"""scan --mixed by the iterative solver: against the exact model, and under strain."""

import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import snpsel
from snpsel.methods.mixed import iterative
from tests.reference import mixed as exact
from tests.support import (
    column,
    needs_program,
    read_genotypes,
    write_fileset,
    write_table,
)

pytestmark = pytest.mark.usefixtures("iterative")


def h2(result, trait="Y"):
    return result.record["mixed"][trait]["h2"]


def chi2(result):
    return column(result.table, "STAT") ** 2


@pytest.fixture(scope="module")
def mice(mouse):
    """The genotypes, chromosomes and trait of those that a scan keeps."""
    y = pd.read_csv(f"{mouse}.fam", sep=r"\s+", header=None)[5].to_numpy()
    bim = pd.read_csv(f"{mouse}.bim", sep=r"\s+", header=None)
    mapped = (bim[3] >= 0).to_numpy()
    known = ~np.isnan(y)
    return read_genotypes(mouse)[known][:, mapped], bim[0][mapped].to_numpy(), y[known]


def test_the_mice_match_the_exact_model(mouse, mice):
    genotypes, chromosomes, y = mice
    z = np.ones((len(y), 1))
    true_h2 = exact.reml(exact.kinship(genotypes), y, z)
    beta, _, expected = exact.leaving_one_out(genotypes, chromosomes, y, z, true_h2)
    result = snpsel.scan(bfile=mouse, mixed=True)
    assert true_h2 == pytest.approx(0.60, abs=0.005)
    assert h2(result, "PHENO1") == pytest.approx(true_h2, abs=0.02)
    assert result.table["SNP"][int(np.nanargmax(chi2(result)))].as_py() == "rs6249614"
    assert expected.max() == pytest.approx(135, abs=1)
    tested = ~np.isnan(chi2(result))
    assert np.corrcoef(chi2(result)[tested], expected[tested])[0, 1] > 0.99
    hits = tested & (expected > 15.2)
    assert hits.sum() > 100
    assert_allclose(chi2(result)[hits], expected[hits], rtol=0.05)
    assert_allclose(column(result.table, "BETA")[hits], beta[hits], rtol=0.05)
    assert all("has the genotypes of" in text for text in result.record["warnings"])


def test_the_exact_model_matches_gemma(mice, tmp_path):
    """GEMMA leaves no chromosome out, and estimates h2 again with each variant."""
    genotypes, _, y = mice
    genotypes = genotypes[:700, exact.common(genotypes[:700])][:, ::4]
    y = y[:700]
    prefix = write_fileset(tmp_path / "some", genotypes, pheno=y.astype(str))
    gemma = [needs_program("gemma"), "-bfile", prefix, "-outdir", tmp_path, "-o", "g"]
    subprocess.run([*gemma, "-gk", "2"], check=True, capture_output=True)
    subprocess.run(
        [*gemma, "-k", tmp_path / "g.sXX.txt", "-lmm", "1"], check=True, capture_output=True
    )
    k = exact.kinship(genotypes)
    assert_allclose(np.loadtxt(tmp_path / "g.sXX.txt"), k, atol=1e-6)
    theirs = pd.read_csv(tmp_path / "g.assoc.txt", sep="\t").nsmallest(3, "p_wald")
    z = np.ones((len(y), 1))
    for row in theirs.itertuples():
        g = genotypes[:, [int(row.rs[1:])]]
        own_h2 = exact.reml(k, y, np.hstack([z, g]))
        assert own_h2 == pytest.approx(row.l_remle / (1 + row.l_remle), abs=1e-3)
        beta, se, _ = exact.score_tests(k, own_h2, y, z, g)[:, 0]
        assert (beta, se) == pytest.approx((row.beta, row.se), rel=1e-3)


@pytest.mark.parametrize("conditioned", [[], [30]])
def test_covariates_and_conditions(families, tmp_path, conditioned):
    g = families.genotypes
    y = families.background + 0.6 * g[:, 30] + 0.5 * g[:, 1500]
    options = families.options(tmp_path, y)
    if conditioned:
        (tmp_path / "given").write_text("v30\n")
        options["condition"] = tmp_path / "given"
    result = snpsel.scan(**options)
    z = np.hstack([families.z, g[:, conditioned]])
    assert h2(result) == pytest.approx(exact.reml(exact.kinship(g), y, z), abs=0.02)
    beta, se, _ = exact.leaving_one_out(g, families.chromosomes, y, z, h2(result))
    tested = np.setdiff1d(np.arange(g.shape[1]), conditioned)
    assert_allclose(column(result.table, "STAT")[tested], (beta / se)[tested], atol=0.02, rtol=0.06)
    # Only the hits are solved for. The rest are as far out as the run record says.
    error = (se / column(result.table, "SE"))[tested] ** 2 - 1
    assert error.std() == pytest.approx(result.record["mixed"]["Y"]["spread"], rel=0.3)
    assert abs(error.mean()) < 0.02
    hits = np.abs(beta / se)[tested] > 3.9
    assert hits.sum() > 3 and np.abs(error[hits]).max() < 0.005
    assert column(result.table, "P")[1500] < 5e-8


def test_a_binary_trait_is_calibrated_where_the_plain_scan_is_not(families, tmp_path):
    liability = families.background + families.population
    options = families.options(tmp_path, (liability > np.quantile(liability, 0.8)).astype(int))
    even = families.chromosomes.astype(int) % 2 == 0
    assert chi2(snpsel.scan(**options | {"mixed": False}))[even].mean() > 3
    assert chi2(snpsel.scan(**options))[even].mean() == pytest.approx(1, abs=0.2)


def test_a_large_odds_ratio_is_that_of_the_full_fit(families, tmp_path):
    """With no heritability but the variant's, the mixed model is nearly the logistic one."""
    g = families.genotypes[:, 30]
    y = (2.5 * (g - 1.5) + np.random.default_rng(0).logistic(size=len(g)) > 0).astype(int)
    full = sm.Logit(y, np.column_stack([families.z, g])).fit(disp=0)
    row = snpsel.scan(**families.options(tmp_path, y)).table.slice(30, 1).to_pylist()[0]
    assert row["BETA"] == pytest.approx(full.params[-1], abs=full.bse[-1] / 2)
    assert row["SE"] == pytest.approx(full.bse[-1], rel=0.15)


def test_calls_missing_by_batch_and_rare_alleles_with_a_skewed_trait(families, tmp_path):
    rng = np.random.default_rng(1)
    g = families.genotypes.copy()
    batch = rng.random(len(g)) < 0.5
    g[np.ix_(batch, families.chromosomes == "2")] = np.nan
    rare = families.chromosomes == "4"
    g[:, rare] = rng.random((len(g), rare.sum())) < 0.008
    y = families.background + np.where(batch, 0.1, 1) * rng.lognormal(size=len(g)) ** 1.3
    result = snpsel.scan(**families.options(tmp_path, y, g))
    notes = result.table["NOTE"].to_pandas().fillna("")
    assert notes[families.chromosomes == "2"].str.contains("called_only").all()
    assert chi2(result)[families.chromosomes == "2"].mean() == pytest.approx(1, abs=0.35)
    assert np.nanmax(chi2(result)[rare]) > 25
    assert np.nanmin(column(result.table, "P")[rare]) > 1e-4


def test_several_traits_get_what_each_gets_alone(families, tmp_path):
    y = families.background
    traits = {"A": y, "B": np.where(families.age > 35, y**2, np.nan), "C": (y > 2).astype(int)}
    options = families.options(tmp_path, traits)
    together = snpsel.scan(**options, out=tmp_path / "all")
    for name in traits:
        alone = options | {"pheno_name": name}
        assert snpsel.scan(**alone).table.equals(together.tables[name])
        reused = snpsel.scan(**alone, null=tmp_path / "all.null.npz")
        assert reused.table.equals(together.tables[name])


@pytest.mark.parametrize("kind", ["twins", "inbred", "no h2"])
def test_extremes_are_ordinary(families, tmp_path, kind):
    rng = np.random.default_rng(2)
    g = families.genotypes
    y = rng.normal(size=len(g))
    if kind == "twins":
        g = g[::2].repeat(2, axis=0)
        y = families.background[::2].repeat(2) + 0.7 * y
    elif kind == "inbred":
        g = 2.0 * (g > 1)
        y = exact.standardised(g) @ rng.normal(size=g.shape[1]) + 5 * y
    result = snpsel.scan(**families.options(tmp_path, y, g) | {"covar": None})
    z = np.ones((len(y), 1))
    assert h2(result) == pytest.approx(exact.reml(exact.kinship(g), y, z), abs=0.02)
    expected = exact.leaving_one_out(g, families.chromosomes, y, z, h2(result))[2]
    tested = ~np.isnan(chi2(result))
    assert np.corrcoef(chi2(result)[tested], expected[tested])[0, 1] > 0.99
    assert chi2(result)[tested].mean() == pytest.approx(expected[tested].mean(), rel=0.05)


@pytest.mark.parametrize(("copies", "binary"), [(100, False), (400, False), (400, True)])
def test_copies_of_samples_are_left_out(families, tmp_path, copies, binary):
    rng = np.random.default_rng(4)
    source = np.append(np.arange(800 - copies), np.arange(copies))
    g = families.genotypes[source]
    g[800 - copies :, ::200] = np.nan
    y = rng.normal(size=800)[source] + g[:, 30]
    options = families.options(tmp_path, (y > 1) * 1 if binary else y, g) | {"covar": None}
    result = snpsel.select(**options, out=tmp_path / "o")
    assert result.record["warnings"][0].startswith(f"{copies} samples repeat another's")
    (tmp_path / "copies").write_text("".join(f"f{i} i{i}\n" for i in range(800 - copies, 800)))
    without = snpsel.select(**options, remove=tmp_path / "copies")
    assert result.scan.equals(without.scan) and result.selected.equals(without.selected)
    assert snpsel.scan(**options, null=tmp_path / "o.null.npz").table.equals(result.scan)


def test_warnings_of_a_shared_home_and_of_other_chromosome_names(families, tmp_path):
    y = np.random.default_rng(5).normal(size=200).repeat(4)
    options = families.options(tmp_path, y)
    assert "more alike than genes" in str(snpsel.scan(**options).record["warnings"])
    names = [f"NC_{name}" for name in families.chromosomes]
    renamed = write_fileset(tmp_path / "renamed", families.genotypes, chromosome=names)
    result = snpsel.scan(**options | {"bfile": renamed}, grm_bfile=families.prefix)
    assert "none is left out" in str(result.record["warnings"])


@pytest.fixture(scope="module")
def fitted(families, tmp_path_factory):
    """The options and result of a whole scan, and a fileset of chromosome 3 in another order."""
    folder = tmp_path_factory.mktemp("fitted")
    options = families.options(folder, families.background + 0.6 * families.genotypes[:, 700])
    n = len(families.genotypes)
    names = {"fid": [f"f{i}" for i in range(n)][::-1], "iid": [f"i{i}" for i in range(n)][::-1]}
    third = families.genotypes[::-1, families.chromosomes == "3"]
    write_fileset(folder / "third", third, chromosome=["chr3"] * third.shape[1], **names)
    return options, snpsel.scan(**options, out=folder / "whole"), folder


@pytest.mark.parametrize("way", ["chr", "null", "grm_bfile"])
def test_one_chromosome_gets_its_rows_of_the_whole_scan(families, fitted, way):
    options, whole, folder = fitted
    more = {
        "chr": {"chr": "3"},
        "null": {"bfile": folder / "third", "null": folder / "whole.null.npz"},
        "grm_bfile": {"bfile": folder / "third", "grm_bfile": families.prefix},
    }[way]
    part = snpsel.scan(**options | more)
    rtol = 0.05 if way == "null" else 1e-4  # Without the markers, no hit is solved for.
    assert ("approximate" in str(part.record["warnings"])) == (way == "null")
    expected = chi2(whole)[families.chromosomes == "3"]
    assert_allclose(chi2(part), expected, rtol=rtol, atol=rtol)


def test_bad_input(families, fitted, tmp_path, monkeypatch):
    options, _, folder = fitted
    null = folder / "whole.null.npz"
    y = families.background
    (tmp_path / "few").write_text("\n".join(f"v{j}" for j in range(0, 2400, 40)))
    (tmp_path / "gone").write_text("f1 i1\n")
    (tmp_path / "cut.npz").write_bytes(null.read_bytes()[:5000])
    smaller = write_fileset(tmp_path / "smaller", families.genotypes[:500])
    cases = {
        "one chromosome only.*--grm-bfile": {"bfile": folder / "third"},
        "60 usable variants, which is too few": {"grm_extract": tmp_path / "few"},
        "lacks 300 of the analysed samples": {"grm_bfile": smaller},
        "other samples": {"null": null, "remove": tmp_path / "gone"},
        "another trait": {"null": null, "pheno": write_table(tmp_path / "y", Y=y)},
        "no model of W": {
            "null": null,
            "pheno": write_table(tmp_path / "w", W=y),
            "pheno_name": "W",
        },
        "other covariates": {"null": null, "covar": None},
        "cut.npz is not a whole mixed model": {"null": tmp_path / "cut.npz"},
        "few is not a whole mixed model": {"null": tmp_path / "few"},
        "Give --mixed too": {"null": null, "mixed": False},
        "score test only": {"test": "lrt"},
        "not gamma": {"family": "gamma", "pheno": write_table(tmp_path / "e", Y=np.exp(y))},
    }
    for message, changed in cases.items():
        with pytest.raises(snpsel.InputError, match=message):
            snpsel.scan(**options | changed)
    monkeypatch.setattr(iterative, "MOST_STEPS", 2)
    with pytest.raises(snpsel.InputError, match="mixed model of Y did not converge"):
        snpsel.scan(**options)
