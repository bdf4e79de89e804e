"""Numba code: the parts of a bootstrap filter, and the generator of its model-specific steps."""
