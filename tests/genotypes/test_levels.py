"""The integer kernels against plain NumPy, for hard calls, dosages and plain numbers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from snpsel.genotypes import levels as module
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.dense import Dense
from snpsel.genotypes.dosages import Dosages
from snpsel.genotypes.features import Features
from snpsel.genotypes.levels import HEAVIEST, Levels
from snpsel.genotypes.packed import Packed
from snpsel.genotypes.storage import InMemory, Mapped
from snpsel.kernels.calls import pack
from snpsel.kernels.dosages import NO_DOSAGE, ONE_COPY
from snpsel.parallel.workers import RESERVE, Workers, spans

KINDS = [Packed, Dosages, Dense]


def source(kind, rng, n, m, workers):
    """Columns, their samples, and X as `Levels` should hold it: (samples, variants)."""
    g = rng.binomial(2, rng.choice([0, 0.01, 0.3, 0.99, 1], (m, 1)), (m, n)).astype(float)
    if kind is not Packed:
        g = np.rint(np.clip(g + rng.normal(0, 0.2, g.shape), 0, 2) * ONE_COPY) / ONE_COPY
    g[rng.random(g.shape) < rng.choice([0, 0.02, 0.5], (m, 1))] = np.nan
    data = {
        Packed: lambda: pack(np.array([3, 2, 0, 1], np.uint8)[np.nan_to_num(g, nan=3).astype(int)]),
        Dosages: lambda: np.nan_to_num(g * ONE_COPY, nan=NO_DOSAGE).astype(np.uint16),
        Dense: lambda: g,
    }[kind]()
    samples = np.flatnonzero((rng.random(n) < rng.choice([0.6, 1])) | (np.arange(n) == 0))
    features = Features(kind, [InMemory(data)], n, workers, are_genotypes=kind is not Dense)
    columns = Columns.of(features, np.arange(m), samples)
    mean = columns.summary.mean
    x = np.where(np.isnan(g.T), mean, g.T)[samples]
    if kind is Dense:
        return columns, samples, (x - mean) * columns.scale
    middle = np.rint(64 * mean)
    return columns, samples, ((np.rint(64 * x - middle) + middle) / 64 - mean) * columns.scale


@pytest.mark.parametrize("kind", KINDS)
@given(
    n=st.one_of(st.integers(1, 600), st.integers(6100, 6200)),
    m=st.one_of(st.integers(1, 9), st.integers(510, 520)),
    vectors=st.integers(1, 7),
    digits=st.integers(1, 3),
    seed=st.integers(0, 2**32),
)
def test_products_combinations_and_grams(kind, n, m, vectors, digits, seed):
    rng = np.random.default_rng(seed)
    columns, samples, x = source(kind, rng, n if m < 10 else n % 700 + 1, m, Workers(threads=2))
    levels = Levels.of(columns, samples)
    largest = 127 * 256 ** (digits - 1)
    slack = 2e-4 if kind is Dense else 1e-9  # For each value.

    v = rng.integers(-largest, largest, (vectors, len(x)), endpoint=True).astype(float)
    v[:, 0] = largest  # So that rounding changes nothing.
    found = levels.products(levels.own(v), digits)
    assert_allclose(found / largest, x.T @ v.T / largest, atol=slack * len(x))

    wanted = rng.normal(size=(m, vectors))
    w = levels.rounded(wanted, digits)
    error = np.abs((w - wanted) * levels.scale[:, None]).max(axis=0)
    assert (error <= np.abs(wanted * levels.scale[:, None]).max(axis=0) / largest).all()
    found = levels.joined(levels.combinations(wanted, digits))
    assert_allclose(found, (x @ w).T, atol=slack * np.abs(w).sum())

    weights = rng.integers(1, rng.choice([1, HEAVIEST]), len(x), endpoint=True)
    weights *= rng.random(len(x) // 256 + 1).repeat(256)[: len(x)] < 0.7
    blocks = spans(m, 257)
    grams = levels.grams(blocks, levels.own(weights), lambda _, gram: gram)
    for block, gram in zip(blocks, grams, strict=True):
        expected = x[:, block].T * weights @ x[:, block]
        assert_allclose(gram, expected, atol=2 * slack * weights.sum())


def test_the_largest_products_do_not_overflow():
    n, m = 20_000, 5000
    calls = np.zeros((m, n // 4), np.uint8)  # Two copies each,
    calls[:, 0] = 255  # but for four samples.
    columns = Columns.of(
        Features(Packed, [InMemory(calls)], n, Workers(), True), np.arange(m), np.arange(n)
    )
    levels = Levels.of(columns, np.arange(n))
    x = columns[:1].decoder()(slice(0, n))[0]
    for sign in (1, -1):
        v = sign * np.append(np.zeros(4), np.ones(n - 4))[None]
        assert_allclose(levels.products(levels.own(v), 3), v[0] @ x)
        assert_allclose(
            levels.joined(levels.combinations(np.full((m, 1), sign), 3))[0], sign * m * x
        )


@pytest.mark.parametrize("kind", KINDS)
def test_threads_and_a_scratch_file_change_no_bit(kind, monkeypatch):
    monkeypatch.setattr(module, "LEAST_TASK", 1)
    found = []
    for workers in (Workers(), Workers(threads=3), Workers(limit=RESERVE + 41 * 2**20)):
        rng = np.random.default_rng(0)
        columns, samples, _ = source(kind, rng, 3000, 700, workers)
        levels = Levels.of(columns, samples)
        sums = levels.products(levels.own(rng.normal(size=(5, len(samples)))), 2)
        found.append(levels.combinations(sums, 2))
    assert isinstance(levels.storage, Mapped)
    assert_array_equal(found[0], found[1])
    assert_array_equal(found[0], found[2])


@pytest.mark.parametrize("kind", KINDS)
def test_correlations_in_some_samples(kind):
    columns, samples, _ = source(kind, np.random.default_rng(0), 5000, 20, Workers(threads=2))
    x = columns.take(samples[::2]).decoder()(slice(0, len(samples[::2])))
    varies = np.ptp(x, axis=1) > 0
    found = columns.correlations(samples[::2])
    assert_allclose(found[np.ix_(varies, varies)], np.corrcoef(x[varies]), atol=1e-9)
    assert not found[~varies].any()
