"""Known answers on real mice and people."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import snpsel
from tests.support import chosen, cli, column, imputed, plink, read_genotypes, read_tsv, variant_ids


def test_mouse_scan_matches_plink2_on_every_snp(mouse, tmp_path):
    cli("scan", bfile=mouse, out=tmp_path / "o", mac=0)
    ours = read_tsv(tmp_path / "o.scan.tsv")
    best = ours.loc[ours["NEG_LOG10_P"].idxmax()]
    assert list(best[["SNP", "A1", "N", "BETA", "STAT"]]) == [
        "rs3665150",
        "A",
        1410,
        -0.610384,
        -16.4627,
    ]
    assert best["P"] == pytest.approx(7.92e-56, rel=1e-3, abs=0)

    plink(
        "plink2", "--bfile", mouse, "--glm", "allow-no-covars", "omit-ref", "--out", tmp_path / "p"
    )
    theirs = pd.read_csv(tmp_path / "p.PHENO1.glm.linear", sep="\t")
    assert list(ours["SNP"]) == list(theirs["ID"])
    assert (ours["A1"] == theirs["A1"])[theirs["P"].notna()].all()
    for our_name, their_name in (("BETA", "BETA"), ("SE", "SE"), ("STAT", "T_STAT")):
        assert_allclose(ours[our_name], theirs[their_name], rtol=2e-5, atol=2e-6)
    assert_allclose(ours["P"], theirs["P"], rtol=1e-4)


def test_mouse_selection(mouse):
    off = {"no_early_drop": True, "no_early_stop": True, "no_early_return": True}
    path = snpsel.select(bfile=mouse, **off).path
    first_three = ["rs3665150", "rs3682923", "rs6222023"]
    assert path["SNP"].to_pylist()[:3] == first_three
    assert path["ACTION"].to_pylist().count("add") == 11
    assert snpsel.select(bfile=mouse).path["SNP"].to_pylist()[:3] == first_three


def test_eur_subset_matches_statsmodels(eur):
    table = f"{eur}.pheno.covars"
    options = {"bfile": eur, "pheno": table, "pheno_name": "PHENO", "covar": table}
    frame = pd.read_csv(table, sep=" ", na_values=["NA", "-9"]).dropna()
    people = list(pd.read_csv(f"{eur}.fam", sep=" ", header=None)[1])
    frame = frame[frame["IID"].isin(people)]
    g = imputed(read_genotypes(eur)[[people.index(iid) for iid in frame["IID"]]])
    z = sm.add_constant(
        pd.get_dummies(frame[["QCOV1", "QCOV2", "CAT_COV"]], drop_first=True)
    ).to_numpy(float)

    def fit(variants):
        return sm.OLS(frame["PHENO"].to_numpy(), np.column_stack([z, g[:, variants]])).fit()

    scan = snpsel.scan(**options).table.to_pandas()
    sampled = scan.dropna(subset="P").iloc[::100]
    fits = [fit([j]) for j in sampled.index]
    assert_allclose(sampled["STAT"], [f.tvalues[-1] for f in fits], atol=1e-5)
    assert_allclose(sampled["BETA"], [f.params[-1] for f in fits], atol=1e-5)

    result, names = snpsel.select(**options, alpha=1e-5), variant_ids(eur)
    assert chosen(result)[0] == scan["SNP"][scan["P"].idxmin()]
    joint = fit([names.index(snp) for snp in chosen(result)])
    assert_allclose(column(result.selected, "BETA"), joint.params[z.shape[1] :], rtol=1e-7)
    assert_allclose(column(result.selected, "P"), joint.pvalues[z.shape[1] :], rtol=1e-5)
