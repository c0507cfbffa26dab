"""Families, fits, tails and bootstrap decisions: arrays in, arrays out."""
