from dataclasses import astuple
from itertools import combinations
from math import comb, log

import numpy as np
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel.methods.select.swarm import landscape, search
from snpsel.methods.select.swarm.fits import NewtonFits
from snpsel.methods.select.swarm.linear_fits import LinearFits
from tests.reference import plain
from tests.support import chosen, column, imputed, make_study, write_matrix, write_table

N, P = 300, 8
PENALTIES = {
    "aic": lambda k, p: 2 * k,
    "bic": lambda k, p: k * log(N),
    "ebic": lambda k, p: k * log(N) + 2 * 0.5 * log(comb(p, k)),
    "hdbic": lambda k, p: k * log(N) * log(p),
    "hdhqc": lambda k, p: 2 * k * log(log(N)) * log(p),
}


@pytest.mark.parametrize("trait", ["BINARY", "QUANT"])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_exhaustive_optimum(tmp_path, trait, seed):
    study = make_study(tmp_path / "x", n=N, m=P, seed=seed, causal=[0, 1, 3, 6])
    y, g, deviances = study.traits[trait], imputed(study.genotypes), {}
    for model in (model for k in range(P + 1) for model in combinations(range(P), k)):
        fit = plain.fit(y, np.column_stack([study.z, g[:, model]]))
        deviances[model] = -2 * fit.llf if trait == "BINARY" else N * log(fit.ssr / N)
    for criterion, penalty in PENALTIES.items():
        p = 20 if seed else P
        values = {model: deviance + penalty(len(model), p) for model, deviance in deviances.items()}
        best = min(values, key=values.get)
        options = {"criterion": criterion, "gamma": 0.5, "penalty_variants": p if seed else None}
        result = snpsel.select(
            **study.options(trait, method="pass", particles=32, iterations=20, **options)
        )
        assert sorted(chosen(result)) == [f"v{j}" for j in best]
        assert result.record["pass"]["criterion"] == pytest.approx(values[best], abs=1e-5)


def test_a_large_cohort_stays_packed_and_gives_a_model_that_predicts(tmp_path):
    study = make_study(tmp_path / "x", n=9000, m=40, seed=0)
    result = snpsel.select(**study.options(method="pass", particles=16, iterations=12))
    assert sorted(chosen(result)) == sorted(f"v{j}" for j in (2, 4, 13, 20, 37))
    fit = plain.fit(
        study.traits["BINARY"],
        np.column_stack([study.z, imputed(study.genotypes)[:, [2, 4, 13, 20, 37]]]),
    )
    assert_allclose(
        column(snpsel.predict(**study.options(), model=result.model).scores, "PREDICTION"),
        fit.predict(),
        rtol=1e-6,
    )


def test_the_empty_model_can_win_and_copies_never_enter_together(tmp_path):
    rng = np.random.default_rng(0)
    x, noise = np.tile(rng.normal(size=(200, 3)), 2), rng.normal(size=200)
    assert chosen(snpsel.select(**write_matrix(tmp_path / "x", x, noise), method="pass")) == []
    assert chosen(
        snpsel.select(**write_matrix(tmp_path / "x", x, noise + x[:, 1]), method="pass")
    ) == ["X1"]


@pytest.mark.parametrize("gram_rows", [None, 12])
def test_batched_fits_make_the_moves_of_single_ones(tmp_path, monkeypatch, gram_rows):
    """With covariates, copies and a sum of two features; and with little room for Gram rows."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=80)
    x = np.tile(rng.normal(size=(80, 15)) + z[:, None], 2)
    x[:, 5] = x[:, 1] + x[:, 2]
    options = write_matrix(tmp_path / "x", x, x[:, 3:9].sum(axis=1) + 2 * z + rng.normal(size=80))
    options |= {"covar": write_table(tmp_path / "z", Z=z), "method": "pass", "criterion": "aic"}

    def batched(*given):
        fits = LinearFits(*given)
        fits._gram = fits._gram[:gram_rows]
        return fits

    def visited(fits):
        monkeypatch.setattr(landscape, "LinearFits", fits)
        monkeypatch.setattr(search, "_report", lambda seen, *_: points.update(seen.points))
        points = {}
        snpsel.select(**options, particles=8, iterations=80)
        return points

    ours, single = visited(batched), visited(NewtonFits)
    assert ours.keys() == single.keys()
    assert any(point.value == np.inf for point in single.values())
    for model, point in single.items():
        assert astuple(ours[model]) == pytest.approx(astuple(point), abs=1e-8)
