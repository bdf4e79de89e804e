"""Engines simulate data sets and filter them. They know nothing of the criterion."""
