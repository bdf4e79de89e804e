"""Finitely many hidden states: the forward and the backward algorithm."""
