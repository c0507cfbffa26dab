"""O.regions.tsv: the variants around the strongest signals, given the other signals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from tests.support import (
    chosen,
    column,
    imputed,
    polygenic_study,
    read_tsv,
    write_fileset,
    write_table,
)


def regions_of(result):
    table = read_tsv(f"{result.record['options']['out']}.regions.tsv")
    return [region for _, region in table.groupby("STEP", sort=False)]


@pytest.mark.parametrize("trait", ["QUANT", "BINARY"])
def test_against_statsmodels_given_all_other_signals(tmp_path, trait):
    study = polygenic_study(tmp_path / "x", n=6000)
    result = snpsel.select(**study.options(trait, out=tmp_path / "o"))
    strongest = result.selected.to_pandas().nlargest(6, "NEG_LOG10_P")["SNP"]
    regions = regions_of(result)
    assert [region["LEAD"].iloc[0] for region in regions] == list(strongest)
    g, y = imputed(study.genotypes), study.traits[trait]
    region = regions[0].set_index("SNP")
    lead = strongest.iloc[0]
    places = [int(name[1:]) for name in region.index]
    others = [int(name[1:]) for name in chosen(result) if name != lead]
    tested = region["NEG_LOG10_P_GIVEN"].notna().to_numpy()
    assert list(~tested) == list(region["ROLE"] == "other_signal") == list(np.isin(places, others))
    z = stats.norm.isf(10 ** -region["NEG_LOG10_P_GIVEN"][tested] / 2)

    def z_given(columns):
        family = sm.families.Gaussian() if trait == "QUANT" else sm.families.Binomial()
        null = sm.GLM(y, np.column_stack([study.z, columns]), family).fit()
        variants = np.array(places)[tested]
        return np.sqrt([null.score_test(exog_extra=g[:, [j]])[0].item() for j in variants])

    # The distant signals are one score. That is exact by its own model, and close to the full one.
    effects = dict(zip(chosen(result), column(result.selected, "BETA"), strict=True))
    rest = sum(g[:, j] * effects[f"v{j}"] for j in others if j not in places)
    by_score = z_given(np.column_stack([g[:, np.intersect1d(others, places)], rest]))
    is_weak = z < 2  # Where neither the saddlepoint nor the t test bears.
    assert_allclose(z[is_weak], by_score[is_weak], atol=0.002)
    assert_allclose(z[~is_weak], z_given(g[:, others])[~is_weak], rtol=0.05)

    calls = pd.DataFrame(study.genotypes)
    assert_allclose(region["R2"], calls[places].corrwith(calls[int(lead[1:])]) ** 2, atol=1e-4)
    alone = result.scan.to_pandas().set_index("SNP")["NEG_LOG10_P"]
    assert_allclose(region["NEG_LOG10_P_ALONE"], alone[region.index], rtol=1e-5)
    members = result.proxies.to_pandas().query("LEAD == @lead")["SNP"]
    assert set(region.index[region["ROLE"].isin(["lead", "set"])]) == set(members)


def test_a_copy_of_another_signal_with_missing_calls_does_not_stand_out(tmp_path):
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.4, (6000, 12)).astype(float)
    y = g[:, 0] + 0.8 * g[:, 1] + rng.normal(size=len(g))
    g[:, 2] = np.where(rng.random(len(g)) < 0.1, rng.binomial(2, 0.4, len(g)), g[:, 1])
    g[rng.random(len(g)) < 0.05, 1] = np.nan
    result = snpsel.select(
        bfile=write_fileset(tmp_path / "x", g),
        pheno=write_table(tmp_path / "y", Y=y),
        out=tmp_path / "o",
    )
    assert sorted(chosen(result)) == ["v0", "v1"]
    copy = regions_of(result)[0].set_index("SNP").loc["v2"]
    assert copy["NEG_LOG10_P_ALONE"] > 100
    assert copy["NEG_LOG10_P_GIVEN"] < 3


def test_the_mixed_model_agrees_with_the_joint_fit(mouse, tmp_path):
    result = snpsel.select(bfile=mouse, mixed=True, out=tmp_path / "o")
    joint = result.selected.to_pandas().set_index("SNP")["NEG_LOG10_P"]
    leads = pd.concat(regions_of(result)).query("ROLE == 'lead'").set_index("SNP")
    assert_allclose(leads["NEG_LOG10_P_GIVEN"], joint[leads.index], rtol=0.1)
    assert (leads["NEG_LOG10_P_GIVEN"] > 1.1 * leads["NEG_LOG10_P_ALONE"]).any()
