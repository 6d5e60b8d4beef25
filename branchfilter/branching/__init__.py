"""The estimators that follow an ensemble of trajectories."""
