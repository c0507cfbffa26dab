"""Score sums in whole numbers, against those in floating point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel.genotypes import rounded
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import Features
from snpsel.genotypes.packed import Packed
from snpsel.genotypes.storage import InMemory
from snpsel.genotypes.sums import SampleVectors
from snpsel.kernels.calls import pack
from snpsel.methods.models import bounds
from snpsel.methods.scan import scores
from snpsel.parallel.workers import Workers
from tests.support import chosen, column, imputed, random_genotypes, write_fileset, write_table


@pytest.mark.parametrize("n", [37, 1792, 4001])
def test_sums_are_within_their_stated_errors(n):
    rng = np.random.default_rng(n)
    g = random_genotypes(rng, n, 29, missing=0.05).T
    g[0, 1:] = 2  # With a constant vector, the most that a 16-bit lane must hold.
    g[0, 0] = 0
    codes = np.where(np.isnan(g), 1, np.array([3, 2, 0])[np.nan_to_num(g).astype(int)])
    features = Features(Packed, [InMemory(pack(codes))], n, Workers(), True)
    masks = np.ones(n, bool), np.arange(n) % 3 < 2
    vectors = np.vstack([rng.normal(size=(5, n)), rng.standard_cauchy(n), -np.ones(n), np.ones(n)])
    weights = rng.random(n)
    sets = [SampleVectors(weights * mask, vectors * mask, rough=slice(2, None)) for mask in masks]
    by_set = [Columns.of(features, np.arange(29), np.flatnonzero(mask)) for mask in masks]
    together = rounded.RoundedVectors(sets, features)
    for k, (found, mask) in enumerate(zip(together.score_sums(by_set), masks, strict=True)):
        x = imputed(g[:, mask].T)
        x = (x - x.mean(axis=0)) / x.std(axis=0)
        assert_allclose(found[:, 0], weights[mask] @ x**2, rtol=2e-3)
        errors = (found[:, 1:] - x.T @ vectors[:, mask].T) / together.errors(k)[1:]
        assert np.abs(errors).max() < 4 and errors.std() > 0.1


@pytest.fixture
def many(tmp_path, monkeypatch):
    """Traits with their own gaps; and covariates that are discrete, wild, or nearly a variant."""
    monkeypatch.setattr(rounded, "LEAST_SAMPLES", 0)
    rng = np.random.default_rng(0)
    n = 6000
    g = random_genotypes(rng, n, 120)
    g[:, :10] = rng.random((n, 10)) < 0.002
    x = imputed(g)
    covariates = {"SEX": rng.integers(2, size=n), "WILD": rng.standard_t(2, n)}
    covariates |= {"NEAR": x[:, 50] + 0.05 * rng.normal(size=n), "SAME": np.rint(x[:, 70])}
    risk = x[:, 20:110:3] @ rng.normal(0, 0.3, 30) + covariates["SEX"]
    traits = {
        f"B{k}": 1 + (risk + rng.logistic(size=n) > np.quantile(risk, q))
        for k, q in enumerate((0.5, 0.9, 0.999))
    }
    traits |= {"Q": risk + rng.normal(size=n), "SKEW": np.exp(2 * rng.normal(size=n))}
    traits["B1"] = np.where(rng.random(n) < 0.3, np.nan, traits["B1"])
    return {
        "bfile": write_fileset(tmp_path / "x", g),
        "pheno": write_table(tmp_path / "y", **traits),
        "covar": write_table(tmp_path / "c", **covariates),
    }


def spied(monkeypatch):
    calls = []
    real = rounded.RoundedVectors.score_sums
    monkeypatch.setattr(
        rounded.RoundedVectors, "score_sums", lambda *a: calls.append(1) or real(*a)
    )
    return calls


def test_every_z_of_a_scan_holds(many, monkeypatch):
    def scan():
        return snpsel.scan(**many, pheno_name="all").tables

    calls = spied(monkeypatch)
    found = scan()
    assert calls
    monkeypatch.setattr(scores, "ROUNDED_Z", np.inf)
    unchecked = scan()
    monkeypatch.setattr(rounded, "LEAST_VECTORS", np.inf)
    gaps = []
    for name, expected in scan().items():
        assert_allclose(column(found[name], "STAT"), column(expected, "STAT"), atol=0.002)
        assert found[name]["NOTE"].equals(expected["NOTE"])
        gaps.append(np.nanmax(np.abs(column(unchecked[name], "STAT") - column(expected, "STAT"))))
    assert max(gaps) > 0.002  # So it is the second look that saves them.


def test_a_selection_is_the_same(many, monkeypatch):
    monkeypatch.setattr(bounds, "RANDOM_VECTORS", dict.fromkeys(bounds.Effort, (5, 6)))
    monkeypatch.setattr(rounded, "LEAST_VECTORS", 10)
    calls = spied(monkeypatch)
    found = snpsel.select(**many, pheno_name="Q")
    assert calls
    monkeypatch.setattr(rounded, "LEAST_VECTORS", np.inf)
    assert chosen(found) == chosen(snpsel.select(**many, pheno_name="Q"))
