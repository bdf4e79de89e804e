"""Samplers and densities in plain NumPy, for real and traced arrays alike."""
