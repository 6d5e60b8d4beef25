"""Posteriors made from given points."""

import numpy as np

from branchfilter._engine.ensemble import Ensemble
from branchfilter.model.state_space import StateSpace
from branchfilter.results.ensemble import EnsemblePosterior


def posterior_of(points, weights=None, *, angles=(), limits=None):
    points = np.reshape(points, (len(points), -1))
    weights = np.ones(len(points)) if weights is None else weights
    space = StateSpace.of(points.shape[1], None, angles, limits)
    return EnsemblePosterior(0.0, Ensemble.of(points.T, weights / weights.sum()), space)
