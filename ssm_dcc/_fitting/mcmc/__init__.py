"""Markov chain Monte Carlo: the samplers, their adaptation and their diagnostics."""
