"""Particle swarm stepwise search, PaSS (Yang et al.): the best model by a criterion."""
