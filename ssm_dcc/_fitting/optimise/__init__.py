"""Finds the highest mode of a likelihood, with no starting values."""
