"""select --mixed with dozens of signals, among unrelated people and among sibs."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from snpsel.methods.mixed.iterative import Iterative
from snpsel.methods.mixed.solver import STEADY
from snpsel.methods.models.precision import Precisions
from snpsel.methods.select import stepwise
from snpsel.output.checkpoint import CheckpointFile
from tests.families import BLOCK, sibling_genotypes
from tests.reference import mixed as exact
from tests.support import chosen, column, imputed, write_fileset, write_table

ALPHA = 1e-4
CHROMOSOMES = 16
RARE = 200  # A variant with 30 carriers.
# In z. The scan allows 2% in a steady variance.
Z_ERROR = {"atol": 0.15, "rtol": 0.01}


@pytest.fixture(scope="module", autouse=True)
def small_cohorts_count_as_steady(iterative):
    """Only a cohort too large for the exact model would be so by itself."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Iterative, "trusted_error", STEADY)
        yield


@dataclass
class Study:
    genotypes: np.ndarray
    y: np.ndarray
    age: np.ndarray
    folder: Path

    @cached_property
    def chromosomes(self):
        count = self.genotypes.shape[1]
        return 1 + CHROMOSOMES * np.arange(count) // count

    @cached_property
    def options(self):
        """With the null model fitted once."""
        names = self.chromosomes.astype(str)
        options = {
            "bfile": write_fileset(self.folder / "g", self.genotypes, chromosome=names),
            "pheno": write_table(self.folder / "y", Y=self.y),
            "covar": write_table(self.folder / "z", AGE=self.age),
            "mixed": True,
        }
        snpsel.scan(**options, out=self.folder / "o")
        return options | {"null": self.folder / "o.null.npz"}

    def select(self, **more):
        return snpsel.select(**self.options | {"alpha": ALPHA, "runs": "all", "threads": 1} | more)

    @cached_property
    def result(self):
        return self.select()

    def exact(self, selected):
        """Every variant's effect and error, given all the other selected ones."""
        g = imputed(self.genotypes)
        z = np.column_stack([np.ones(len(g)), self.age])
        h2 = self.result.record["mixed"]["Y"]["h2"]
        found = np.empty((2, g.shape[1]))
        for is_own in self.chromosomes == np.unique(self.chromosomes)[:, None]:
            k = exact.kinship(self.genotypes[:, ~is_own])
            own = np.flatnonzero(is_own)
            found[:, own] = exact.given_members(k, h2, self.y, z, g, selected, is_own, own)
        return found


def places(result):
    return [int(name[1:]) for name in chosen(result)]


def statistics(result):
    return column(result.selected, "BETA") / column(result.selected, "SE")


def study(folder, families, sibs):
    """Forty signals, of which eight are in LD with another, on four chromosomes; and a rare one."""
    rng = np.random.default_rng(0)
    g, _ = sibling_genotypes(rng, families, 960, sibs, fst=0.001)
    leads = np.arange(0, 192, BLOCK)
    causal = np.append(leads, leads[::4] + 1)
    genetic = exact.standardised(g[:, causal]) @ rng.choice([-1, 1], len(causal))
    g[:, RARE] = np.isin(np.arange(len(g)), 50 * np.arange(30))
    genetic = genetic / genetic.std() + 2 * g[:, RARE]
    age = rng.integers(30, 70, len(g))
    return Study(g, genetic + rng.normal(size=len(g)) + 0.02 * age, age, folder)


@pytest.fixture(scope="module")
def unrelated(tmp_path_factory):
    return study(tmp_path_factory.mktemp("unrelated"), 2000, sibs=1)


@pytest.fixture(scope="module")
def sibs(tmp_path_factory):
    return study(tmp_path_factory.mktemp("sibs"), 400, sibs=4)


@pytest.mark.parametrize("name", ["unrelated", "sibs"])
def test_the_selected_pass_and_the_rest_fail_in_the_exact_model(request, name):
    study = request.getfixturevalue(name)
    result = study.result
    assert (result.record["mixed"]["Y"]["spread"] <= STEADY) == (name == "unrelated")
    selected = places(result)
    beta, se = study.exact(selected)
    t = beta / se
    # Other chromosomes' members are fitted with the approximation of P.
    assert_allclose(column(result.selected, "BETA") / se[selected], t[selected], atol=0.1)
    errors = column(result.selected, "SE") / se[selected]
    if name == "unrelated":  # There a variance keeps the error that it has in the scan.
        in_scan = (column(result.scan, "SE") / study.exact([])[1])[selected]
        assert_allclose(statistics(result) * in_scan, t[selected], **Z_ERROR)
        errors = errors.mean()
    assert_allclose(errors, 1, atol=0.005)
    assert column(result.selected, "P").max() <= ALPHA
    assert np.abs(np.delete(t, selected)).max() < stats.norm.isf(ALPHA / 2) + Z_ERROR["atol"]
    assert RARE in selected and len(selected) >= 20 > max(result.trace["ITERATION"].to_pylist())


def test_unrelated_people_need_no_solve_for_each_variant(unrelated, monkeypatch):
    solved = set()
    solve = Precisions.solve

    def noting(self, folds, variants):
        solve(self, folds, variants)
        solved.update(self._solved)

    monkeypatch.setattr(Precisions, "solve", noting)
    assert len(chosen(unrelated.select())) > 4 * len(solved)


def test_a_skewed_trait_keeps_its_corrected_tails(unrelated, tmp_path):
    y = unrelated.y + np.random.default_rng(2).exponential(size=len(unrelated.y)) ** 2 / 3
    study = Study(unrelated.genotypes, y, unrelated.age, tmp_path)
    result = study.select(alpha=1e-3)
    rare = places(result).index(RARE)
    z = stats.norm.isf(column(result.selected, "P")[rare] / 2)
    assert z < 0.8 * statistics(result)[rare]


def test_a_short_shortlist_finds_the_same(unrelated, monkeypatch):
    """Of the search alone: which masked pairs fine-mapping then finds depends on the order."""
    expected = unrelated.select(no_swap=True)
    monkeypatch.setattr(stepwise, "LISTED", 6)
    result = unrelated.select(no_swap=True)
    assert sorted(places(result)) == sorted(places(expected))
    assert result.path["SNP"][0] == expected.path["SNP"][0]


def test_the_cap_keeps_the_first_steps(unrelated):
    capped = unrelated.select(max_vars=7, no_swap=True)
    steps = unrelated.result.path["SNP"].to_pylist()
    assert chosen(capped)[:4] == steps[:4]  # Its first round, which takes half of the room.
    assert len(chosen(capped)) == 7 and set(chosen(capped)) < set(chosen(unrelated.result))


def test_a_resumed_search_has_the_same_anchors(unrelated, tmp_path, monkeypatch):
    save = CheckpointFile.save

    def save_and_stop(self, state):
        save(self, state)
        if state["run"] == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(CheckpointFile, "save", save_and_stop)
        unrelated.select(out=tmp_path / "o")
    resumed = unrelated.select(out=tmp_path / "o", resume=True)
    assert resumed.record["checkpoint"]["resumed_after_iteration"]
    assert chosen(resumed) == chosen(unrelated.result)
    assert_allclose(statistics(resumed), statistics(unrelated.result), rtol=1e-7)


def test_copies_are_one_signal_among_unrelated_people(unrelated, tmp_path):
    """Whether a lead lacks calls, or its copy lies on another chromosome."""
    rng = np.random.default_rng(1)
    g = unrelated.genotypes.copy()
    y = unrelated.y + exact.standardised(g[:, [318, 378]]) @ [0.6, 1.2]
    g[:, 318:322] = np.where(rng.random((len(g), 4)) < 0.15, np.nan, g[:, [318]])
    g[:, 798] = np.where(rng.random(len(g)) < 0.05, g[:, 798], g[:, 378])
    result = Study(g, y, unrelated.age, tmp_path).select(alpha=5e-8)
    assert result.record["mixed"]["Y"]["spread"] <= STEADY
    selected = set(places(result))
    assert len(selected & set(range(318, 324))) == len(selected & {378, 798}) == 1


def test_a_binary_trait_has_the_results_of_solves(unrelated, tmp_path, monkeypatch):
    y = (unrelated.y > np.quantile(unrelated.y, 0.7)).astype(int)
    study = Study(unrelated.genotypes, y, unrelated.age, tmp_path)
    results = []
    for trusted in (np.inf, 0):
        monkeypatch.setattr(Iterative, "trusted_error", trusted)
        results.append(study.select().selected.to_pandas().set_index("SNP"))
    found, expected = results[0].align(results[1], join="inner", axis=0)
    assert len(found) >= max(15, len(results[1]) - 2)
    assert_allclose(*(stats.norm.isf(each["P"] / 2) for each in (found, expected)), **Z_ERROR)
    assert_allclose(*(each["BETA"] / expected["SE"] for each in (found, expected)), **Z_ERROR)
