"""One file for each check, with its statistics and their words. See `interface`."""
