"""Statistics of z and of the residuals. They know nothing of particles."""
