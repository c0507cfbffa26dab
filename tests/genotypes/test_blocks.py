"""Each kernel on packed bytes against plain NumPy, and the dense blocks against the same."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from snpsel.genotypes.dense import Dense
from snpsel.genotypes.dosages import Dosages, dosages_of_calls
from snpsel.genotypes.packed import Packed
from snpsel.genotypes.sums import SampleVectors
from snpsel.kernels.calls import pack
from snpsel.kernels.dosages import NO_DOSAGE, ONE_COPY
from snpsel.parallel.workers import Workers
from tests.support import write_fileset

WORKERS = Workers(threads=2)
VALUES = np.array([2, np.nan, 1, 0])


@dataclass
class Case:
    rng: np.random.Generator
    codes: np.ndarray  # Of the chosen rows.
    packed: Packed
    mask: np.ndarray

    @property
    def values(self):
        return VALUES[self.codes]

    @property
    def mean(self):
        called = ~np.isnan(self.values) & self.mask
        return np.where(called, self.values, 0).sum(axis=1) / np.maximum(called.sum(axis=1), 1)

    @property
    def centred(self):
        return np.nan_to_num(self.values - self.mean[:, None])

    def block(self, kind):
        if kind is Dosages:
            steps = np.nan_to_num(self.values * ONE_COPY, nan=NO_DOSAGE).astype(np.uint16)
            return Dosages.of(steps, np.arange(len(steps)), self.packed.n)
        return (
            self.packed
            if kind is Packed
            else Dense(self.values, np.arange(len(self.codes)), self.packed.n)
        )


@st.composite
def cases(draw):
    """Any sample count, missing calls, subsets, constant rows, and either allele the major one."""
    n = draw(st.one_of(st.integers(1, 300), st.integers(4090, 4100), st.integers(8000, 9000)))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    frequency = rng.choice([0, 0.002, 0.2, 0.5, 0.8, 0.998, 1], (19, 1))
    codes = np.array([3, 2, 0], np.uint8)[rng.binomial(2, frequency, (19, n))]
    draws = rng.random(codes.shape)
    missing_rate = rng.choice([0, 0.01, 0.5, 1], (19, 1), p=[0.3, 0.4, 0.2, 0.1])
    codes[draws < missing_rate] = 1
    with_noisy_padding = np.hstack([codes, rng.integers(4, size=(19, -n % 4), dtype=np.uint8)])
    rows = rng.permutation(19)[: draw(st.integers(1, 19))]
    mask = rng.random(n) < draw(st.sampled_from([0.1, 0.7, 1]))
    mask[rng.integers(n)] = True
    return Case(rng, codes[rows], Packed.of(pack(with_noisy_padding), rows, n), mask)


either = pytest.mark.parametrize("kind", [Packed, Dense, Dosages])


def test_pack_writes_what_bed_reader_writes(tmp_path):
    codes = np.random.default_rng(0).integers(4, size=(5, 11), dtype=np.uint8)
    write_fileset(tmp_path / "x", VALUES[codes].T)
    assert (tmp_path / "x.bed").read_bytes()[3:] == pack(codes).tobytes()


@given(case=cases())
def test_hard_calls_and_dosages_convert_both_ways(case):
    dosages, n = case.block(Dosages), case.packed.n
    assert_array_equal(dosages_of_calls(case.packed.data[case.packed.rows], n), dosages.data)
    packed, are_whole = dosages.nearest_calls()
    assert are_whole and packed.tobytes() == pack(case.codes).tobytes()
    blurred = np.where(dosages.data < 2 * ONE_COPY, dosages.data + 8000, dosages.data)
    packed, are_whole = Dosages.of(blurred, dosages.rows, n).nearest_calls()
    assert are_whole == (case.codes < 2).all() and packed.tobytes() == pack(case.codes).tobytes()


@either
@given(case=cases())
def test_summarise(kind, case):
    summary, centred = case.block(kind).summarise(case.mask, WORKERS), case.centred[:, case.mask]
    assert_array_equal(summary.called, (case.codes[:, case.mask] != 1).sum(axis=1))
    expected = case.mean, centred.std(axis=1), np.abs(centred).max(axis=1)
    assert_allclose(summary[1:], expected, atol=1e-12)
    assert_array_equal(summary.sd == 0, ~centred.any(axis=1))


@either
@given(case=cases(), width=st.sampled_from([1, 6, 7, 25]), copies=st.sampled_from([1, 40]))
def test_combine(kind, case, width, copies):
    block = case.block(kind)
    block = kind.of(block.data, np.tile(block.rows, copies), block.n)
    scale = case.rng.random(len(block.rows))
    weights = case.rng.normal(size=(len(block.rows), width))
    out = np.ones((width, block.n))
    block.combine(np.tile(case.mean, copies), scale, weights, out, WORKERS)
    expected = 1 + weights.T @ (np.tile(case.centred, (copies, 1)) * scale[:, None])
    assert_allclose(out, expected, atol=2e-6 * copies * 4)


@either
@given(case=cases(), width=st.sampled_from([1, 3, 4, 7, 12, 13, 33]), pieces=st.integers(1, 4))
def test_score_sums(kind, case, width, pieces):
    n = case.packed.n
    weights, columns = case.rng.random(n) * case.mask, case.rng.normal(size=(width, n)) * case.mask
    edges = [*np.unique(case.rng.integers(n, size=pieces) // 4 * 4).tolist(), n]
    ranges = list(map(slice, edges, edges[1:]))
    scale = case.rng.random(len(case.codes))
    sums = case.block(kind).score_sums(
        case.mean, scale, SampleVectors(weights, columns, ranges), WORKERS
    )
    g = case.centred * scale[:, None]
    for found, r in zip(sums, ranges, strict=True):
        expected, size = (
            np.column_stack([g[:, r] ** 2 @ weights[r], f(g[:, r]) @ f(columns[:, r]).T])
            for f in (np.positive, np.abs)
        )
        # The sums are float32 within a tile.
        assert (np.abs(found - expected) <= 1e-6 * size).all()


@either
@given(case=cases())
def test_decode(kind, case):
    block, n = case.block(kind), case.packed.n
    assert_array_equal(block.values(), case.values)
    start = case.rng.integers(n) // 4 * 4
    samples, scale = slice(start, case.rng.integers(start, n) + 1), case.rng.random(len(case.codes))
    out = np.empty((len(scale), samples.stop - start))
    block.decoder(case.mean, scale)(samples, out)
    assert_allclose(out, case.centred[:, samples] * scale[:, None], atol=1e-15)


@given(cases())
def test_take(case):
    samples = case.rng.permutation(np.flatnonzero(case.mask))
    assert_array_equal(case.packed.take(samples, WORKERS), pack(case.codes[:, samples]))


@either
@given(case=cases())
def test_missing_sums(kind, case):
    table = case.rng.normal(size=(len(case.mask), 7)).astype(np.float32)
    expected = np.isnan(case.values) @ table.astype(float)
    assert_allclose(case.block(kind).missing_sums(table, WORKERS), expected, atol=1e-9)


@either
@given(case=cases())
def test_genotype_counts(kind, case):
    bins = np.where(case.mask, case.rng.integers(5, size=len(case.mask)), -1)
    values, labels, counts = case.block(kind).genotype_counts(case.mean, bins, WORKERS)
    for label in range(5):
        for power in range(3):
            found = (counts * values**power)[:, labels == label].sum(axis=1)
            assert_allclose(found, (case.centred[:, bins == label] ** power).sum(axis=1), atol=1e-9)
