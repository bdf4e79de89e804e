"""Draws parameters from their posterior."""
