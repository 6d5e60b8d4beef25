"""Tools that work over any estimator."""
