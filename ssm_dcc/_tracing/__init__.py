"""Calls a model on stand-in arrays, and turns what it computes into step functions."""
