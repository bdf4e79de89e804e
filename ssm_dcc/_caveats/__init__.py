"""Measures what may limit a verdict, and words it as a note."""
