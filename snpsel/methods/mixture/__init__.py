"""Regression on all variants at once, whose effects come from a mixture of normals."""
