"""Ranks fitted models of the same data, by information criteria or by cross-validation."""
