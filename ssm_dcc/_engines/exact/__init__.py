"""Engines whose likelihood has no Monte Carlo error."""
