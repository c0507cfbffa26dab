"""Selection from end to end: the scan, the search, and the model of what it found."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from snpsel.data.cohort import Cohort
from snpsel.journal import Journal
from snpsel.methods.associations import Associations, associate
from snpsel.methods.checkpoints import Checkpoints, identify
from snpsel.methods.exact import ExactModel
from snpsel.methods.joint import Joint, fit_jointly, held_out_figures, hold_out
from snpsel.methods.partition import Partition, Problem, size_by_rule
from snpsel.methods.path import Event, Step, selections
from snpsel.methods.pfbp import search as pfbp
from snpsel.methods.proxies import Proxies, find_proxies
from snpsel.methods.scan import Skip, scan
from snpsel.methods.swarm import search as swarm
from snpsel.options.analysis import SelectOptions
from snpsel.stats.fit import TIGHT


@dataclass(frozen=True)
class Selection:
    problem: Problem
    marginal: Associations
    tested: NDArray  # The place in the scan of each of the problem's variants.
    selected: list[int]  # In order of entry.
    path: list[Step]
    trace: list[Event]
    proxies: list[Proxies]
    joint: Joint
    held_out: NDArray  # Samples.
    figures: list[dict[str, float]]  # Held out, with no variant and after each step; else [{}].


def select(
    cohort: Cohort, options: SelectOptions, checkpoints: Checkpoints, journal: Journal
) -> Selection:
    trait = cohort.only_trait("select")
    options.check_suits(trait.family.name)
    trait, held = hold_out(trait, options.holdout, options.seed)
    if held:
        journal.facts["held_out_samples"] = len(held.y)
        journal.note(f"Training on {len(trait.y):,} samples; {len(held.y):,} are held out.")
    with journal.timed("scan"):
        (first,) = scan(replace(cohort, traits=[trait]), options, journal)
        marginal = associate(first, journal)
    tested = np.flatnonzero(first.skipped == Skip.NONE)
    problem = Problem(trait, first.columns[tested])
    with journal.timed("search"):
        saved = checkpoints.start(identify(first))
        if options.method == "pass":
            found = swarm.search(problem, options, saved, checkpoints.save, journal)
        else:
            found = pfbp.search(problem, first, options, saved, checkpoints.save, journal)
    with journal.timed("model"):
        path, partition = list(found.path), found.partition
        partition.hold(selections(path)[-1])
        model = ExactModel(partition, selections(path)[-1], tolerance=TIGHT)
        model, proxies = find_proxies(model, path, cohort.variants, options.swaps)
        joint = fit_jointly(model, _comblr_sets(partition, len(model.variants), options))
        figures = held_out_figures(model, selections(path), held) if held else [{}]
    if swaps := (len(path) - len(found.path)) // 2:
        journal.note(f"In {swaps} places, a neighbour in LD fitted better and became the lead.")
    if joint.firth:
        journal.warn(
            "A selected variant separates cases from controls: the joint fit uses Firth's penalty."
        )
    held_out = held.samples if held else trait.samples[:0]
    return Selection(
        problem,
        marginal,
        tested,
        model.variants,
        path,
        found.trace,
        proxies,
        joint,
        held_out,
        figures,
    )


def _comblr_sets(partition: Partition, size: int, options: SelectOptions) -> Partition:
    """Fisher mode has local models already. Otherwise the rule sizes sets for the final model."""
    if options.combine == "fisher":
        return partition
    by_rule = size_by_rule(options.set_rule, partition.trait, size)
    least = len(partition.trait.y) // 512  # More sets than that would only add bias and time.
    return Partition(partition.problem, max(by_rule, least), options.sets_per_group, options.seed)
