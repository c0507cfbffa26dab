"""Whether a variant's z is contradicted by those of its neighbours in LD.

A wrong sign, a wrong allele or a bad imputation would pass for a signal. DENTIST and SuSiE's
kriging_rss compare z with its prediction from the neighbours. But a causal variant exceeds that
too, wherever its tags are imperfect. So here the neighbourhood's effects m are explained by a few
true effects b and a few errors d:

    m ~ N(R b + d, S),    with R the correlations, and S those of the estimates.

A true effect shows in every neighbour, in proportion to r, and an error in one variant alone. The
best explanation has the least misfit (m - Rb - d)' S^-1 (m - Rb - d), plus a cost for each term.
A variant is contradicted if that gets clearly better without its m, or with the opposite sign.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.summaries.ld import PanelLd
from snpsel.methods.summaries.study import Study
from snpsel.stats.fit import COLLINEAR
from snpsel.stats.subsets import Quadratic

# The neighbours: so many of the closest in LD, and so many that predict the largest z for it.
CLOSEST = 20
LOUDEST = 12
EVIDENT_LD = 10  # n r^2 in the panel, for a neighbour.
# In chi-squared.
COST = 16.0  # Of each term.
FOR_ERROR = 16.0  # By which an error must explain them better.
FOR_SIGN = 8.0  # By which the opposite sign must. It is the commonest error, and has no free size.
MOST_TERMS = 8
DISTINCT = 0.05  # Of a term, from the others. Else two huge effects could pass for any error.
# No panel is trusted beyond this many people, or to tell a variance of under this much.
MOST_PEOPLE = 2000
LEAST_VARIANCE = 0.01


def is_contradicted(study: Study, ld: PanelLd, variant: int) -> bool:
    variants = np.append(_neighbours(study, ld, variant), variant)
    count = len(variants)
    if count == 1:
        return False
    r = ld.among(variants)
    m, n = study.marginal[variants], study.size[variants]
    people = len(study.samples)
    # Variants that are alike in the panel may differ in the study, by a few copies' worth.
    slack = LEAST_VARIANCE + 1 / study.alleles.minor[variants] + 1 - study.call_rate[variants]
    widening = (1 + (n * m**2).max() / min(people, MOST_PEOPLE)) / (1 - count / people) ** 2
    covariance = widening * (r + np.diag(slack)) / np.maximum.outer(n, n)
    if not study.in_sample:
        errors = m[:, None] ** 2 * ld.rare_variance(variants, variants, r) * (1 - np.eye(count))
        covariance += np.diag(errors.max(axis=0))
    precision = np.linalg.inv(covariance)
    terms = np.hstack([r, np.eye(count)[:, :-1]])  # Each one's effect, and the others' errors.

    explanations: list[tuple[NDArray, NDArray, NDArray]] = [
        (m, precision, terms),
        (m[:-1], np.linalg.inv(covariance[:-1, :-1]), terms[:-1]),
        (np.append(m[:-1], -m[-1]), precision, terms),
    ]
    for_sign = FOR_ERROR + COST if study.in_sample else FOR_SIGN

    def is_better_otherwise(thorough: bool) -> bool:
        as_given, without, turned = (
            _least_misfit(*each, thorough=thorough) for each in explanations
        )
        return as_given - (without + COST) > FOR_ERROR or as_given - turned > for_sign

    return is_better_otherwise(thorough=False) and is_better_otherwise(thorough=True)


def _neighbours(study: Study, ld: PanelLd, variant: int) -> NDArray:
    window = ld.around(variant)
    near = np.arange(window.start, window.stop)
    (r,) = np.abs(ld.between([variant], near)).round(5)  # Rounding must not order equal ones.
    is_evident = (len(study.samples) * r**2 > EVIDENT_LD) & (near != variant)
    near, r = near[is_evident], r[is_evident]
    most = len(study.samples) // 8
    closest = np.argsort(-r, kind="stable")[: min(CLOSEST, most)]
    loudest = np.argsort(-r * np.abs(study.z[near]), kind="stable")[: min(LOUDEST, most)]
    return near[np.union1d(closest, loudest)]


def _least_misfit(m: NDArray, precision: NDArray, terms: NDArray, thorough: bool) -> float:
    """With the cost of those of the `terms`, (variants, terms), that are worth it.

    They are found by forward and backward steps, and if `thorough` by exchanges of pairs too.
    """
    weighted = terms.T @ precision
    gram = weighted @ terms
    fit = Quadratic(weighted @ m, gram, gram.diagonal() * DISTINCT / COLLINEAR)
    kept = fit.significant(tuple(sorted(fit.forward(COST / 2, MOST_TERMS, 0))), COST)
    kept = fit.best_subset(kept, COST, MOST_TERMS) if thorough else kept
    return float(m @ precision @ m - fit.chi2(kept) + COST * len(kept))
