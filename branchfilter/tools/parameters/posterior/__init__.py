"""Draw from the posterior of a model's unknown parameters."""
