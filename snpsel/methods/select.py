"""Selection from end to end: the scan, the search, and the model of what it found."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from snpsel.data.cohort import Cohort
from snpsel.errors import InputError
from snpsel.journal import Journal
from snpsel.methods.associations import Associations, associate
from snpsel.methods.checkpoints import Checkpoints, identify
from snpsel.methods.exact import ExactModel
from snpsel.methods.joint import Joint, fit_jointly, held_out_figures, hold_out
from snpsel.methods.partition import Partition, Problem, size_by_rule
from snpsel.methods.pfbp.search import search
from snpsel.methods.pfbp.state import State, selections
from snpsel.methods.scan import Skip, scan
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


def select(
    cohort: Cohort, options: SelectOptions, checkpoints: Checkpoints, journal: Journal
) -> Selection:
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
        saved = checkpoints.start(identify(first))
        partition, state = search(problem, first, options, saved, checkpoints.save, journal)
    with journal.timed("model"):
        state.repartition(partition, with_remaining=False)
        model = ExactModel(partition, state.selected, tolerance=TIGHT)
        joint = fit_jointly(model, _comblr_sets(partition, len(state.selected), options))
        figures = held_out_figures(model, selections(state.path), held) if held else [{}]
    if joint.firth:
        journal.warn(
            "A selected variant separates cases from controls: the joint fit uses Firth's penalty."
        )
    return Selection(problem, marginal, tested, state, joint, figures)


def _comblr_sets(partition: Partition, size: int, options: SelectOptions) -> Partition:
    """Fisher mode has local models already. Otherwise the rule sizes sets for the final model."""
    if options.combine == "fisher":
        return partition
    by_rule = size_by_rule(options.set_rule, partition.trait, size)
    least = len(partition.trait.y) // 512  # More sets than that would only add bias and time.
    return Partition(partition.problem, max(by_rule, least), options.sets_per_group, options.seed)
