"""Reads and checks what the user passes in, before any long work."""
