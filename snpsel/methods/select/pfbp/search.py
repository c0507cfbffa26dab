"""PFBP set up for a problem: its Sample Sets, its evidence, and its records."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from snpsel.journal import Journal
from snpsel.methods.checkpoints import Saved
from snpsel.methods.models.glm import Glm
from snpsel.methods.models.mixed import Mixed
from snpsel.methods.models.partition import Partition, Problem, size_by_rule
from snpsel.methods.select.pfbp.algorithm import pfbp
from snpsel.methods.select.pfbp.fisher import Fisher
from snpsel.methods.select.pfbp.pooled import PooledRace, default_set_size
from snpsel.methods.select.pfbp.state import State
from snpsel.methods.select.signals import Found
from snpsel.methods.select.stepwise import Stepwise
from snpsel.methods.steps import Model, Terms
from snpsel.options.analysis import PfbpSettings, SelectOptions
from snpsel.stats.tails import chi2_critical

SINGLE_STEPS = 32
MANY_SAMPLES = 10_000
MANY_HITS = 100
BYTES_A_LOCAL_RESULT = 48  # Two numbers, and their copies while they are gathered and pruned.


def search(
    problem: Problem,
    related: Mixed | None,
    options: SelectOptions,
    saved: Saved | None,
    save: Callable[[Saved], None],
    journal: Journal,
) -> Found[Glm]:
    """Select variants by PFBP, from the start or from `saved`, saving after each iteration.

    `related` is the mixed model given no variant, if there is one. It has no Sample Sets.
    """
    workers = problem.columns.features.workers
    settings = options.pfbp_settings(problem.room, workers.limit)
    state = State.restored(saved) if saved else State()
    evidence: Fisher | Stepwise[Glm]
    if related:
        for selected in state.earlier_selections():  # Its solves build on those before.
            related = related.given(selected)
        is_cheap = not related.model.stored.h2  # Or else each step would need solves.
        evidence = Stepwise(related, settings, _single_steps(related.problem, settings) * is_cheap)
    else:
        evidence = _on_sample_sets(problem, options, settings, journal)
    found = run(evidence, settings, state, save, journal)
    journal.facts["pfbp"]["sample_sets"] = len(found.model.partition.sets)
    return found


def run(
    evidence: Fisher | Stepwise[Model],
    settings: PfbpSettings,
    state: State,
    save: Callable[[Saved], None],
    journal: Journal,
) -> Found:
    """From `state` to the end, for any backend."""
    columns = evidence.model.columns
    comm = columns.features.workers.comm
    sent = [comm.bytes_sent]

    def after(state: State) -> None:
        save(state.saved())
        sent.append(comm.bytes_sent)
        journal.progress("Selecting variants", len(state.selected))

    state = pfbp(evidence, len(columns), settings, state, after)
    journal.facts["pfbp"] = {
        "max_vars": settings.max_vars,
        "in_rounds": isinstance(evidence, Stepwise) and evidence.in_rounds,
        "runs": state.run,
        "iterations": state.iteration,
        "local_tests": state.local_tests,
        "repartitions": state.repartitions,
        "bytes_sent_by_iteration": [b - a for a, b in pairwise(sent)],
    }
    terms = Terms(settings.alpha, penalty=0.0, max_vars=settings.max_vars)
    return Found(evidence.model.given(state.selected), state.path, state.trace, terms)


def _on_sample_sets(
    problem: Problem, options: SelectOptions, settings: PfbpSettings, journal: Journal
) -> Fisher | Stepwise[Glm]:
    n = len(problem.trait.y)
    fisher = options.combine == "fisher"
    by_rule = size_by_rule(options.set_rule, problem.trait, settings.max_vars)
    size = options.set_size or (by_rule if fisher else default_set_size(n))
    partition = Partition(problem, size, options.sets_per_group)
    sets = len(partition.sets)
    journal.note(
        f"PFBP ({options.combine}): Sample Sets of about {n // sets:,} samples, {sets} in all."
    )
    if fisher or not settings.early_drop:  # Every variant races: in one Group, or in all sets.
        is_pruned = settings.early_stop or settings.early_drop
        results = len(problem.columns) * (min(sets, settings.sets_per_group) if is_pruned else sets)
        partition.workers.reserve(BYTES_A_LOCAL_RESULT * results, "every variant's local tests")
    if fisher:
        return Fisher(partition, settings)
    race = PooledRace(sets, settings)
    return Stepwise(Glm(partition), settings, _single_steps(problem, settings), race)


def single_steps(samples: float, hits: int) -> int:
    """Before rounds take over. They serve from the start in a large cohort with many hits."""
    return 0 if samples >= MANY_SAMPLES and hits >= MANY_HITS else SINGLE_STEPS


def _single_steps(problem: Problem, settings: PfbpSettings) -> int:
    scan = problem.scan
    hits = np.count_nonzero(scan.score**2 >= chi2_critical(settings.alpha) * scan.variance)
    return single_steps(len(problem.trait.y), int(hits))
