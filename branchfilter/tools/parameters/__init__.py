"""Find a model's unknown parameters."""
