"""The chains against posteriors that can be worked out exactly."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from snpsel.genotypes.columns import Columns
from snpsel.genotypes.levels import Levels
from snpsel.journal import Journal
from snpsel.methods.mixture import regression as module
from snpsel.methods.mixture.chains import Chains
from snpsel.methods.mixture.posterior import Posterior
from snpsel.methods.mixture.regression import Regression
from tests.inputs import load
from tests.support import random_genotypes, write_fileset, write_table


def regression_of(folder, g, y, weights, z):
    prefix = write_fileset(folder / "x", g)
    cohort = load(prefix, pheno=write_table(folder / "y", Y=y).read_text())[0]
    everyone = np.arange(len(y))
    levels = Levels.of(Columns.of(cohort.features, cohort.rows, everyone), everyone)
    return Regression.of(levels, y, weights, z.T, Journal())


def exact_posterior(x, y, variances, chances, noise):
    """The mean effects and class sizes, by summing over every way to put variants in classes."""
    evidence, means, sizes = [], [], []
    for classes in itertools.product(range(len(variances)), repeat=x.shape[1]):
        v = variances[list(classes)]
        inner = np.eye(len(v)) + v[:, None] * (x.T @ x) / noise
        mean = np.linalg.solve(inner, v * (x.T @ y) / noise)
        fit = (x.T @ y) @ mean / noise - np.linalg.slogdet(inner)[1]
        evidence.append(fit / 2 + np.log(chances[list(classes)]).sum())
        means.append(mean)
        sizes.append(np.bincount(classes, minlength=len(variances)))
    chance = np.exp(np.array(evidence) - max(evidence))
    return chance @ np.array(means) / chance.sum(), chance @ np.array(sizes) / chance.sum()


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_exact_posterior_of_seven_variants_in_ld(tmp_path, monkeypatch, is_weighted):
    monkeypatch.setattr(module, "BLOCK", 3)  # So that LD crosses the blocks' edges.
    rng = np.random.default_rng(1)
    n = 200
    g = random_genotypes(rng, n, 7, missing=0, ld=0.9)
    g[:, 6] = g[:, 1]
    x = (g - g.mean(axis=0)) / g.std(axis=0)
    z = np.column_stack([np.ones(n), x[:, 3] + rng.normal(size=n)])
    weights = rng.choice([1.0, 5.0], n) if is_weighted else np.ones(n)
    weights /= weights.mean()
    y = weights * (0.3 * x[:, 1] - 0.25 * x[:, 4] + z[:, 1]) + np.sqrt(weights) * rng.normal(size=n)
    regression = regression_of(tmp_path, g, y, weights, z)

    variances, chances, noise = np.array([0, 0.004, 0.1]), np.array([0.6, 0.3, 0.1]), 0.85
    weighted = np.column_stack([x, y / weights / regression.unit]) * np.sqrt(weights)[:, None]
    basis = np.linalg.qr(z * np.sqrt(weights)[:, None])[0]
    weighted -= basis @ (basis.T @ weighted)
    expected, sizes = exact_posterior(weighted[:, :-1], weighted[:, -1], variances, chances, noise)

    k = 64
    chains = Chains.begin(regression, np.zeros((k, 7)), 0.5)
    chains.variances, chains.chances = np.tile(variances, (k, 1)), np.tile(chances, (k, 1))
    chains.noise[:] = noise
    chains.information = np.zeros((k, 3, 3))
    passes = [chains.advance(regression, rng) for _ in range(1000)][50:]
    for found, exact in (
        (np.mean([each.means for each in passes], axis=0), expected),
        (np.mean([each.moments.sum(axis=1) for each in passes], axis=0), sizes),
    ):
        error = found.std(axis=0) / np.sqrt(k)
        assert (error < 0.03 * np.abs(exact).max()).all()
        assert (np.abs(found.mean(axis=0) - exact) < 4 * error).all()
    assert_allclose(chains.residuals, regression.left_by(chains.effects), atol=1e-5)


def test_chains_that_disagree_or_drift_have_not_settled(tmp_path):
    rng = np.random.default_rng(0)
    g = random_genotypes(rng, 300, 50)
    regression = regression_of(tmp_path, g, rng.normal(size=300), np.ones(300), np.ones((300, 1)))
    posterior = Posterior.begin(regression, np.zeros((2, 50)), 0.5, np.zeros((2, 300), bool))
    one, other = rng.normal(0, 0.1, (2, 50)) * posterior.planned / 2
    for halves, is_settled in (
        ([[one, one], [one, one]], True),
        ([[one, other], [one, other]], False),
        ([[one, one], [other, other]], False),
    ):
        posterior.halves = np.array(halves)
        assert posterior.error(regression)[1] is is_settled
