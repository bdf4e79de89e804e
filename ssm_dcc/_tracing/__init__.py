"""Records what a model computes from its state, as an expression graph."""
