"""Expression graphs and their derivatives, and what turns a graph into machine code."""
