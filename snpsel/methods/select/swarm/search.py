"""PaSS set up for a problem. The swarms follow from the seed, and are dealt to the ranks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from snpsel.errors import InputError
from snpsel.journal import Journal
from snpsel.methods.select.checkpoints import Saved
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.partition import Partition, Problem
from snpsel.methods.select.path import Found, Step, Terms
from snpsel.methods.select.swarm.landscape import Landscape, penalty
from snpsel.methods.select.swarm.moves import Particle, Rules, Swarm, is_better, iterate, note_best
from snpsel.options.analysis import SelectOptions
from snpsel.parallel.workers import spans
from snpsel.stats.tails import chi2_log_p
from snpsel.streams import Stream

SWARM_SIZE = 16


def search(
    problem: Problem,
    options: SelectOptions,
    saved: Saved | None,
    save: Callable[[Saved], None],
    journal: Journal,
) -> Found:
    n, variants, comm = (
        len(problem.trait.y),
        len(problem.columns),
        problem.columns.features.workers.comm,
    )
    partition = Partition(problem, 1024, options.sets_per_group, options.seed)
    if not variants:
        return Found(partition, [], [], Terms(0.0, 0.0, 0))
    p = _penalty_variants(variants, options, journal)
    cap = min(options.max_vars or variants, variants, n - len(problem.trait.covariates.matrix) - 2)
    rules = Rules(*options.move_chances(), cap, variants, options.seed)
    landscape = Landscape(
        problem, [penalty(options.criterion, k, n, p, options.gamma) for k in range(cap + 1)]
    )
    swarms = _restored(saved) if saved else _new_swarms(options.particles, rules)
    own = swarms[comm.rank :: comm.size]
    first = saved["iteration"] if saved else 0
    note_best(own, landscape, first)
    for iteration in range(first + 1, options.iterations + 1):
        iterate(own, landscape, rules, iteration)
        swarms = sorted(
            (swarm for part in comm.gather(own) for swarm in part), key=lambda s: s.number
        )
        save({"iteration": iteration, "swarms": [_saved(swarm) for swarm in swarms]})
        journal.progress("Searching models", iteration, options.iterations)
    winner = swarms[0]
    for swarm in swarms:
        winner = swarm if is_better(landscape, swarm.best, winner.best) else winner
    best = comm.gather(winner.best)[0]
    partition.store(best)
    model = _corrected(ExactModel(partition, list(best)), landscape.penalties)
    _report(landscape, replace(winner, best=tuple(sorted(model.variants))), cap, options, journal)
    next_size = min(len(model.variants) + 1, cap)
    return Found(partition, _steps(model), [], _terms(landscape.penalties, next_size))


def _terms(penalties: list[float], size: int) -> Terms:
    """The criterion as a test: the last of `size` variants must gain its penalty in deviance."""
    price = max(penalties[size] - penalties[size - 1], 0)
    return Terms(max(float(np.exp(chi2_log_p(price))), 1e-300), price, len(penalties) - 1)


def _corrected(model: ExactModel, penalties: list[float]) -> ExactModel:
    """The criterion trusts the likelihood. Where that misleads, corrected tests decide."""
    unlike = np.flatnonzero(model.partition.problem.imbalance.is_unlike)
    model.partition.store([*model.variants, *unlike])
    model = _without_misleading(model, penalties)
    while len(model.variants) + 1 < len(penalties):
        others = np.setdiff1d(unlike, model.variants)
        alpha = _terms(penalties, len(model.variants) + 1).alpha
        best = model.best_addition(others, model.scores(others), alpha, thorough=False)
        if best is None:
            break
        model = model.changed_to([*model.variants, best.variant])
    return _without_misleading(model, penalties)


def _without_misleading(model: ExactModel, penalties: list[float]) -> ExactModel:
    while model.variants:
        worst = model.worst_corrected(_terms(penalties, len(model.variants)).alpha)
        if worst is None:
            break
        model = model.changed_to([v for v in model.variants if v != worst.variant])
    return model


def _penalty_variants(variants: int, options: SelectOptions, journal: Journal) -> int:
    p = options.penalty_variants or variants
    if p < variants:
        raise InputError(f"--penalty-variants must be at least the {variants:,} variants searched.")
    advice = " After a screen, give the number before it with --penalty-variants."
    journal.note(
        f"PaSS: {options.criterion.upper()} with p = {p:,}."
        + (advice if options.extract and not options.penalty_variants else "")
    )
    return p


def _new_swarms(particles: int, rules: Rules) -> list[Swarm]:
    starts = np.resize(
        Stream.PARTICLE_STARTS.generator(rules.seed).permutation(rules.variants), particles
    ).tolist()
    return [
        Swarm(number, [Particle((variant,)) for variant in starts[span]])
        for number, span in enumerate(spans(particles, SWARM_SIZE))
    ]


def _saved(swarm: Swarm) -> Saved:
    particles = [[particle.model, bool(particle.forward)] for particle in swarm.particles]
    return {"particles": particles, "best": swarm.best, "improved": swarm.improved}


def _restored(saved: Saved) -> list[Swarm]:
    return [
        Swarm(
            k,
            [Particle(tuple(model), forward) for model, forward in s["particles"]],
            tuple(s["best"]),
            s["improved"],
        )
        for k, s in enumerate(saved["swarms"])
    ]


def _report(
    landscape: Landscape, winner: Swarm, cap: int, options: SelectOptions, journal: Journal
) -> None:
    value, empty = landscape.visit(winner.best).value, landscape.visit(()).value
    journal.facts["pass"] = {
        "criterion": value,
        "criterion_without_variants": empty,
        "found_in_iteration": winner.improved,
    }
    journal.note(
        f"The best {options.criterion.upper()} is {value:.2f}, against {empty:.2f} with no variant."
    )
    if winner.improved > 0.9 * options.iterations:
        journal.warn("The best model was still improving at the end. Raise --iterations.")
    if len(winner.best) == cap < len(landscape.columns):
        journal.warn(f"The selection reached the cap of {cap} variants. Raise --max-vars for more.")


def _steps(model: ExactModel) -> list[Step]:
    """A swarm has no order of entry, so variants are listed by their strength given the others."""
    if not (best := model.variants):
        return []
    log_p = model.removal_log_p(np.arange(len(best)))
    return [
        Step(1, "add", best[k], float(log_p[k])) for k in np.argsort(log_p.round(6), kind="stable")
    ]
