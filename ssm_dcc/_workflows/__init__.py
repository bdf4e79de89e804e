"""The public functions, which lead from the input through all the layers to a result."""
