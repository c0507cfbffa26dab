"""A new backend is one small class: here, least squares from the variants' sums alone."""

import numpy as np
from numpy.testing import assert_allclose

import snpsel
from snpsel.cohort.loading import load_cohort
from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.finemap.blocks import fine_map
from snpsel.methods.finemap.ld import Neighbourhoods
from snpsel.methods.models.protocol import ConditionalModel, EntryTests, ScoreTests
from snpsel.methods.select.pfbp.algorithm import pfbp
from snpsel.methods.select.pfbp.state import State
from snpsel.methods.select.stepwise import Stepwise
from snpsel.methods.steps import Terms
from snpsel.options.analysis import SelectOptions
from snpsel.parallel.workers import Workers
from snpsel.stats.subsets import Quadratic
from snpsel.stats.tails import chi2_log_p
from tests.methods.select.test_proxies import tagged_pair


class FromSums(ConditionalModel):
    """`sums` has X'y / sigma and X'X of all variants."""

    def __init__(self, columns, samples, sums, variants=()):
        self.columns, self.samples, self.sums = columns, samples, sums
        self.variants = list(map(int, variants))

    def given(self, variants):
        return FromSums(self.columns, self.samples, self.sums, variants)

    def quadratic(self, members, candidates):
        others = [v for v in self.variants if v not in members]
        return self.sums.reordered([*others, *members, *candidates]).given_first(len(others))

    def scores(self, candidates, effort):
        found = self.quadratic((), candidates)
        chi2 = found.z(()) ** 2
        return ScoreTests(chi2, found.gram.diagonal() / found.total, ceiling=chi2)

    def entry_tests(self, candidates, alpha):
        chi2 = self.scores(candidates, None).chi2
        return EntryTests(chi2, chi2_log_p(chi2), np.zeros(len(chi2), bool))

    def step_tests(self, variants):
        each = [set(self.variants) ^ set(variants[:k]) for k in range(len(variants) + 1)]
        return chi2_log_p(np.abs(np.diff([self.sums.chi2(tuple(own)) for own in each])))

    def member_tests(self, members, alpha=None):
        return np.array([self.step_tests([member])[0] for member in members])

    def gain(self, other, on_called=False):
        return self.sums.chi2(tuple(other.variants)) - self.sums.chi2(tuple(self.variants))

    def swap_gains(self, neighbours):
        pairs = zip(neighbours.lead, neighbours.variants, strict=True)
        return np.array([self.gain(self.given({*self.variants} ^ {*pair})) / 2 for pair in pairs])


def test_it_selects_and_fine_maps_as_the_glm_does(tmp_path):
    g, y, files = tagged_pair(tmp_path, False, [0.75, 0.75])
    options = SelectOptions(**files, alpha=1e-15)
    cohort = load_cohort(options, Workers(), Journal())
    samples = cohort.traits[0].samples
    columns = Columns.of(cohort.features, cohort.rows, samples)
    x = (g - g.mean(axis=0)) / g.std(axis=0)
    sigma = np.std(y - x @ np.linalg.lstsq(x, y - y.mean())[0])
    sums = Quadratic(y @ x / sigma, x.T @ x, np.full(5, float(len(y))))

    search = Stepwise(FromSums(columns, samples, sums), options.pfbp_settings(100, 2**30))
    state = pfbp(search, len(columns), search.settings, State(), after=lambda _: None)
    model = search.model.given(state.selected)
    near = Neighbourhoods(model, cohort.variants, sums.z(()))
    model, steps, sets = fine_map(model, near, Terms(1e-15, 0, 100), True, Journal())

    expected = snpsel.select(**files, alpha=1e-15).proxies.to_pandas()
    assert state.selected == [0] and len(steps) == 3  # The tag gave way to the pair.
    assert [f"v{j}" for each in sets for j in each.variants] == list(expected["SNP"])
    assert_allclose(np.concatenate([each.pip for each in sets]), expected["PROBABILITY"], atol=1e-3)
