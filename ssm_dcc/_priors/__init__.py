"""A user's prior, as a density over unconstrained coordinates."""
