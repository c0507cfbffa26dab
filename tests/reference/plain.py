"""Tests and forward-backward selection (the PFBP paper's Algorithm 1), with statsmodels."""

import numpy as np
import statsmodels.api as sm
from scipy import stats


def is_binary(y):
    return set(np.unique(y)) <= {0, 1}


def fit(y, x):
    return sm.Logit(y, x).fit(disp=0, tol=1e-12) if is_binary(y) else sm.OLS(y, x).fit()


def exact_test(y, x, g, null=None):
    """Log p and the gain in log-likelihood: by likelihood ratio, or by the t test."""
    null, full = null or fit(y, x), fit(y, np.column_stack([x, g]))
    gain = max(full.llf - null.llf, 0)
    if is_binary(y):
        return np.log(2) + stats.norm.logsf(np.sqrt(2 * gain)), gain
    return np.log(2) + stats.t.logsf(abs(full.tvalues[-1]), full.df_resid), gain


def score_test(y, x, g, null=None):
    if not is_binary(y):
        return exact_test(y, x, g, null)
    null = null or fit(y, x)
    statistic = float(np.squeeze(null.score_test(exog_extra=g[:, None])[0]))
    return np.log(2) + stats.norm.logsf(np.sqrt(statistic)), statistic / 2


def is_collinear(x, g):
    return np.var(g - x @ np.linalg.lstsq(x, g)[0]) < 1e-3 * np.var(g)


def forward_backward(y, z, genotypes, alpha):
    """The steps, each as (action, variant, log p)."""
    selected, steps = [], []

    def model(variants):
        return np.column_stack([z, genotypes[:, variants]])

    while True:
        x = model(selected)
        null = fit(y, x)
        others = [j for j, g in enumerate(genotypes.T) if not is_collinear(x, g)]
        log_p = [exact_test(y, x, genotypes[:, j], null)[0] for j in others]
        if not others or min(log_p) > np.log(alpha):
            break
        selected.append(others[np.argmin(log_p)])
        steps.append(("add", selected[-1], min(log_p)))
    while selected:
        rest = [[k for k in selected if k != j] for j in selected]
        log_p = [
            exact_test(y, model(r), genotypes[:, j])[0] for j, r in zip(selected, rest, strict=True)
        ]
        if max(log_p) <= np.log(alpha):
            break
        steps.append(("remove", selected.pop(np.argmax(log_p)), max(log_p)))
    return steps
