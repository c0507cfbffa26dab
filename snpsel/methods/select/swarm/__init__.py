"""Particle swarm stepwise search, PaSS (Yang et al.): the best model by a criterion.

search      sets PaSS up for a problem, and runs its iterations
moves       one iteration of the particles
landscape   each model's fit, criterion and greedy moves
criterion   the penalties, and the tests that they amount to
"""
