"""Particle swarm stepwise search, PaSS (Yang et al.): the best model by a criterion.

search       sets PaSS up for a problem, and runs its iterations
moves        one iteration of the particles
landscape    each model's criterion and greedy moves, worked out once
fits         the fits behind those, for any family
linear_fits  the same in batches, for a linear trait on few samples
criterion    the penalties, and the tests that they amount to
"""
