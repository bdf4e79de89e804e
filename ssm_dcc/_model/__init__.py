"""A user's model as Python code: how it is built, called and kept apart from the process."""
