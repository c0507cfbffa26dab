import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.support import cli, imputed, read_genotypes, read_tsv, run_simulator, variant_ids


def test_phenotype_on_real_genotypes(mouse, tmp_path):
    cli("simulate", "phenotype", bfile=mouse, causal=30, h2=0.4, prevalence=0.1, out=tmp_path / "o")
    pheno, truth, names = (
        read_tsv(tmp_path / "o.pheno"),
        read_tsv(tmp_path / "o.truth.tsv"),
        variant_ids(mouse),
    )
    g = imputed(read_genotypes(mouse, [names.index(name) for name in truth["SNP"]]))
    assert_allclose(pheno["GENETIC"], (g - g.mean(axis=0)) @ truth["EFFECT"], atol=1e-5)
    assert pheno["GENETIC"].corr(pheno["QUANT"]) ** 2 == pytest.approx(0.4, abs=0.001)
    assert set(pheno.index[pheno["BINARY"] == 2]) == set(pheno["QUANT"].nlargest(194).index)


@pytest.mark.parametrize("as_genotypes", [False, True])
def test_network_data_follow_the_edges(tmp_path, as_genotypes):
    out = tmp_path / "o"
    run_simulator(
        "network",
        features=40,
        samples=40001,
        connectivity=5,
        prevalence=0.3,
        as_genotypes=as_genotypes,
        out=out,
    )
    if as_genotypes:
        data = pd.DataFrame(read_genotypes(out), columns=variant_ids(out))
    else:
        data = pd.read_parquet(f"{out}.parquet").drop(columns=["FID", "IID"]).astype(float)
        assert_allclose(data.std(), 1, atol=0.02)
    data["T"] = read_tsv(f"{out}.pheno")["BINARY"] - 1
    assert data["T"].mean() == pytest.approx(0.3, abs=0.015)

    edges = read_tsv(f"{out}.edges.tsv")
    children = set(edges["TO"][edges["FROM"] == "T"])
    roles = dict.fromkeys(set(edges["FROM"][edges["TO"].isin(children)]) - {"T"}, "spouse")
    roles |= dict.fromkeys(children, "child") | dict.fromkeys(
        edges["FROM"][edges["TO"] == "T"], "parent"
    )
    assert dict(read_tsv(f"{out}.truth.tsv").to_numpy()) == roles
    assert set(roles.values()) == {"parent", "child", "spouse"}

    for child, into in edges[edges["TO"] != "T"].groupby("TO"):
        found = sm.OLS(data[child], sm.add_constant(data[into["FROM"]])).fit().params.to_numpy()[1:]
        if as_genotypes:
            assert (np.sign(found) == np.sign(into["WEIGHT"])).all()
        else:
            assert_allclose(found, into["WEIGHT"], atol=0.04)
    fit = sm.Logit(data["T"], sm.add_constant(data.drop(columns="T"))).fit(disp=0)
    assert fit.pvalues.drop(["const", *roles]).min() > 1e-4
