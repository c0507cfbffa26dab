"""Fisher mode against its twin, and the heuristics at work."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel.cohort.loading import load_cohort
from snpsel.journal import Journal
from snpsel.methods.models.partition import Partition, Problem
from snpsel.methods.scan.scores import scan
from snpsel.methods.select.pfbp.fisher import Fisher
from snpsel.options.analysis import SelectOptions
from snpsel.parallel.workers import Workers
from snpsel.stats.bootstrap import resampled
from tests.reference import plain
from tests.reference.pfbp import Twin
from tests.support import chosen, column, imputed, make_study, simulated

FISHER = {
    "no_swap": True,
    "combine": "fisher",
    "set_size": 250,
    "sets_per_group": 4,
    "bootstraps": 99,
    "alpha": 1e-3,
}


def bootstrap_rows(sets):
    return [np.repeat(np.arange(sets), counts.astype(int)) for counts in resampled(sets, 99, 1)[1:]]


@pytest.fixture(params=["BINARY", "QUANT"])
def pair(request, tmp_path):
    """Options, snpsel's Fisher evidence for them, and the twin."""
    study = make_study(tmp_path / "x", n=4001, m=14, seed=2, causal=[2, 3, 8, 12])
    options = study.options(request.param, **FISHER)
    cohort = load_cohort(SelectOptions(**options), Workers(), Journal())
    trait = cohort.traits[0]
    (first,) = scan(cohort, SelectOptions(**options), Journal())
    partition = Partition(Problem.of(cohort, SelectOptions(**options), first), 250, 4)
    twin = Twin(trait.y, study.z, imputed(study.genotypes), partition.sets, bootstrap_rows, 1e-3, 4)
    return options, Fisher(partition, SelectOptions(**options).pfbp_settings(100, 2**30)), twin


def test_local_p_values_equal_the_twins(pair):
    _, fisher, twin = pair
    fisher.partition.store(range(14))
    for ours, theirs, alive in (
        (fisher.score_tests, plain.score_test, [0, 3, 13]),
        (fisher.forward_tests, plain.exact_test, [0, 3, 13]),
        (fisher.backward_tests, plain.exact_test, [2, 8]),
    ):
        found = ours([8, 2], range(3, 9), np.array(alive))
        log_p, gain = twin.local(twin.sets[3:9], [8, 2], alive, theirs)
        assert_allclose(found, [-2 * log_p, gain], atol=2e-4)


def test_every_decision_equals_the_twins(pair):
    options, _, twin = pair
    result, expected = snpsel.select(**options), twin.run()
    assert len(expected) >= 3
    assert chosen(result) == [f"v{j}" for j in expected]
    assert_allclose(np.log(column(result.path, "P")), [step[2] for step in twin.steps], atol=1e-3)
    rows = [
        row
        for row in result.trace.to_pylist()
        if row["GROUP"] and row["EVENT"] not in ("add", "remove")
    ]
    assert [(row["REMAINING"], row["ALIVE"]) for row in rows] == twin.groups
    assert {"drop", "stop"} <= {word for row in rows for word in row["EVENT"].split("+")}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("cohort") / "x", 24000, 150, causal=4)


@pytest.mark.parametrize("heuristic", ["drop", "stop", "return"])
@pytest.mark.parametrize("combine", ["pooled", "fisher"])
def test_each_heuristic_fires_and_saves_work(cohort, combine, heuristic):
    off = {f"no_early_{name}": True for name in ("drop", "stop", "return")}
    options = cohort | off | {"combine": combine, "set_size": 400, "sets_per_group": 15, "runs": 1}
    without = snpsel.select(**options)
    with_it = snpsel.select(**(options | {f"no_early_{heuristic}": False}))
    assert any(heuristic in event for event in with_it.trace["EVENT"].to_pylist())
    assert not any(heuristic in event for event in without.trace["EVENT"].to_pylist())
    assert with_it.record["pfbp"]["local_tests"] < 0.95 * without.record["pfbp"]["local_tests"]
    assert len(chosen(with_it)) == len(chosen(without)) >= 3
