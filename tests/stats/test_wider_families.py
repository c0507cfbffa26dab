"""A family may have several nuisance parameters, several columns, and no sum over samples."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.miscmodels.ordinal_model import OrderedModel

import snpsel
from snpsel.jobs import select as select_job
from snpsel.stats.families import Family
from tests.support import ROOT, chosen, column, imputed, make_study


class Grades(Family):
    """Proportional odds for grades 0 to 3. The first threshold is 0, and s has the other two."""

    name = "linear"
    nuisance = 2

    def _parts(self, y, eta, s):
        """The chance of each sample's grade, and the densities at its two thresholds."""
        ends = np.ones((*s.shape[:-1], 1))
        cuts = np.concatenate([-99 * ends, 0 * ends, s, 99 * ends], axis=-1)
        low, high = (expit(cuts[..., y.astype(int) + k] - eta) for k in (0, 1))
        return high - low, low * (1 - low), high * (1 - high)

    def _slopes(self, y, eta, s):
        """Each sample's d loglik / d eta, and d loglik / d s."""
        chance, low, high = self._parts(y, eta, s)
        of_cuts = [(high * (y == k) - low * (y == k + 1)) / chance for k in (1, 2)]
        return np.array([(low - high) / chance, *of_cuts])

    def _expected(self, eta, s):
        grades = [np.full(len(eta), k) for k in range(4)]
        each = [self._slopes(y, eta, s) * np.sqrt(self._parts(y, eta, s)[0]) for y in grades]
        return np.einsum("gai,gbi->abi", each, each)

    def start(self, y):
        return [1.0, 2.0, 1.0]

    def evaluate(self, y, eta, s):
        return np.log(self._parts(y, eta, s)[0]).sum(axis=-1), self._slopes(y, eta, s)[0]

    def weight(self, y, eta, s):
        return self._expected(eta, s)[0, 0]

    def nuisance_score(self, y, eta, s):
        return self._slopes(y, eta, s)[1:].sum(axis=-1).T

    def nuisance_information(self, y, eta, s):
        expected = self._expected(eta, s)
        return expected[1:, 1:].sum(axis=-1), expected[1:, 0]

    def mean(self, eta, s):
        return sum(expit(eta - cut) for cut in (0, *s))


class Hazards(Family):
    """Cox's partial likelihood, for distinct times and their events.

    It does not depend on the intercept, which a penalty on the mean of eta pins down.
    """

    name = "linear"
    is_separable = False

    def _sums(self, y, values, later):
        """Over the samples with a time as late as each one's, or as early."""
        order = np.argsort(-y[:, 0] if later else y[:, 0])
        return values[..., order].cumsum(axis=-1)[..., np.argsort(order)]

    def start(self, y):
        return [0.0]

    def evaluate(self, y, eta, s):
        at_risk = self._sums(y, np.exp(eta), later=True)
        mean = eta.mean(axis=-1, keepdims=True)
        loglik = (y[:, 1] * (eta - np.log(at_risk)) - mean**2 / 2).sum(axis=-1)
        return loglik, y[:, 1] - self.weight(y, eta, s) - mean

    def weight(self, y, eta, s):
        return np.exp(eta) * self._sums(y, y[:, 1] / self._sums(y, np.exp(eta), True), False)

    def coupling(self, y, eta, s, vectors):
        risk = np.exp(eta)
        means = self._sums(y, vectors * risk, True) / self._sums(y, risk, True) ** 2
        return risk * self._sums(y, y[:, 1] * means, False) - vectors.mean(axis=1, keepdims=True)

    def mean(self, eta, s):
        return np.exp(-eta)


@pytest.mark.parametrize("kind", ["grades", "hazards"])
def test_selection_gives_the_joint_fit_of_statsmodels(tmp_path, monkeypatch, kind):
    """No flag names such a family yet. The cohort is larger than one chunk."""
    rng = np.random.default_rng(0)
    study = make_study(tmp_path / "x", n=8400, m=30, seed=0)
    g = imputed(study.genotypes)
    eta = g[:, [2, 14, 26]] @ [0.4, -0.3, 0.3] + 0.02 * (study.covariates["AGE"] - 50)
    if kind == "grades":
        family, y = Grades(), np.digitize(eta + rng.logistic(size=len(g)), [-0.5, 0.5, 2]) * 1.0
    else:
        onset, end = rng.exponential(np.exp(-eta)), rng.exponential(1, len(g))
        family, y = Hazards(), np.column_stack([np.minimum(onset, end), onset < end])
    load_cohort = select_job.load_cohort

    def with_the_family(*arguments):
        cohort = load_cohort(*arguments)
        return replace(cohort, traits=[replace(cohort.traits[0], family=family, y=y)])

    def fitted(variants):
        x = np.column_stack([g[:, variants], study.z[:, 1:]])
        if kind == "grades":
            found = OrderedModel(y, x, distr="logit").fit(method="bfgs", gtol=1e-8, disp=0)
        else:
            found = PHReg(y[:, 0], x, y[:, 1]).fit()
        return found.params[: len(variants)], found.bse[: len(variants)], found.llf

    monkeypatch.setattr(select_job, "load_cohort", with_the_family)
    result = snpsel.select(**study.options("QUANT", out=tmp_path / "o"))
    picked = [int(name[1:]) for name in chosen(result)]
    assert sorted(picked) == [2, 14, 26]
    beta, se, loglik = fitted(picked)
    assert_allclose(column(result.selected, "BETA"), beta, atol=1e-4)
    assert_allclose(column(result.selected, "SE"), se, rtol=0.01)
    chi2 = 2 * (loglik - fitted(picked[:-1])[2])
    log10_p = (chi2 + np.log(np.pi * chi2 / 2)) / 2 / np.log(10)  # The far tail of chi-squared.
    assert column(result.selected, "NEG_LOG10_P")[-1] == pytest.approx(log10_p, rel=2e-3)
    assert len(result.model.coefficients["joint"].nuisance) == family.nuisance


def test_only_stats_knows_where_the_nuisance_parameters_lie():
    pattern = re.compile(r"family\.nuisance|parameters\[[0-9]")
    for path in (ROOT / "snpsel").rglob("*.py"):
        assert "stats" in path.parts or not pattern.search(path.read_text()), path
