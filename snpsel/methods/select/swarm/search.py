"""PaSS set up for a problem. The swarms follow from the seed, and are dealt to the ranks."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np

from snpsel.errors import InputError
from snpsel.journal import Journal
from snpsel.methods.checkpoints import Saved
from snpsel.methods.models.glm import Glm
from snpsel.methods.models.partition import Partition, Problem
from snpsel.methods.select.signals import Found
from snpsel.methods.select.swarm.criterion import as_test, corrected, penalty
from snpsel.methods.select.swarm.landscape import Landscape
from snpsel.methods.select.swarm.moves import Particle, Rules, Swarm, is_better, iterate, note_best
from snpsel.methods.steps import Step, Terms, selected_by
from snpsel.options.analysis import SelectOptions
from snpsel.parallel.workers import spans
from snpsel.streams import Stream

SWARM_SIZE = 16  # Fixed, so that the answer does not depend on the number of ranks.
SET_SIZE = 1024  # The swarms use no Sample Sets. These only lay out the samples for exact tests.
LATE = 0.9  # A best model found after this fraction of the iterations earns a warning.


def search(
    problem: Problem,
    options: SelectOptions,
    saved: Saved | None,
    save: Callable[[Saved], None],
    journal: Journal,
) -> Found[Glm]:
    """Select variants by PaSS, from the start or from `saved`, saving after each iteration."""
    n = len(problem.trait.y)
    variants = len(problem.columns)
    comm = problem.columns.features.workers.comm
    partition = Partition(problem, SET_SIZE, options.sets_per_group)
    if not variants:
        return Found(Glm(partition), [], [], Terms(alpha=1.0, penalty=0.0, max_vars=0))
    p = _penalty_variants(variants, options, journal)
    cap = min(options.max_vars or variants, variants, n - len(problem.trait.covariates.matrix) - 2)
    forward, backward = options.move_chances()
    rules = Rules(forward, backward, cap, variants, options.seed)
    penalties = [penalty(options.criterion, k, n, p, options.gamma) for k in range(cap + 1)]
    landscape = Landscape(problem, penalties)

    swarms = _restored(saved) if saved else _new_swarms(options.particles, rules)
    own = swarms[comm.rank :: comm.size]
    done = saved["iteration"] if saved else 0
    landscape.explore(((), particle.model) for swarm in own for particle in swarm.particles)
    note_best(own, landscape, done)
    for iteration in range(done + 1, options.iterations + 1):
        iterate(own, landscape, rules, iteration)
        swarms = sorted(chain.from_iterable(comm.gather(own)), key=lambda swarm: swarm.number)
        save({"iteration": iteration, "swarms": [_saved(swarm) for swarm in swarms]})
        journal.progress("Searching models", iteration, options.iterations)

    winner = _winner(swarms, landscape)
    best = comm.gather(winner.best)[0]  # Every rank goes on with the first rank's.
    partition.store(best)
    model = corrected(Glm(partition, best), penalties)
    _report(landscape, replace(winner, best=tuple(sorted(model.variants))), options, journal)
    next_size = min(len(model.variants) + 1, cap)
    path = _steps(model)
    return Found(model.given(selected_by(path)), path, [], as_test(penalties, next_size))


def _winner(swarms: list[Swarm], landscape: Landscape) -> Swarm:
    winner = swarms[0]
    for swarm in swarms:
        if is_better(landscape, swarm.best, winner.best):
            winner = swarm
    return winner


def _penalty_variants(variants: int, options: SelectOptions, journal: Journal) -> int:
    """The criterion's p: the number of variants that the model counts as chosen from."""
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
    """Each particle starts with one random variant. None repeats until all have been used."""
    shuffled = Stream.PARTICLE_STARTS.generator(rules.seed).permutation(rules.variants)
    starts = np.resize(shuffled, particles).tolist()
    return [
        Swarm(number, [Particle((variant,)) for variant in starts[span]])
        for number, span in enumerate(spans(particles, SWARM_SIZE))
    ]


def _saved(swarm: Swarm) -> Saved:
    particles = [[particle.model, bool(particle.forward)] for particle in swarm.particles]
    return {"particles": particles, "best": swarm.best, "improved": swarm.improved}


def _restored(saved: Saved) -> list[Swarm]:
    swarms = []
    for number, swarm in enumerate(saved["swarms"]):
        particles = [Particle(tuple(model), forward) for model, forward in swarm["particles"]]
        swarms.append(Swarm(number, particles, tuple(swarm["best"]), swarm["improved"]))
    return swarms


def _report(landscape: Landscape, winner: Swarm, options: SelectOptions, journal: Journal) -> None:
    value = landscape.visit(winner.best).value
    empty = landscape.visit(()).value
    journal.facts["pass"] = {
        "criterion": value,
        "criterion_without_variants": empty,
        "found_in_iteration": winner.improved,
    }
    journal.note(
        f"The best {options.criterion.upper()} is {value:.2f}, against {empty:.2f} with no variant."
    )
    if winner.improved > LATE * options.iterations:
        journal.warn("The best model was still improving at the end. Raise --iterations.")


def _steps(model: Glm) -> list[Step]:
    """A swarm has no order of entry, so variants are listed by their p-value given the others."""
    if not (best := model.variants):
        return []
    log_p = model.member_tests(best)
    order = np.argsort(log_p.round(6), kind="stable")  # Ties keep their order.
    return [Step(run=1, action="add", variant=best[k], log_p=float(log_p[k])) for k in order]
