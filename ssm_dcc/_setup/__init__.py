"""From the arguments of a call to a problem whose model, data and parameters agree."""
