"""Seeded experiments that each end in numbers, with a pass or a fail where there is a target.

An experiment is a function of a scratch folder and `small`. `make validate` runs them at full size
and writes docs/validation.md's tables; the test suite runs them small.
"""
