"""Early Dropping: a variant that is independent of the trait, given the model, leaves the Run.

    rule            when
    by_bootstrap    after each Group of a race: the paper's Algorithm 5
    by_score_test   whenever a variant is scored on all samples
    by_exact_test   when its exact test has refused a candidate

Each rule takes its variants out of `state.remaining`, unless `--no-early-drop` is given.
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.models.protocol import ConditionalModel, ScoreTests
from snpsel.methods.select.pfbp.contenders import Contenders
from snpsel.methods.select.pfbp.state import State
from snpsel.options.analysis import PfbpSettings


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


def by_score_test(
    state: State,
    model: ConditionalModel,
    variants: NDArray,
    scores: ScoreTests,
    settings: PfbpSettings,
) -> None:
    """Drop where U**2 / V fails drop_alpha, sparing whatever the exact test could let in."""
    stays = scores.chi2 > model.critical(settings.drop_alpha)
    stays |= scores.ceiling >= model.critical(settings.alpha)
    state.drop(variants[~stays & settings.early_drop])


def by_exact_test(state: State, refused: dict[int, float], settings: PfbpSettings) -> None:
    """Drop where the exact p-value fails drop_alpha too. `refused` maps variant to log p."""
    if settings.early_drop:
        limit = np.log(settings.drop_alpha)
        state.drop([variant for variant, log_p in refused.items() if log_p > limit])
