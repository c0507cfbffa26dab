"""Information criteria, deviance + penalty, and the tests that they amount to."""

import numpy as np
from scipy.special import gammaln

from snpsel.methods import steps
from snpsel.methods.models.glm import Glm
from snpsel.methods.models.protocol import Effort
from snpsel.methods.steps import Terms
from snpsel.stats.families.family import TINY
from snpsel.stats.tails import chi2_log_p


def penalty(criterion: str, k: int, n: int, p: int, gamma: float) -> float:
    """What the criterion adds to the deviance of a model with k of p variants, on n samples.

    aic     2 k
    bic     k log n
    ebic    k log n + 2 gamma log(p choose k)
    hdbic   k log n log p
    hdhqc   2 k log(log n) log p
    """
    log_n = np.log(n)
    if criterion == "ebic":
        log_choices = gammaln(p + 1) - gammaln(k + 1) - gammaln(p - k + 1)
        return float(k * log_n + 2 * gamma * log_choices)
    log_p = np.log(p)
    each = {"aic": 2, "bic": log_n, "hdbic": log_n * log_p, "hdhqc": 2 * np.log(log_n) * log_p}
    return float(k * each[criterion])


def as_test(penalties: list[float], size: int) -> Terms:
    """The criterion as a test: the last of `size` variants must gain its penalty in deviance.

    `penalties` has one for each model size, from 0 to the cap. Alpha is P(chi2(1) > that gain).
    """
    gain = max(penalties[size] - penalties[size - 1], 0)
    alpha = max(float(np.exp(chi2_log_p(gain))), TINY)
    return Terms(alpha, penalty=gain, max_vars=len(penalties) - 1)


def corrected(model: Glm, penalties: list[float]) -> Glm:
    """The criterion trusts the likelihood. Where that misleads, corrected tests decide.

    Members that fail theirs leave. Variants with differential missingness may enter.
    """
    differential = np.flatnonzero(model.problem.scan.missingness.is_differential)
    model.keep(differential)
    model = _without_misleading(model, penalties)
    while len(model.variants) + 1 < len(penalties):
        others = np.setdiff1d(differential, model.variants)
        alpha = as_test(penalties, len(model.variants) + 1).alpha
        entered, _, model = steps.enter_best(
            model, others, model.scores(others, Effort.EXACT), alpha
        )
        if not entered:
            break
    return _without_misleading(model, penalties)


def _without_misleading(model: Glm, penalties: list[float]) -> Glm:
    """Remove, worst first, the variants that need a corrected test and fail it."""
    while failing := steps.misleading(model, as_test(penalties, len(model.variants)).alpha):
        model = steps.without(model, list(failing)[:1])
    return model
