"""PFBP set up for a problem: its Sample Sets, its evidence, and its records."""

from collections.abc import Callable
from itertools import pairwise

from snpsel.journal import Journal
from snpsel.methods.checkpoints import Saved
from snpsel.methods.scan.scores import Scan, Skip
from snpsel.methods.select.partition import Partition, Problem, carry_over, size_by_rule
from snpsel.methods.select.path import Found, Terms, warn_of_cap
from snpsel.methods.select.pfbp.algorithm import pfbp
from snpsel.methods.select.pfbp.fisher import Fisher
from snpsel.methods.select.pfbp.pace import Paced
from snpsel.methods.select.pfbp.pooled import default_set_size
from snpsel.methods.select.pfbp.state import State
from snpsel.methods.select.pfbp.variance_bound import ScoreBounds
from snpsel.options.analysis import PfbpSettings, SelectOptions

BYTES_A_LOCAL_RESULT = 48  # Two numbers, and their copies while they are gathered and pruned.


def search(
    problem: Problem,
    scan: Scan,
    options: SelectOptions,
    saved: Saved | None,
    save: Callable[[Saved], None],
    journal: Journal,
) -> Found:
    """Select variants by PFBP, from the start or from `saved`, saving after each iteration."""
    trait = problem.trait
    fisher = options.combine == "fisher"
    variants = len(problem.columns)
    settings = options.pfbp_settings(problem.room, problem.columns.features.workers.limit)
    by_rule = size_by_rule(options.set_rule, trait, settings.max_vars)
    size = options.set_size or (by_rule if fisher else default_set_size(len(trait.y)))
    partition = Partition(problem, size, options.sets_per_group, options.seed)
    sets = len(partition.sets)
    comm = partition.workers.comm
    journal.note(
        f"PFBP ({options.combine}): Sample Sets of about {len(trait.y) // sets:,} samples, {sets} "
        "in all."
    )
    if fisher or not settings.early_drop:
        _reserve_for_race_of_all(partition, settings)
    evidence = Fisher(partition, settings) if fisher else Paced(partition, settings, _bounds(scan))
    sent = [comm.bytes_sent]

    def after(state: State) -> None:
        save(state.saved())
        sent.append(comm.bytes_sent)
        journal.progress("Selecting variants", len(state.selected))

    state = pfbp(evidence, variants, settings, State.restored(saved) if saved else State(), after)
    warn_of_cap(state.path, settings.max_vars, journal)
    journal.facts["pfbp"] = {
        "max_vars": settings.max_vars,
        "sample_sets": sets,
        "in_rounds": isinstance(evidence, Paced) and evidence.in_rounds,
        "runs": state.run,
        "iterations": state.iteration,
        "local_tests": state.local_tests,
        "repartitions": state.repartitions,
        "bytes_sent_by_iteration": [b - a for a, b in pairwise(sent)],
    }
    terms = Terms(settings.alpha, penalty=0.0, max_vars=settings.max_vars)
    if isinstance(evidence, Fisher):
        return Found(partition, state.path, state.trace, terms)
    model = evidence.model
    start = carry_over(model.fit.parameters, model.variants, state.selected)
    gram = model.fit.information if model.variants == state.selected else None
    return Found(partition, state.path, state.trace, terms, start, gram)


def _reserve_for_race_of_all(partition: Partition, settings: PfbpSettings) -> None:
    """Memory for every variant's local results: in one Group, or in all sets if none is pruned."""
    sets = len(partition.sets)
    if settings.early_stop or settings.early_drop:
        sets = min(sets, settings.sets_per_group)
    results = len(partition.problem.columns) * sets
    partition.workers.reserve(BYTES_A_LOCAL_RESULT * results, "every variant's local tests")


def _bounds(scan: Scan) -> ScoreBounds:
    tested = scan.skipped == Skip.NONE
    return ScoreBounds.exact(scan.score[tested], scan.variance[tested], scan.unexplained[tested])
