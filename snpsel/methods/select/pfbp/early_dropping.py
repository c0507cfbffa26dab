"""Early Dropping: a variant that is independent of the trait, given the model, leaves the Run.

    rule                 mode     when
    by_bootstrap         both     after each Group of a forward iteration: the paper's Algorithm 5,
                                  at `fisher_threshold` or `pooled_threshold`
    by_score_test        pooled   whenever a variant is scored on all samples, as all are in a
                                  Run's first iteration
    by_estimate          rounds   after each pass, in which V is only estimated
    by_corrected_test    both     when a corrected test has refused a candidate

Each rule takes its variants out of `state.remaining`, unless `--no-early-drop` is given.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.pfbp.contenders import Contenders
from snpsel.methods.select.pfbp.state import State
from snpsel.methods.select.pfbp.variance_bound import ScoreBounds
from snpsel.options.analysis import PfbpSettings
from snpsel.stats.candidates import WIDEST_RATIO
from snpsel.stats.fit import Fit
from snpsel.stats.tails import chi2_critical


def by_bootstrap(state: State, contenders: Contenders, settings: PfbpSettings) -> Contenders:
    """Algorithm 5: drop where P(chi2 <= threshold) >= p_drop. Returns those still Alive."""
    if not settings.early_drop:
        return contenders
    combiner = contenders.combiner
    threshold = combiner.dropping_threshold(contenders.seen)

    def independent(weights: NDArray, local: NDArray) -> NDArray:
        return combiner.chi2(weights, local) <= threshold

    dropped = contenders.likely(independent, settings.p_drop)
    if not dropped.any():
        return contenders
    state.drop(contenders.alive[dropped])
    return contenders.only(~dropped)


def fisher_threshold(seen: int, settings: PfbpSettings) -> float:
    """Fisher's statistic at p = drop_alpha, on two degrees of freedom for each set seen."""
    return chi2_critical(settings.drop_alpha, 2 * seen)


def pooled_threshold(null: Fit, settings: PfbpSettings) -> float:
    """U**2 / V at p = drop_alpha, or lower if the likelihood-ratio test could then pass alpha."""
    return min(null.critical(settings.drop_alpha), null.critical(settings.alpha) / WIDEST_RATIO)


def by_score_test(
    state: State, model: ExactModel, variants: NDArray, bounds: ScoreBounds, settings: PfbpSettings
) -> None:
    """Drop where U**2 / V fails drop_alpha, sparing whatever the exact test could let in.

    V is taken at its lower bound, in the variant's favour. If that is NaN, the variant is
    collinear with the model, and is dropped.
    """
    null = model.fit
    stays = bounds.score**2 / bounds.low > null.critical(settings.drop_alpha)
    stays |= model.ceiling(variants, bounds.score, bounds.low) >= null.critical(settings.alpha)
    state.drop(variants[~stays & settings.early_drop])


def by_estimate(
    state: State, model: ExactModel, variants: NDArray, bounds: ScoreBounds, settings: PfbpSettings
) -> None:
    """As `by_score_test`, but drop_alpha goes by V's estimate. Alpha still goes by its bound."""
    null = model.fit
    stays = bounds.score**2 > null.critical(settings.drop_alpha) * bounds.unexplained * bounds.high
    stays |= model.ceiling(variants, bounds.score, bounds.low) >= null.critical(settings.alpha)
    state.drop(variants[~stays & settings.early_drop])


def by_corrected_test(state: State, refused: dict[int, float], settings: PfbpSettings) -> None:
    """Drop where the corrected p-value fails drop_alpha too. `refused` maps variant to log p."""
    if settings.early_drop:
        limit = np.log(settings.drop_alpha)
        state.drop([variant for variant, log_p in refused.items() if log_p > limit])
