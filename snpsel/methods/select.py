"""Selection from end to end: the scan, the search, and the model of what it found."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from snpsel.data.cohort import Cohort
from snpsel.errors import InputError
from snpsel.journal import Journal
from snpsel.methods.associations import Associations, associate
from snpsel.methods.exact import ExactModel
from snpsel.methods.joint import Joint, fit_jointly, held_out_figures, hold_out
from snpsel.methods.partition import Partition, Problem, size_by_rule
from snpsel.methods.pfbp.algorithm import pfbp
from snpsel.methods.pfbp.fisher import Fisher
from snpsel.methods.pfbp.pooled import Pooled, default_set_size
from snpsel.methods.pfbp.state import Evidence, State, Step
from snpsel.methods.pfbp.survey import Bounds
from snpsel.methods.scan import Scan, Skip, scan
from snpsel.options.analysis import SelectOptions
from snpsel.stats.fit import TIGHT


@dataclass(frozen=True)
class Selection:
    problem: Problem
    marginal: Associations
    tested: NDArray  # The place in the scan of each of the problem's variants.
    state: State
    joint: Joint
    figures: list[dict[str, float]]  # Held out, with no variant and after each step; else [{}].


def select(cohort: Cohort, options: SelectOptions, journal: Journal) -> Selection:
    if len(cohort.traits) > 1:
        raise InputError("select takes one trait. Name one with --pheno-name, and run it for each.")
    trait, held = hold_out(cohort.traits[0], options.holdout, options.seed)
    if held:
        journal.facts["held_out_samples"] = len(held.y)
        journal.note(f"Training on {len(trait.y):,} samples; {len(held.y):,} are held out.")
    with journal.timed("scan"):
        (first,) = scan(replace(cohort, traits=[trait]), options, journal)
        marginal = associate(first, True, journal)
    tested = np.flatnonzero(first.skipped == Skip.NONE)
    problem = Problem(trait, first.columns[tested])
    with journal.timed("search"):
        partition, state = _search(problem, first, tested, options, journal)
    with journal.timed("model"):
        state.repartition(partition, with_remaining=False)
        model = ExactModel(partition, state.selected, tolerance=TIGHT)
        joint = fit_jointly(model, _comblr_sets(partition, len(state.selected), options))
        figures = held_out_figures(model, _selections(state.path), held) if held else [{}]
    if joint.firth:
        journal.warn(
            "A selected variant separates cases from controls: the joint fit uses Firth's penalty."
        )
    return Selection(problem, marginal, tested, state, joint, figures)


def _search(
    problem: Problem, first: Scan, tested: NDArray, options: SelectOptions, journal: Journal
) -> tuple[Partition, State]:
    trait, fisher = problem.trait, options.combine == "fisher"
    room = len(trait.y) - len(trait.covariates.matrix) - 2
    settings = options.pfbp_settings(room)
    by_rule = size_by_rule(options.set_rule, trait, settings.max_vars)
    size = options.set_size or (by_rule if fisher else default_set_size(len(trait.y)))
    partition = Partition(problem, size, options.sets_per_group, options.seed)
    sets = len(partition.sets)
    journal.note(f"PFBP ({options.combine}): {sets} Sample Sets of about {len(trait.y) // sets:,}.")
    variance = first.variance[tested]
    bounds = Bounds(first.score[tested], variance, variance, first.share[tested])
    evidence: Evidence = (
        Fisher(partition, settings) if fisher else Pooled(partition, settings, bounds)
    )
    state = pfbp(evidence, len(tested), settings, State(), _reporter(journal))
    if max(map(len, _selections(state.path))) >= settings.max_vars:
        journal.warn(
            f"The selection reached the cap of {settings.max_vars} variants. Raise --max-vars for "
            "more."
        )
    journal.facts["pfbp"] = {
        "sample_sets": sets,
        "runs": state.run,
        "iterations": state.iteration,
        "local_tests": state.local_tests,
    }
    return partition, state


def _reporter(journal: Journal) -> Callable[[State], None]:
    return lambda state: journal.progress("Selecting variants", len(state.selected))


def _comblr_sets(partition: Partition, size: int, options: SelectOptions) -> Partition:
    """Fisher mode has local models already. Otherwise the rule sizes sets for the final model."""
    if options.combine == "fisher":
        return partition
    by_rule = size_by_rule(options.set_rule, partition.trait, size)
    least = len(partition.trait.y) // 512  # More sets than that would only add bias and time.
    return Partition(partition.problem, max(by_rule, least), options.sets_per_group, options.seed)


def _selections(path: list[Step]) -> list[list[int]]:
    """The selection at the start, and after each step."""
    selections: list[list[int]] = [[]]
    for step in path:
        others = [variant for variant in selections[-1] if variant != step.variant]
        selections.append([*others, step.variant] if step.action == "add" else others)
    return selections
