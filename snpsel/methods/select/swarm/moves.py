"""One iteration of a swarm: every particle adds or removes one variant.

kind     forward, it adds                          backward, it removes
BEST     a variant of the swarm's best model
GREEDY   the one that best matches the residuals   the one of least Wald statistic
RANDOM   any outsider                              any member
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snpsel.methods.select.swarm.fits import Model
from snpsel.methods.select.swarm.landscape import Landscape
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
    cap: int  # The most variants in a model.
    variants: int
    seed: int


class Plan(NamedTuple):
    """A particle's next move."""

    swarm: Swarm
    particle: Particle
    kind: int  # BEST, GREEDY or RANDOM.
    pick: float  # Uniform on [0, 1). It chooses among the variants that this kind allows.


def is_better(landscape: Landscape, model: Model, than: Model) -> bool:
    """Whether the model has the lower criterion or, on a tie, comes first in file order."""
    gap = landscape.visit(model).value - landscape.visit(than).value
    return gap < -ROUNDING or (gap <= ROUNDING and model < than)


def iterate(swarms: list[Swarm], landscape: Landscape, rules: Rules, iteration: int) -> None:
    """Move every particle once, and then update each swarm's best model."""
    plans = [plan for swarm in swarms for plan in _plans(swarm, rules, iteration)]
    greedy = [plan.particle for plan in plans if plan.kind == GREEDY]
    landscape.find_greedy_additions([particle.model for particle in greedy if particle.forward])
    destinations = [_destination(plan, landscape, rules) for plan in plans]
    landscape.explore(zip((plan.particle.model for plan in plans), destinations, strict=True))
    for plan, model in zip(plans, destinations, strict=True):
        _move(plan.particle, model, landscape)
    note_best(swarms, landscape, iteration)


def _plans(swarm: Swarm, rules: Rules, iteration: int) -> list[Plan]:
    """Draw each particle's move. It turns backward at the cap, and forward at one variant."""
    rng = Stream.PARTICLE_MOVES.generator(rules.seed, swarm.number, iteration)
    draws = rng.random((len(swarm.particles), 2))
    plans = []
    for particle, (draw, pick) in zip(swarm.particles, draws.tolist(), strict=True):
        size = len(particle.model)
        particle.forward = size < rules.cap and (particle.forward or size <= 1)
        plans.append(Plan(swarm, particle, _kind(particle, swarm, rules, draw), pick))
    return plans


def _move(particle: Particle, model: Model, landscape: Landscape) -> None:
    """A worse move turns the particle round. It stays, unless the model is collinear."""
    before = landscape.visit(particle.model).value
    after = landscape.visit(model).value
    particle.forward ^= after > before + ROUNDING
    if after < np.inf:
        particle.model = model


def note_best(swarms: list[Swarm], landscape: Landscape, iteration: int) -> None:
    for swarm in swarms:
        for particle in swarm.particles:
            if is_better(landscape, particle.model, swarm.best):
                swarm.best = particle.model
                swarm.improved = iteration


def _kind(particle: Particle, swarm: Swarm, rules: Rules, draw: float) -> int:
    """The kind of move that a uniform draw stands for."""
    if not particle.forward:
        return GREEDY if draw < rules.backward[0] else RANDOM
    best, greedy, random = rules.forward
    if set(swarm.best) <= set(particle.model):  # Nothing to borrow: the other two are rescaled.
        return GREEDY if draw * (greedy + random) <= greedy else RANDOM
    return BEST if draw < best else GREEDY if draw < best + greedy else RANDOM


def _destination(plan: Plan, landscape: Landscape, rules: Rules) -> Model:
    """The particle's model with one variant more or fewer."""
    swarm, particle, kind, pick = plan
    model = particle.model
    point = landscape.visit(model)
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
