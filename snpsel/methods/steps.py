"""A selection's steps: where a variant enters a model, and where it leaves.

Each goes by the model's exact tests. An exchange of leads, in which some enter as others leave, is
in `finemap.exchange`; and the paper's own tests are in `select.pfbp.fisher`.
"""

from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.design import CANDIDATES
from snpsel.methods.models.protocol import ConditionalModel, ScoreTests
from snpsel.stats.candidates import TIE, by_falling, first_best

Model = TypeVar("Model", bound=ConditionalModel)

BATCH_GROWTH = 4  # The leader is tested alone, and each batch after it is so many times larger.
ENTANGLED = 0.1  # The correlation of two effects from which only one may leave in a batch.


class Step(NamedTuple):
    """A variant's entry or removal, with its log p given the rest of the model at the time."""

    run: int
    action: str  # add or remove
    variant: int
    log_p: float


class Terms(NamedTuple):
    """What a search asks of a variant, for the steps that follow it to ask the same."""

    alpha: float  # To enter and to stay.
    penalty: float  # The deviance that a further variant must gain, if there is a criterion.
    max_vars: int


class Entries(NamedTuple, Generic[Model]):
    entered: dict[int, float]  # Each variant, in order, with the log p of its exact test.
    refused: dict[int, float]  # Likewise.
    model: Model  # After the entries.


def enter_best(
    model: Model, candidates: NDArray, scores: ScoreTests, alpha: float, thorough: bool = False
) -> Entries[Model]:
    """Add the candidate with the least p-value, if that reaches `alpha`.

    Candidates are tested in the order of their `scores`, until one passes or, if `thorough`, until
    none is left that could beat it. Ties go to the first in file order.
    """
    queue = by_falling(scores.chi2)
    bar = model.critical(alpha)  # The chi-squared to beat.
    chi2, log_p = np.full((2, len(candidates)), np.nan)
    count = 1
    while len(queue := queue[scores.ceiling[queue] >= bar * (1 - TIE)]):
        batch, queue = np.split(queue, [count])
        count = min(BATCH_GROWTH * count, CANDIDATES)
        chi2[batch], log_p[batch], _ = model.entry_tests(candidates[batch], alpha)
        bar = chi2[log_p <= np.log(alpha)].max(initial=bar)
        if (log_p <= np.log(alpha)).any() and not thorough:
            break
    failed = log_p > np.log(alpha)
    refused = dict(zip(candidates[failed].tolist(), log_p[failed].tolist(), strict=True))
    if not (log_p <= np.log(alpha)).any():
        return Entries({}, refused, model)
    best = first_best(np.where(failed, np.nan, chi2))
    variant = int(candidates[best])
    return Entries({variant: float(log_p[best])}, refused, model.given([*model.variants, variant]))


def enter_in_turn(model: Model, proposed: list[int], alpha: float) -> Entries[Model]:
    """Add those of the `proposed` variants that pass `alpha`, each given all before it.

    One that needs a correction is tested given the whole batch.
    """
    refused: dict[int, float] = {}
    while entering := [variant for variant in proposed if variant not in refused]:
        log_p = model.step_tests(entering)
        if (log_p <= np.log(alpha)).all():
            fuller = model.given([*model.variants, *entering])
            is_put_off = np.isneginf(log_p) | ~np.isnan(fuller.corrected_tests(entering))
            log_p[is_put_off] = fuller.member_tests(np.array(entering)[is_put_off])
            if (log_p <= np.log(alpha)).all():
                return Entries(dict(zip(entering, log_p.tolist(), strict=True)), refused, fuller)
        refused.update((entering[k], log_p[k]) for k in np.flatnonzero(~(log_p <= np.log(alpha))))
    return Entries({}, refused, model)


def failing(model: ConditionalModel, alpha: float, among: Sequence[int]) -> dict[int, float]:
    """Test each member in `among` given all others. Returns each failure's log p, worst first."""
    members = np.sort(np.array(among, int))
    log_p = model.member_tests(members, alpha)
    worst_first = (k for k in by_falling(log_p) if log_p[k] > np.log(alpha))
    return {int(members[k]): float(log_p[k]) for k in worst_first}


def misleading(model: ConditionalModel, alpha: float) -> dict[int, float]:
    """As `failing`, among the members that need a corrected test."""
    corrected = model.corrected_tests(model.variants)
    return failing(model, alpha, np.array(model.variants, int)[~np.isnan(corrected)].tolist())


def removals(model: ConditionalModel, alpha: float, most: int | None = None) -> dict[int, float]:
    """Members that each fail `alpha` given what stays at its step, worst first, with their log p.

    One whose effect is entangled with a worse one's waits, as it may pass without that one.
    """
    found = dict(list(failing(model, alpha, model.variants).items())[:most])
    if len(found) < 2:
        return found
    members, log_p = np.array(list(found)), np.array(list(found.values()))
    covariance = model.quadratic(members, ()).covariance(tuple(range(len(members))))
    sd = np.sqrt(covariance.diagonal())
    is_free = ~np.tril(np.abs(covariance) > ENTANGLED * np.outer(sd, sd), -1).any(axis=1)
    members, log_p = members[is_free], log_p[is_free]
    is_retested = np.isnan(model.corrected_tests(members)) & (np.arange(len(members)) > 0)
    log_p = np.where(is_retested, model.step_tests(members), log_p)
    count = int(np.cumprod(log_p > np.log(alpha)).sum())
    return dict(zip(members[:count].tolist(), log_p.tolist(), strict=False))


def without(model: Model, leaving: Sequence[int] | dict[int, float]) -> Model:
    return model.given([variant for variant in model.variants if variant not in leaving])


def selections(path: list[Step]) -> Iterator[list[int]]:
    """The selection at the start, and after each step."""
    found: list[int] = []
    yield found
    for step in path:
        found = selected_by([step], found)
        yield found


def selected_by(path: list[Step], start: Sequence[int] = ()) -> list[int]:
    """The selection after the last step, in order of entry."""
    found = dict.fromkeys(start)
    for step in path:
        found.pop(step.variant, None)
        if step.action == "add":
            found[step.variant] = None
    return list(found)
