"""One iteration of a swarm: every particle adds or removes one variant."""

from dataclasses import dataclass

import numpy as np

from snpsel.methods.select.swarm.landscape import Landscape, Model
from snpsel.streams import Stream

BEST, GREEDY, RANDOM = range(3)
ROUNDING = 1e-6  # Criteria this close are equal.


@dataclass
class Particle:
    model: Model
    forward: bool = True


@dataclass
class Swarm:
    """Its particles borrow from its own best model. Swarms never hear of each other."""

    number: int
    particles: list[Particle]
    best: Model = ()
    improved: int = 0  # The iteration that found it.


@dataclass(frozen=True)
class Rules:
    forward: tuple[float, ...]  # Chances of BEST, GREEDY and RANDOM.
    backward: tuple[float, ...]  # Of GREEDY and RANDOM.
    cap: int
    variants: int
    seed: int


def is_better(landscape: Landscape, model: Model, than: Model) -> bool:
    """On a tie, the first in file order."""
    gap = landscape.visit(model).value - landscape.visit(than).value
    return gap < -ROUNDING or (gap <= ROUNDING and model < than)


def iterate(swarms: list[Swarm], landscape: Landscape, rules: Rules, iteration: int) -> None:
    plans = []
    for swarm in swarms:
        draws = Stream.PARTICLE_MOVES.generator(rules.seed, swarm.number, iteration).random(
            (len(swarm.particles), 2)
        )
        for particle, (kind, pick) in zip(swarm.particles, draws.tolist(), strict=True):
            size = len(particle.model)
            particle.forward = size < rules.cap and (particle.forward or size <= 1)
            plans.append((swarm, particle, _kind(particle, swarm, rules, kind), pick))
    landscape.look_around([p.model for _, p, kind, _ in plans if p.forward and kind == GREEDY])
    moves = [(p, _moved(p, swarm, kind, pick, landscape, rules)) for swarm, p, kind, pick in plans]
    for particle, model in moves:
        before, after = (
            landscape.visit(particle.model).value,
            landscape.visit(model, particle.model).value,
        )
        particle.forward ^= after > before + ROUNDING  # A worse move stays, and turns the particle.
        particle.model = model if after < np.inf else particle.model
    note_best(swarms, landscape, iteration)


def note_best(swarms: list[Swarm], landscape: Landscape, iteration: int) -> None:
    for swarm in swarms:
        for particle in swarm.particles:
            if is_better(landscape, particle.model, swarm.best):
                swarm.best, swarm.improved = particle.model, iteration


def _kind(particle: Particle, swarm: Swarm, rules: Rules, draw: float) -> int:
    if not particle.forward:
        return GREEDY if draw < rules.backward[0] else RANDOM
    best, greedy, random = rules.forward
    if set(swarm.best) <= set(particle.model):  # Nothing to borrow, so the others share that part.
        return GREEDY if draw * (greedy + random) <= greedy else RANDOM
    return BEST if draw < best else GREEDY if draw < best + greedy else RANDOM


def _moved(
    particle: Particle, swarm: Swarm, kind: int, pick: float, landscape: Landscape, rules: Rules
) -> Model:
    model, point = particle.model, landscape.visit(particle.model)
    if not particle.forward:
        leaving = point.weakest if kind == GREEDY else model[int(pick * len(model))]
        return tuple(variant for variant in model if variant != leaving)
    if kind == GREEDY:
        assert point.strongest is not None
        joining = point.strongest
    elif kind == BEST:
        lendable = [variant for variant in swarm.best if variant not in model]
        joining = lendable[int(pick * len(lendable))]
    else:
        joining = int(pick * (rules.variants - len(model)))
        for variant in model:  # Skip over the members.
            joining += variant <= joining
    return tuple(sorted((*model, joining)))
