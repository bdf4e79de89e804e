"""Filters that do not collapse, for a state that is a smooth function of normal noise."""
