import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.dense import Dense
from snpsel.genotypes.features import Features
from snpsel.genotypes.packed import Packed
from snpsel.genotypes.storage import InMemory
from snpsel.kernels.calls import pack
from snpsel.methods.screen import partition, segment_sums
from snpsel.parallel.workers import Workers
from snpsel.stats.measures import MEASURES, Segments
from tests.reference import measures
from tests.support import chosen, column, imputed, make_study, write_matrix


def standard(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


@pytest.mark.parametrize("measure", MEASURES)
@given(
    st.sampled_from(["genotypes", "tied numbers", "numbers"]), st.booleans(), st.integers(0, 2**32)
)
def test_each_component_equals_its_sum_over_pairs_or_triples(measure, kind, tied_y, seed):
    rng = np.random.default_rng(seed)
    edges = np.cumsum([0, *rng.integers(4, 12, 3)])
    n = edges[-1]
    codes = rng.integers(4, size=(3, n))
    codes[:, :2] = 0, 3
    x = rng.normal(size=(3, n)) if kind == "numbers" else np.array([2, np.nan, 1, 0])[codes]
    storage = InMemory(pack(codes) if kind == "genotypes" else x)
    are_genotypes = kind == "genotypes"
    features = Features(Packed if are_genotypes else Dense, [storage], n, Workers(), are_genotypes)
    columns = Columns.of(features, np.arange(3), np.arange(n))
    y = rng.integers(3, size=n) * 1.0 if tied_y else rng.normal(size=n)
    parts = [part[np.argsort(y[part])] for part in np.split(rng.permutation(n), edges[1:-1])]
    order, own = np.concatenate(parts), MEASURES[measure]
    segments = Segments(y[order], edges)
    found = own.estimate(segment_sums(columns, order, segments, own), segments, unbiased=True)
    expected = [
        [measures.components(measure, each[part], y[part]) for part in parts]
        for each in standard(imputed(x.T)).T
    ]
    assert_allclose(
        found, np.moveaxis(expected, 2, 0), atol=1e-6 if measure == "pearson" else 1e-11
    )


@pytest.mark.parametrize("measure", MEASURES)
def test_components_are_averaged_over_segments_and_repeats(tmp_path, measure):
    study = make_study(tmp_path / "x", n=70, m=9, seed=0)
    found = snpsel.screen(
        **study.options("QUANT"), measure=measure, segments=6, repeats=2, mac=0
    ).table
    y = standard(sm.OLS(study.traits["QUANT"], study.z).fit().resid)
    parts = [*partition(70, 6, 1, 0), *partition(70, 6, 1, 1)]
    means = [
        np.average(
            [measures.components(measure, x[p], y[p]) for p in parts],
            axis=0,
            weights=list(map(len, parts)),
        )
        for x in standard(imputed(study.genotypes)).T
    ]
    assert_allclose(column(found, "OMEGA"), [measures.omega(measure, t) for t in means], atol=1e-6)


def squared_distance_correlation(*samples):
    """By its definition, from doubly centred distances (Szekely, Rizzo and Bakirov 2007)."""
    distances = (np.abs(np.subtract.outer(x, x)) for x in samples)
    a, b = (d - d.mean(axis=0) - d.mean(axis=1)[:, None] + d.mean() for d in distances)
    return np.sum(a * b) / np.sqrt(np.sum(a * a) * np.sum(b * b))


def test_the_simple_average_is_of_the_classic_estimates(tmp_path):
    x = np.random.default_rng(0).normal(size=(300, 4))
    y = x[:, 0] ** 2 + x[:, 1]
    classic = {
        "pearson": lambda a, b: abs(stats.pearsonr(a, b)[0]),
        "kendall": lambda a, b: abs(stats.kendalltau(a, b)[0]) / 4,
        "dcor": squared_distance_correlation,
    }
    for measure, estimate in classic.items():
        found = snpsel.screen(
            **write_matrix(tmp_path / "x", x, y), measure=measure, segments=5, aggregate="sas"
        ).table
        expected = [
            np.mean([estimate(each[p], y[p]) for p in partition(300, 5, 1, 0)]) for each in x.T
        ]
        assert_allclose(column(found, "OMEGA"), expected, atol=1e-10)


def test_cuts_and_the_kept_list(study, tmp_path):
    options = study.options("QUANT", measure="kendall", out=tmp_path / "o")
    top = snpsel.screen(**options, top=7)
    table = top.table.to_pandas().sort_values("RANK")
    assert list(table["SNP"][:7]) == top.kept == list(table["SNP"][table["KEPT"] == 1])
    assert table["OMEGA"].is_monotonic_decreasing
    assert snpsel.screen(**options, threshold=table["OMEGA"].iloc[6]).kept == top.kept
    by_probes = snpsel.screen(**options, probes=200).kept
    assert {"v2", "v4", "v20"} <= set(by_probes)
    assert not {f"v{j}" for j in [*range(6, 18), *range(36, 54)]} & set(by_probes)
    assert set(
        chosen(snpsel.select(**study.options("QUANT"), extract=tmp_path / "o.kept.txt"))
    ) <= set(by_probes)
    with pytest.raises(snpsel.InputError, match="only one of"):
        snpsel.screen(**options, top=3, probes=10)
