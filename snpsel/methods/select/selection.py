"""Selection from end to end: the scan, the search, and the model of what it found."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort
from snpsel.errors import some
from snpsel.journal import Journal
from snpsel.methods.missing import Imbalance
from snpsel.methods.scan.associations import Associations
from snpsel.methods.scan.follow_up import associate
from snpsel.methods.scan.scores import Skip, scan
from snpsel.methods.select.checkpoints import Checkpoints, identify
from snpsel.methods.select.fine_mapping.leads import fine_map
from snpsel.methods.select.fine_mapping.proxies import Proxies
from snpsel.methods.select.joint import Joint, fit_jointly, held_out_figures, hold_out
from snpsel.methods.select.partition import Partition, Problem, size_by_rule
from snpsel.methods.select.path import Event, Step, selections
from snpsel.methods.select.pfbp import search as pfbp
from snpsel.methods.select.swarm import search as swarm
from snpsel.options.analysis import SelectOptions

FAMILY_WISE_ERROR = 0.05  # For the Bonferroni level that a warning suggests.
MOST_COMBLR_SETS = 512  # More would only add bias and time.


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
    """Scan the training samples, search for a model, fine-map its signals, and fit it jointly."""
    trait = cohort.only_trait("select")
    options.check_suits(trait.family.name)
    trait, held_out = hold_out(trait, options.holdout, options.seed)
    if held_out:
        journal.facts["held_out_samples"] = len(held_out.y)
        journal.note(f"Training on {len(trait.y):,} samples; {len(held_out.y):,} are held out.")
    with journal.timed("scan"):
        (first,) = scan(replace(cohort, traits=[trait]), options, journal)
        marginal = associate(first, journal)
    tested = np.flatnonzero(first.skipped == Skip.NONE)
    imbalance = Imbalance(*(array[tested] for array in first.imbalance))
    problem = Problem(trait, first.columns[tested], imbalance)
    with journal.timed("search"):
        saved = checkpoints.start(identify(first))
        if options.method == "pass":
            found = swarm.search(problem, options, saved, checkpoints.save, journal)
        else:
            found = pfbp.search(problem, first, options, saved, checkpoints.save, journal)
    with journal.timed("model"):
        model, path, proxies = fine_map(found, cohort.variants, options.swaps, journal)
        joint = fit_jointly(model, _comblr_sets(found.partition, len(model.variants), options))
        figures = held_out_figures(model, selections(path), held_out) if held_out else [{}]
    _warn_of_chance(len(tested), found.terms.alpha, options, journal)
    names = cohort.variants["SNP"].take(problem.columns.rows[model.variants]).to_pylist()
    _comment_on_fit(joint, names, journal)
    return Selection(
        problem=problem,
        marginal=marginal,
        tested=tested,
        selected=model.variants,
        path=path,
        trace=found.trace,
        proxies=proxies,
        joint=joint,
        held_out=held_out.samples if held_out else trait.samples[:0],
        figures=figures,
    )


def _warn_of_chance(tested: int, alpha: float, options: SelectOptions, journal: Journal) -> None:
    if (expected := tested * alpha) <= 1:
        return
    if options.method == "pass":
        rule = f"--criterion {options.criterion}"
        remedy = "--criterion ebic"
    else:
        rule = f"--alpha {alpha:g}"
        remedy = f"--alpha {FAMILY_WISE_ERROR / tested:.1g}"
    journal.warn(
        f"With {rule}, about {expected:,.0f} of the {tested:,} variants tested are expected to "
        f"pass by chance alone. To keep those out, give {remedy}."
    )


def _comment_on_fit(joint: Joint, names: list[str], journal: Journal) -> None:
    if joint.firth:
        journal.warn(
            "A selected variant separates cases from controls, or its carriers have no events: the "
            "joint fit uses Firth's penalty."
        )
    if not joint.fit.converged:
        journal.warn(
            "The joint fit did not converge, so its effects and p-values may be wrong. Lower "
            "--max-vars, or choose other covariates or another --family."
        )
    if joint.is_corrected.any():
        corrected = some(np.array(names)[joint.is_corrected])
        journal.note(f"P allows for missing calls or the trait's distribution at {corrected}.")


def _comblr_sets(partition: Partition, size: int, options: SelectOptions) -> Partition:
    """Fisher mode has local models already. Otherwise the rule sizes sets for the final model."""
    if options.combine == "fisher":
        return partition
    by_rule = size_by_rule(options.set_rule, partition.trait, size)
    least = len(partition.trait.y) // MOST_COMBLR_SETS
    return Partition(partition.problem, max(by_rule, least), options.sets_per_group, options.seed)
