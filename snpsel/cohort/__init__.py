"""Samples, variants, traits and covariates, joined into a `Cohort`."""
