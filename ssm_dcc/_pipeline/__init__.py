"""The stages of `validate`, from a problem to its result."""
