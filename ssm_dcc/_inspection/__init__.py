"""Looks at a user's model as Python objects: what it can reach, and private copies of that."""
