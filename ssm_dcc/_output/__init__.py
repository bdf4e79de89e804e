"""Shows a result: in words, in plots and in files."""
