"""Information criteria, deviance + penalty, and the tests that they amount to."""

import numpy as np
from scipy.special import gammaln

from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.path import Terms
from snpsel.stats.tails import chi2_log_p

LEAST_ALPHA = 1e-300  # Its logarithm is taken, so it must not underflow to zero.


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
    alpha = max(float(np.exp(chi2_log_p(gain))), LEAST_ALPHA)
    return Terms(alpha, penalty=gain, max_vars=len(penalties) - 1)


def corrected(model: ExactModel, penalties: list[float]) -> ExactModel:
    """The criterion trusts the likelihood. Where that misleads, corrected tests decide.

    Members that fail theirs leave. Variants whose called samples are unlike the rest may enter.
    """
    unlike = np.flatnonzero(model.partition.problem.imbalance.is_unlike)
    model.partition.store([*model.variants, *unlike])
    model = _without_misleading(model, penalties)
    while len(model.variants) + 1 < len(penalties):
        others = np.setdiff1d(unlike, model.variants)
        alpha = as_test(penalties, len(model.variants) + 1).alpha
        best = model.best_addition(others, model.scores(others), alpha, thorough=False)
        if best is None:
            break
        model = model.changed_to([*model.variants, best.variant])
    return _without_misleading(model, penalties)


def _without_misleading(model: ExactModel, penalties: list[float]) -> ExactModel:
    """Remove, worst first, the variants that need a corrected test and fail it."""
    while model.variants:
        worst = model.worst_corrected(as_test(penalties, len(model.variants)).alpha)
        if worst is None:
            break
        model = model.changed_to([v for v in model.variants if v != worst.variant])
    return model
