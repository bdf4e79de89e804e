"""Expression graphs: what a trace of a model is made of."""
