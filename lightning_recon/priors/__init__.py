"""Image priors, each a proximal map."""
