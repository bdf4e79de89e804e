"""Fits a model's parameters: draws from their posterior, or a maximum."""
