"""The Monte Carlo test of a model: its statistics and its p-value."""
