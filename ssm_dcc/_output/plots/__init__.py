"""A result as Matplotlib figures."""
