"""A small simulated cohort with a known answer. README.md gives the commands that made it."""
